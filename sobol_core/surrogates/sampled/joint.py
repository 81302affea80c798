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
_SCORES, _STEP = np.linspace(-7, 7, 4097, retstep=True)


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
            # On an even grid, this is several times as fast as `np.interp`.
            places = ((draws[..., column] - _SCORES[0]) / _STEP).clip(0, len(_SCORES) - 2)
            below = places.astype(int)
            points[..., column] = quantiles[below] + (places - below) * np.diff(quantiles)[below]
        return points

    def redrawn(self, a: Floats, b: Floats, known: Booleans) -> Floats:
        """Points (n, k, d) that keep the `known` columns (n or 1, k, d) of the draws `a` (n, d).

        Their other columns are drawn given those, by means of the independent draws `b`.
        """
        draws = np.where(known, a[:, None], b[:, None])
        for columns, _, covariance in self.copulas:
            solved = _solved(covariance, known[..., columns], (a - b)[:, columns])
            draws[..., columns] = b[:, None, columns] + solved @ covariance
        return self.as_points(draws)

    def moved(self, points: Floats, column: int, value: float) -> Floats:
        """A sample (n, d) of the inputs, made into one given that `column` has `value`."""
        known = np.arange(self.space.dimension) == column
        pinned = self.as_draws(np.where(known, value, points))
        return self.redrawn(pinned, self.as_draws(points), known[None, None])[:, 0]


def _solved(covariance: Floats, known: Booleans, gaps: Floats) -> Floats:
    """inv(C[u, u]) gaps_u, and 0 outside u, (n, k, m): for each u of `known` (n or 1, k, m)."""
    size = len(covariance)
    codes = (known @ (1 << np.arange(size))).ravel()
    _, first, same = np.unique(codes, return_index=True, return_inverse=True)
    sets = known.reshape(-1, size)[first]
    inside = sets[:, :, None] & sets[:, None, :]
    # Padded with the identity, every set has a matrix of one size.
    inverses = inside * np.linalg.inv(np.where(inside, covariance, np.eye(size)))
    products = inverses[same].reshape(len(known), -1, size) @ gaps[:, :, None]
    return products.reshape(len(gaps), -1, size)
