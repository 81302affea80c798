"""Sparse polynomial chaos of several columns, which can be refitted without some of its runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.adaptive import fit_adaptive
from sobol_core.surrogates.expansions.expansion import Expansion, StoredExpansion, side_by_side
from sobol_core.surrogates.expansions.polynomials import bounded_polynomials_of
from sobol_core.surrogates.expansions.sparse import SparseFit, fit_sparse
from sobol_core.surrogates.expansions.tensor import BasisValues, TensorBasis

# With a relative error below this, no other polynomials are tried.
_GOOD_ENOUGH = 1e-6
# Each input that is tried by itself costs a whole adaptive fit.
_SINGLE_TRIALS = 4
# The folds inherit the choice of polynomials, so it must not follow chance.
_CLEAR_GAIN = 0.7


class StoredPolynomials(StoredExpansion):
    bounded: list[int]


@dataclass(frozen=True, eq=False)
class PolynomialChaos(Expansion):
    """An expansion with the runs that it was fitted to. No `candidates` means adaptive ones."""

    table: BasisValues
    targets: Floats
    candidates: Integers | None
    bounded: frozenset[int]
    warm_start = None  # Terms chosen on earlier runs would leak those runs into the folds.

    def without(self, folds: Sequence[Integers]) -> "PolynomialChaos":
        """Side by side, the fit made without each fold's rows; its terms are selected anew."""
        kept = (np.delete(np.arange(len(self.table)), fold) for fold in folds)
        fits = [_fit(self.table.rows(rows), self.targets[rows], self.candidates) for rows in kept]
        return replace(self, **vars(side_by_side(fits)))

    def resampled(self, counts: Integers) -> Expansion:
        """The fit, selected anew, to each run repeated `counts` times."""
        rows = counts > 0
        table, repeats = self.table.rows(rows), counts[rows].astype(float)
        return _fit(table, self.targets[rows], self.candidates, repeats)

    def to_data(self) -> StoredPolynomials:
        return StoredPolynomials(**super().to_data(), bounded=sorted(self.bounded))


def fit_polynomial_chaos(
    space: InputSpace,
    points: Floats,
    targets: Floats,
    candidates: Integers | None = None,
    bounded: frozenset[int] = frozenset(),
) -> PolynomialChaos:
    """Fit `targets` (n, q) at physical `points` (n, d); `bounded` comes from `bounded_columns`."""
    table = TensorBasis.polynomial(space, bounded).tabulate(points)
    expansion = vars(_fit(table, targets, candidates))
    return PolynomialChaos(
        **expansion, table=table, targets=targets, candidates=candidates, bounded=bounded
    )


def load_polynomial_chaos(data: StoredPolynomials, space: InputSpace) -> Expansion:
    return Expansion.from_data(data, TensorBasis.polynomial(space, frozenset(data["bounded"])))


def bounded_columns(space: InputSpace, points: Floats, y: Floats) -> frozenset[int]:
    """The inputs that bounded polynomials suit: all or none, then the main ones one by one."""
    tailed = [i for i, d in enumerate(space.distributions) if bounded_polynomials_of(d)]

    @cache
    def fit(bounded: frozenset[int]) -> SparseFit:
        return fit_adaptive(TensorBasis.polynomial(space, bounded).tabulate(points), y)

    if not tailed or fit(frozenset()).error < _GOOD_ENOUGH:
        return frozenset()
    best = min(frozenset(), frozenset(tailed), key=lambda bounded: fit(bounded).error)
    # An input's choice matters only as far as it acts beyond degree 1.
    expansion = fit(best).expansion
    curved = expansion.coefficients[:, 0] ** 2 @ (expansion.multi_indices > 1)
    for column in sorted(tailed, key=lambda column: -curved[column])[:_SINGLE_TRIALS]:
        if curved[column] and fit(best ^ {column}).error < _CLEAR_GAIN * fit(best).error:
            best ^= {column}
    return best


def _fit(
    table: BasisValues, targets: Floats, candidates: Integers | None, counts: Floats | None = None
) -> Expansion:
    if candidates is not None:
        return side_by_side([fit_sparse(table, y, candidates, counts).expansion for y in targets.T])
    expansions, largest_error = [], 0.0
    for y in targets.T:
        # Later columns are smaller components: refining one far past the others gains nothing.
        variance = float(y.var()) or 1.0
        fit = fit_adaptive(table, y, counts, sufficient=0.1 * largest_error / variance)
        largest_error = max(largest_error, fit.error * float(y.var()))
        expansions.append(fit.expansion)
    return side_by_side(expansions)
