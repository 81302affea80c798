"""A fitted expansion, and the step from its coefficients to its variance analysis.

For y = mean + sum_a c_a psi_a(x) with orthonormal psi, a partial variance is the sum of c_a^2 over
the multi-indices a that belong to it (Dubreuil et al. 2014, section 2.6.2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypedDict

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions.tensor import TensorBasis

# Points are predicted in pieces of 32 MB.
_VALUES_AT_ONCE = 4_000_000


class StoredExpansion(TypedDict):
    multi_indices: list[list[int]]
    coefficients: list[list[float]]
    mean: list[float]


def shares(space: InputSpace, multi_indices: Integers, parts: Sequence[Part]) -> Floats:
    """The share (parts, P) of each basis function that belongs to each part."""
    involved = (multi_indices > 0).T.astype(float)
    members = np.zeros((len(parts), space.dimension))
    for row, part in enumerate(parts):
        members[row, list(part.columns)] = 1
    inside = members @ involved
    total = np.array([part.total for part in parts], dtype=bool)[:, None]
    counted = ((inside > 0) & (total | (inside == involved.sum(axis=0)))).astype(float)
    if shapley := [row for row, part in enumerate(parts) if part.shapley]:
        factors = sum(involved[list(factor.columns)].max(axis=0) for factor in space.factors)
        counted[shapley] = (inside[shapley] > 0) / np.maximum(factors, 1)
    return counted


@dataclass(frozen=True, eq=False)
class Expansion:
    """q columns: `mean` (q,) plus `coefficients` (P, q) on the non-constant `multi_indices`."""

    basis: TensorBasis
    multi_indices: Integers
    coefficients: Floats
    mean: Floats

    def predict(self, points: Floats) -> Floats:
        """The values (n, q) at physical points (n, d)."""
        size = len(points) * (len(self.coefficients) + len(self.basis.degrees))
        pieces = np.array_split(points, size // _VALUES_AT_ONCE + 1)
        return self.mean + np.vstack([self._functions(x).T @ self.coefficients for x in pieces])

    def covariances(self, parts: Sequence[Part]) -> Floats:
        """Each part's covariance over the columns, (parts, q, q): by Parseval, a sum of squares."""
        counted = shares(self.basis.space, self.multi_indices, parts)
        columns = self.coefficients.T
        return np.stack([(counted * c) @ self.coefficients for c in columns], axis=1)

    def effects(self, points: Floats, parts: Sequence[Part]) -> Floats:
        """Each part's values at the points, (n, parts, q)."""
        counted = shares(self.basis.space, self.multi_indices, parts)
        functions = self._functions(points).T
        return np.stack([(functions * c) @ counted.T for c in self.coefficients.T], axis=2)

    def interactions(self, loadings: Floats) -> dict[tuple[str, ...], float]:
        """The variance of each ANOVA term, of any order, of the columns times `loadings` (q,)."""
        factors = self.basis.space.factors
        involved = np.array([self.multi_indices[:, f.columns].any(axis=1) for f in factors]).T
        variances: dict[tuple[str, ...], float] = {}
        for members, coefficient in zip(involved, self.coefficients @ loadings, strict=True):
            names = tuple(factors[i].name for i in np.flatnonzero(members))
            variances[names] = variances.get(names, 0.0) + float(coefficient) ** 2
        return variances

    def select(self, columns: slice) -> Self:
        """Only these columns, and only the terms that they use."""
        used = self.coefficients[:, columns].any(axis=1)
        return replace(
            self,
            multi_indices=self.multi_indices[used],
            coefficients=self.coefficients[used, columns],
            mean=self.mean[columns],
        )

    def to_data(self) -> StoredExpansion:
        return {
            "multi_indices": self.multi_indices.tolist(),
            "coefficients": self.coefficients.tolist(),
            "mean": self.mean.tolist(),
        }

    @staticmethod
    def from_data(data: StoredExpansion, basis: TensorBasis) -> "Expansion":
        mean = np.array(data["mean"], dtype=float)
        multi_indices = np.array(data["multi_indices"], dtype=np.int64)
        coefficients = np.array(data["coefficients"], dtype=float).reshape(-1, len(mean))
        return Expansion(basis, multi_indices.reshape(-1, len(basis.families)), coefficients, mean)

    def _functions(self, points: Floats) -> Floats:
        return self.basis.tabulate(points).products(self.multi_indices)


def side_by_side(expansions: Sequence[Expansion]) -> Expansion:
    """The columns of all the expansions, on the union of their terms."""
    row_of: dict[bytes, int] = {}
    rows = [
        [row_of.setdefault(term.tobytes(), len(row_of)) for term in expansion.multi_indices]
        for expansion in expansions
    ]
    basis, blocks = expansions[0].basis, []
    multi_indices = np.zeros((len(row_of), len(basis.families)), dtype=np.int64)
    for own, expansion in zip(rows, expansions, strict=True):
        assert expansion.basis.families == basis.families
        multi_indices[own] = expansion.multi_indices
        blocks.append(np.zeros((len(row_of), len(expansion.mean))))
        blocks[-1][own] = expansion.coefficients
    mean = np.concatenate([expansion.mean for expansion in expansions])
    return Expansion(basis, multi_indices, np.hstack(blocks), mean)
