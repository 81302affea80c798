"""The joint distribution of a surrogate's coordinates, and draws of some of them given the rest.

Members of a Gaussian copula are handled as their normal scores. If a and b are independent draws
of these, with covariance C, then

    b + C[:, u] inv(C[u, u]) (a_u - b_u)

equals a in the columns u, and in the others follows their distribution given a_u.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats
from sobol_core.inputs.space import InputSpace

# Quantiles are interpolated between these normal scores, to about a millionth of their spread:
# SciPy finds those of some distributions by a search, at a millisecond each.
_SCORES = np.linspace(-7, 7, 4097)


class Copula(NamedTuple):
    """The normal scores of `columns` have this `mean` and `covariance`."""

    columns: list[int]
    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Joint:
    """The inputs of `space`, independent but for the `copulas`.

    A draw holds the normal scores of the copulas' members, and the values of the other inputs.
    `quantiles` has each member's value at `_SCORES`, by its column.
    """

    space: InputSpace
    copulas: Sequence[Copula]
    quantiles: dict[int, Floats]

    @classmethod
    def of(cls, independent: InputSpace, space: InputSpace) -> "Joint":
        """The coordinates `independent`, coupled as the separate groups of `space` say."""
        copulas = [
            Copula([*map(space.names.index, g.inputs)], np.zeros(len(g.inputs)), g.matrix)
            for g in space.separated
        ]
        columns = [column for copula in copulas for column in copula.columns]
        quantiles = {c: space.distributions[c].ppf(special.ndtr(_SCORES)) for c in columns}
        return cls(independent, copulas, quantiles)

    def draws(self, unit: Floats) -> Floats:
        """From independent uniforms (n, d)."""
        draws = special.ndtri(unit)
        for column, distribution in enumerate(self.space.distributions):
            if column not in self.quantiles:
                draws[:, column] = distribution.ppf(unit[:, column])
        for columns, mean, covariance in self.copulas:
            draws[:, columns] = mean + draws[:, columns] @ np.linalg.cholesky(covariance).T
        return draws

    def points(self, unit: Floats) -> Floats:
        return self.as_points(self.draws(unit))

    def as_draws(self, points: Floats) -> Floats:
        draws = np.array(points)
        for column, quantiles in self.quantiles.items():
            draws[:, column] = np.interp(points[:, column], quantiles, _SCORES)
        return draws

    def as_points(self, draws: Floats) -> Floats:
        points = np.array(draws)
        for column, quantiles in self.quantiles.items():
            points[..., column] = np.interp(draws[..., column], _SCORES, quantiles)
        return points

    def redrawn(self, a: Floats, b: Floats, known: Booleans) -> Floats:
        """Points (n, k, d) that keep the `known` columns (n or 1, k, d) of the draws `a` (n, d).

        Their other columns are drawn given those, by means of the independent draws `b`.
        """
        draws = np.where(known, a[:, None], b[:, None])
        for columns, _, covariance in self.copulas:
            own = known[..., columns]
            # C[u, u], padded with the identity so that every u has a matrix of one size.
            padded = np.where(own[..., None] & own[..., None, :], covariance, np.eye(len(columns)))
            gaps = (own * (a - b)[:, None, columns])[..., None]
            solved = np.linalg.inv(padded) @ gaps if len(own) == 1 else np.linalg.solve(padded, gaps)
            draws[..., columns] = b[:, None, columns] + solved[..., 0] @ covariance
        return self.as_points(draws)
