"""These runs, fitted: the surrogates of all outputs, and what the held-out runs say of them.

Shapes: m is the number of fitted output columns, and q that of a fit's principal components.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.sobol import sobol_points
from sobol_core.estimators.pick_freeze import with_aggregate
from sobol_core.failures.region import FailingRegion
from sobol_core.loop.history import History
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.minor_steps import minor_steps
from sobol_core.sensitivity.surrogate.parts.question import Question, S
from sobol_core.surrogates.validation.cross_validated import (
    Bounds,
    Evidence,
    HeldOut,
    cross_validated_bounds,
)
from sobol_core.surrogates.validation.diagnostics import shown_columns
from sobol_core.surrogates.validation.output_fit import F, OutputFit
from sobol_core.surrogates.validation.restricted import PartThatRan

# The points at which a surrogate's tails are compared with those of the runs.
_TAIL_POINTS = 2048


class UsableRuns(NamedTuple):
    """The runs that succeeded, in independent coordinates, and each one's place among all runs."""

    points: Floats
    outputs: Floats
    position: Integers

    @classmethod
    def of(cls, question: Question[S], history: History) -> "UsableRuns":
        points = [
            question.coordinates.encode(block.points, question.rng("cells", step))
            for step, block in enumerate(history.blocks)
        ]
        kept = np.flatnonzero(history.succeeded[: question.most_runs])
        # Long series fill much of the memory, so they are copied only if they must be.
        outputs = history.outputs if len(kept) == history.runs else history.outputs[kept]
        return cls(np.concatenate(points)[kept], outputs, kept)


@dataclass(frozen=True, eq=False)
class FittedRuns(Generic[S, F]):
    """`history` is that of one level, and `region` is where its runs fail.

    Each of `fits` covers some output columns. `cheaper` is the next level, for co-kriging. Where
    inherited runs trained the fits too, `places` are the rows of the fits that are of `runs`.
    """

    question: Question[S]
    history: History
    region: FailingRegion | None
    runs: UsableRuns
    fits: Sequence[OutputFit[F]]
    cheaper: "FittedRuns[S, F] | None" = None
    places: Integers | None = None

    def __post_init__(self) -> None:
        # The history remembers this object. A copy avoids a cycle, which would keep every step's
        # fits in memory until the garbage collector came by.
        object.__setattr__(self, "history", replace(self.history))

    @property
    def settings(self) -> S:
        return self.question.settings

    @property
    def ran(self) -> PartThatRan | None:
        """The part of the input space that the indices describe; None for all of it."""
        return self.fits[0].ran

    @property
    def has_aggregate(self) -> bool:
        return len(self.history.layout.columns) > 1

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The fitted columns, and the aggregate if there is one."""
        names = self.history.layout.columns
        fitted = [names[column] for fit in self.fits for column in fit.basis.columns]
        return (*fitted, AGGREGATE) if self.has_aggregate else tuple(fitted)

    @cached_property
    def shown(self) -> dict[str, tuple[OutputFit[F], int]]:
        """The few columns that a report shows: each one's fit, and its place in that."""
        shown = shown_columns([fit.basis for fit in self.fits], self.history.layout)
        return {
            self.history.layout.columns[column]: (fit, place)
            for fit in self.fits
            for place, column in enumerate(fit.basis.columns)
            if column in shown
        }

    @cached_property
    def weights(self) -> list[Floats]:
        """For each fit, what its standardised columns count for in the aggregate."""
        scales = [fit.basis.scale for fit in self.fits]
        if self.settings.scale_outputs:
            return [np.ones_like(scale) for scale in scales]
        largest = max(scale.max() for scale in scales)
        return [(scale / largest) ** 2 for scale in scales]

    @property
    def aggregate_weights(self) -> Floats | None:
        """`weights` end to end (m,); None if there is no aggregate."""
        return np.concatenate(self.weights) if self.has_aggregate else None

    @cached_property
    def own_indices(self) -> Floats:
        """The indices (labels, terms) of the surrogates themselves."""
        return self.shares([fit.covariances for fit in self.fits])

    @cached_property
    def versions(self) -> Integers:
        """For each of `runs`, the number of the fits' version that did not see it."""
        folds = self.fits[0].folds
        versions = np.full(len(self.runs.position), len(folds))
        fold_of_row = np.repeat(np.arange(len(folds)), [len(rows) for rows in folds])
        own = fold_of_row if self.places is None else fold_of_row[self.places]
        versions[: len(own)] = own
        return versions

    @cached_property
    def held_out(self) -> list[HeldOut]:
        runs = self.runs
        return [fit.held_out(runs.points, runs.outputs, self.versions) for fit in self.fits]

    @cached_property
    def stretch(self) -> Floats:
        """For each of `labels`, the factor on its margins for tails that no run has reached."""
        space = self.question.independent
        unit = sobol_points(self.question.rng("tails", 0), space.dimension, 0, _TAIL_POINTS)
        points = self.ran.sample(_TAIL_POINTS) if self.ran else self.question.joint.points(unit)
        stretches = [
            held.stretch(fit.model.predict(points))
            for fit, held in zip(self.fits, self.held_out, strict=True)
        ]
        return self.with_mean(stretches)

    @cached_property
    def bounds(self) -> Bounds:
        """The cross-validated intervals, in the order of `labels`."""
        confidence, bounds, done = self.settings.confidence, [], 0
        together: Evidence | None = None
        for held, weights in zip(self.held_out, self.weights, strict=True):
            stretch, done = self.stretch[done : done + len(weights)], done + len(weights)
            for chosen, evidence in held.evidence():
                bounds.append(cross_validated_bounds(evidence, stretch[chosen], confidence))
                summed = evidence.weighted(weights[chosen])
                together = together + summed if together else summed
        if together and self.has_aggregate:
            bounds.append(cross_validated_bounds(together, self.stretch[-1:], confidence))
        return Bounds.joined(bounds)

    @property
    def is_judged(self) -> list[bool]:
        """For each of `labels`, whether it must be precise."""
        return [label not in minor_steps(self.history) for label in self.labels]

    @property
    def least_half_width(self) -> float:
        """Of the widest interval that is judged, however many runs test these fits."""
        return float(self.bounds.unexplained[self.is_judged].max() / 2)

    @property
    def unexplained(self) -> dict[str, float]:
        return self.by_output(self.bounds.unexplained)

    @property
    def q2(self) -> dict[str, float]:
        return self.by_output(np.concatenate([held.q2 for held in self.held_out]))

    def r2(self, fit: OutputFit[F]) -> Floats:
        """The share of each column's variance that the fit holds at the `runs` that trained it."""
        points = fit.points if self.places is None else fit.points[self.places]
        observed = fit.basis.standardise(self.runs.outputs[: len(points)])
        return 1 - np.mean((observed - fit.model.predict(points) @ fit.basis.loadings) ** 2, 0)

    def shares(self, covariances: Sequence[Floats]) -> Floats:
        """Indices (..., labels, terms), from each fit's covariances (..., 1 + terms, q, q)."""
        pairs = zip(self.fits, covariances, strict=True)
        variances = self._with_sum([fit.basis.variances(part) for fit, part in pairs])
        shares = variances[..., 1:, :] / np.maximum(variances[..., :1, :], 1e-300)
        return np.clip(np.swapaxes(shares, -1, -2), 0, 1)

    def influence(self, points: Floats) -> Floats:
        """The indices' influence function at `points`: (n, labels, terms)."""
        added = self._with_sum([fit.influence(points) for fit in self.fits])
        variances = self._with_sum([fit.basis.variances(fit.covariances) for fit in self.fits])
        whole = np.maximum(variances[:1], 1e-100)
        return ((added[:, 1:] - variances[1:] / whole * added[:, :1]) / whole).swapaxes(1, 2)

    def indices(self, estimate: Floats, low: Floats, high: Floats) -> Indices:
        """Figures (labels, terms), each interval stretched to hold its estimate."""
        low, high = np.minimum(low, estimate), np.maximum(high, estimate)
        terms = self.question.wanted.terms
        return Indices(self.labels, terms, estimate, low, high, minor_steps(self.history))

    def by_output(self, shares: Floats) -> dict[str, float]:
        """Shares of the fitted columns' variances, as shares of each output's."""
        columns = np.concatenate([fit.basis.columns for fit in self.fits])
        scales = np.concatenate([fit.basis.scale for fit in self.fits])
        found = {}
        for name, part in self.history.layout.slices.items():
            if (inside := np.flatnonzero((part.start <= columns) & (columns < part.stop))).size:
                weights = (scales[inside] / scales[inside].max()) ** 2
                found[name] = float(np.average(shares[inside], weights=weights))
        return found

    def with_mean(self, by_fit: Sequence[Floats]) -> Floats:
        """A figure for each of `labels`, the aggregate's being the columns' weighted mean."""
        figures, weights = np.concatenate(by_fit), self.aggregate_weights
        return figures if weights is None else np.r_[figures, np.average(figures, weights=weights)]

    def _with_sum(self, by_fit: Sequence[Floats]) -> Floats:
        """The fitted columns' variances (..., m) side by side, and then the aggregate's."""
        return with_aggregate(np.concatenate(by_fit, axis=-1), self.aggregate_weights)
