"""One fit of some output columns, and its test on runs that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.common.fitted import Fitted, Part
from sobol_core.surrogates.common.parts import TermParts
from sobol_core.surrogates.common.reduced import OutputBasis
from sobol_core.surrogates.validation.cross_validated import HeldOut, optimism, split_folds
from sobol_core.surrogates.validation.restricted import PartThatRan

# A bound on memory: the covariances that are computed at once.
_CHUNK = 20_000_000

F = TypeVar("F", bound=Fitted)


@dataclass(frozen=True, eq=False)
class OutputFit(Generic[F]):
    """`model` maps `points` (n, d), in independent coordinates, to the scores `targets` (n, q).

    Its versions are numbered: one without each of `folds`, and last `model` itself. `tuned`
    counts the parameters that the versions share, although all the runs helped to choose them.
    With `ran`, every part is taken over the part of the input space that ran.
    """

    basis: OutputBasis
    model: F
    points: Floats
    targets: Floats
    wanted: TermParts
    tuned: int
    ran: PartThatRan | None = None

    @cached_property
    def folds(self) -> list[Integers]:
        return split_folds(np.arange(len(self.points)))

    @cached_property
    def covariances(self) -> Floats:
        """(1 + terms, q, q): of the whole fit, then of each term."""
        return self.rule_covariances.mean(axis=0)

    @cached_property
    def rule_covariances(self) -> Floats:
        """(rules, 1 + terms, q, q): by each quasi-random rule, or by the one exact formula."""
        parts = self.wanted.parts
        if self.ran is None:
            return self.wanted.combine(self.model.covariances(parts)[None])
        rules = self.ran.replicates()
        return self.wanted.combine(
            np.array([rule.covariances(self.model, parts) for rule in rules])
        )

    @cached_property
    def version_covariances(self) -> Floats:
        """(versions, 1 + terms, q, q)."""
        count, width, parts = len(self.folds), self.targets.shape[1], self.wanted.parts
        if self.ran:
            each = [self.ran.small.covariances(self.version(k), parts) for k in range(count + 1)]
            rough = self.wanted.combine(np.array(each))
            return self.covariances + (rough - rough[-1])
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
            return self.model
        width = self.targets.shape[1]
        return self._refitted.select(slice(number * width, (number + 1) * width))

    def held_out(self, points: Floats, outputs: Floats, versions: Integers) -> HeldOut:
        """Runs, each beside the numbered version of the fit, which must not have seen it."""
        predicted = np.empty((len(points), self.targets.shape[1]))
        effects = np.empty((len(points), len(self.wanted.parts), self.targets.shape[1]))
        for number in np.unique(versions):
            rows, version = versions == number, self.version(number)
            predicted[rows] = version.predict(points[rows])
            effects[rows] = self.effects(version, points[rows], self.wanted.parts)
        return HeldOut(
            self.basis,
            outputs,
            predicted,
            self.wanted.combine(effects),
            self.version_covariances,
            versions,
            optimism(self.tuned, len(points)),
        )

    def effects(self, version: Fitted, points: Floats, parts: Sequence[Part]) -> Floats:
        if self.ran:
            return self.ran.effects(version, points, parts)
        return version.effects(points, parts)

    def influence(self, points: Floats) -> Floats:
        """What runs at `points` would add to the variance and to each term's: (n, 1 + terms, m)."""
        parts = self.wanted.parts
        effects = self.effects(self.model, points, parts) @ self.basis.loadings
        total = np.array([part.total for part in parts])[:, None]
        shapley = np.array([part.shapley for part in parts])[:, None]
        with_whole = effects * effects[:, :1]
        closed = np.where(shapley, with_whole, 2 * with_whole - effects**2)
        return self.wanted.combine(np.where(total, effects**2, closed))

    @cached_property
    def _refitted(self) -> Fitted:
        return self.model.without(self.folds)
