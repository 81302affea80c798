"""Sparse polynomial chaos of several columns, which can be refitted without some of its runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.adaptive import fit_adaptive
from sobol_core.surrogates.expansions.expansion import Expansion, side_by_side
from sobol_core.surrogates.expansions.sparse import fit_sparse
from sobol_core.surrogates.expansions.tensor import Table, TensorBasis


@dataclass(frozen=True, eq=False)
class ChaosFit(Expansion):
    """An expansion with the runs that it was fitted to. No `candidates` means adaptive ones."""

    table: Table
    targets: Floats
    candidates: Integers | None

    @property
    def warm_start(self) -> None:
        """None: terms chosen on earlier runs would leak those runs into the folds."""

    def without(self, folds: Sequence[Integers]) -> "ChaosFit":
        """Side by side, the fit made without each fold's rows; all selection is done anew."""
        kept = (np.delete(np.arange(len(self.table)), fold) for fold in folds)
        fits = [_fit(self.table.rows(rows), self.targets[rows], self.candidates) for rows in kept]
        return replace(self, **vars(side_by_side(fits)))

    def resampled(self, counts: Integers) -> Expansion:
        """The fit, selected anew, to each run repeated `counts` times."""
        rows = counts > 0
        return _fit(self.table.rows(rows), self.targets[rows], self.candidates, counts[rows] * 1.0)


def fit_chaos(
    space: InputSpace, points: Floats, targets: Floats, candidates: Integers | None = None
) -> ChaosFit:
    """Fit `targets` (n, q) at physical `points` (n, d) of independent inputs."""
    table = TensorBasis.polynomial(space).tabulate(points)
    expansion = _fit(table, targets, candidates)
    return ChaosFit(**vars(expansion), table=table, targets=targets, candidates=candidates)


def load_chaos(data: Mapping[str, Any], space: InputSpace) -> Expansion:
    return Expansion.from_data(data, TensorBasis.polynomial(space))


def _fit(
    table: Table, targets: Floats, candidates: Integers | None, counts: Floats | None = None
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
