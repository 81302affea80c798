"""One fit of some output columns, and its test on runs that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.estimators.cross_validated import HeldOut, optimism
from sobol_core.estimators.parts import TermParts
from sobol_core.surrogates.fitted import Fitted
from sobol_core.surrogates.reduced import Basis

_CHUNK = 20_000_000


@dataclass(frozen=True, eq=False)
class OutputFit:
    """`fit` maps `points`, in independent coordinates, to `targets`, the scores in `basis`.

    Its versions are numbered: one without each of `folds`, and last `fit` itself. `tuned`
    counts the parameters that the versions share, although all the runs helped to choose them.
    """

    basis: Basis
    fit: Fitted
    points: Floats
    targets: Floats
    folds: Sequence[Integers]
    wanted: TermParts
    tuned: int

    @cached_property
    def covariances(self) -> Floats:
        """(1 + terms, q, q): of the whole fit, then of each term."""
        return self.wanted.combine(self.fit.covariances(self.wanted.parts)[None])[0]

    @cached_property
    def version_covariances(self) -> Floats:
        """(versions, 1 + terms, q, q)."""
        count, width, parts = len(self.folds), self.targets.shape[1], self.wanted.parts
        step, blocks = max(1, _CHUNK // (count * width) ** 2), []
        for start in range(0, len(parts), step):
            joint = self._refitted.covariances(parts[start : start + step])
            blocks.append(
                np.einsum("pkakb->kpab", joint.reshape(-1, count, width, count, width)).copy()
            )
        by_fold = self.wanted.combine(np.concatenate(blocks, axis=1))
        return np.concatenate([by_fold, self.covariances[None]])

    def version(self, number: int) -> Fitted:
        if number == len(self.folds):
            return self.fit
        width = self.targets.shape[1]
        return self._refitted.select(slice(number * width, (number + 1) * width))

    def held_out(self, points: Floats, outputs: Floats, versions: Integers) -> HeldOut:
        """Runs, each beside the numbered version of the fit, which must not have seen it."""
        predicted = np.empty((len(points), self.targets.shape[1]))
        effects = np.empty((len(points), len(self.wanted.parts), self.targets.shape[1]))
        for number in np.unique(versions):
            rows, version = versions == number, self.version(number)
            predicted[rows] = version.predict(points[rows])
            effects[rows] = version.effects(points[rows], self.wanted.parts)
        return HeldOut(
            self.basis,
            self.basis.standardise(outputs),
            predicted,
            self.wanted.combine(effects),
            self.version_covariances,
            versions,
            optimism(self.tuned, len(points)),
        )

    @cached_property
    def _refitted(self) -> Fitted:
        return self.fit.without(self.folds)
