"""A surrogate method: a design, a surrogate and an interval, composed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, Integers, plain
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.dependence import dependence_details
from sobol_core.results.indices import Estimate
from sobol_core.results.sensitivity import Reuse
from sobol_core.reuse.inheritance import count_in_design, training_rows
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sensitivity.minor_steps import minor_columns
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.surrogate.parts.design import (
    Design,
    DesignProgress,
    GrowingDesign,
    runs_needed,
)
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns, UsableRuns
from sobol_core.sensitivity.surrogate.parts.interval import (
    Interval,
    allowing_for_failures,
    fit_warnings,
)
from sobol_core.sensitivity.surrogate.parts.question import Question, S
from sobol_core.sensitivity.surrogate.parts.sampling import (
    allowing_for_sampling,
    check_sampling,
    sampling_stop,
    with_sampled_parts,
)
from sobol_core.sensitivity.surrogate.parts.state import DesignState
from sobol_core.surrogates.common.parts import TermParts
from sobol_core.surrogates.common.reduced import reduce_outputs
from sobol_core.surrogates.stored import ReducedSurrogate
from sobol_core.surrogates.validation.diagnostics import main_effects, validation
from sobol_core.surrogates.validation.output_fit import F, OutputFit
from sobol_core.surrogates.validation.restricted import PartThatRan

# The cost of a dense fit goes as the cube of its runs.
LARGEST_FIT = 2000


@dataclass(frozen=True)
class Fitter(ABC, Generic[S, F]):
    """One kind of surrogate, as the settings describe it."""

    question: Question[S]

    @abstractmethod
    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> F:
        """Fit `targets` (n, q) at `points` (n, d) in independent coordinates.

        `warm_start` is that of the step before, or None.
        """

    def tuned(self, model: F) -> int:
        """How many parameters `model.without` keeps as all the runs chose them."""
        return 0

    def has_shapley(self, model: F | None = None) -> bool:
        """Whether `model` has Shapley parts in closed form; without one, whether any can."""
        return False

    def details(self, fitted: FittedRuns[S, F]) -> dict[str, JsonValue]:
        """The surrogate's own figures, for the results."""
        return {}

    def diagnostics(self, fitted: FittedRuns[S, F]) -> dict[str, JsonValue]:
        """Those that are too large to make at every step, for the report."""
        return {}


Composition = tuple[Design[S, F], Fitter[S, F], Interval[S, F]]


class SurrogateMethod(SensitivityMethod[S], Generic[S, F]):
    """A method writes `compose`."""

    kinds = (*SensitivityMethod.kinds, "shapley")
    group_kinds = ("plain", "ordered", "correlated", "fractions")
    # Each is held for every run that tests the surrogate, which makes 800 MB.
    most_pairs = 50_000
    reuses_runs = True
    separates = True

    def __init__(
        self, settings: S, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        super().__init__(settings, space, seed, costs)
        wanted, largest = TermParts(space.uncoupled, self.terms()), self.largest_fit
        self.question = Question(settings, space, wanted, seed, self.rng, self.costs, largest)
        self.design, self.fitter, self.interval = self.compose()
        if self._is_sampled():
            check_sampling(self.question)

    @abstractmethod
    def compose(self) -> Composition[S, F]:
        """The three parts, for `self.question`. Refuses what they cannot do, before any run."""

    @property
    def largest_fit(self) -> int:
        return LARGEST_FIT

    def fitted(self, history: History) -> FittedRuns[S, F]:
        return history.memo((self, "fitted"), lambda: self._sampled(self.fit_runs(history)))

    def training_rows(self, history: History) -> Integers:
        """Of the inherited runs: those that train the surrogate, but do not test it."""
        return training_rows(history, self.largest_fit - history.runs)

    def reuse(self, history: History) -> Reuse | None:
        if history.inherited is None or not self.reuses_runs:
            return None
        history = self.analysed(history)
        return Reuse(count_in_design(history), len(self.training_rows(history)))

    def progress(self, history: History) -> DesignProgress[S, F]:
        estimate = self.estimate(history)
        fitted = self.fitted(history) if estimate.indices.outputs else None
        return DesignProgress(history, estimate, fitted, self.remaining(history))

    def next_block(self, history: History) -> Block | Stop:
        progress = self.progress(history)
        if progress.fitted and (stop := sampling_stop(progress.fitted, progress.estimate.indices)):
            return stop
        return self.design.next_block(progress)

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        if not isinstance(self.design, GrowingDesign):
            return proposed.points[:0]
        room = int(self.remaining(history)) - len(proposed)
        return self.design.likely_points(history, proposed, min(count, room))

    def compute(self, history: History) -> Estimate:
        fitted = self.fitted(history)
        found = self.interval(fitted)
        indices = allowing_for_failures(fitted, allowing_for_sampling(fitted, found.indices))
        needed = runs_needed(self.question, history, indices.widest)
        if found.doubts:
            # An interval that doubts its own assumptions must hold the one that makes none.
            low, high = fitted.bounds.low, fitted.bounds.high
            low, high = np.minimum(indices.low, low), np.maximum(indices.high, high)
            indices = replace(indices, low=low, high=high)
        warnings = (*fit_warnings(fitted), *found.warnings)
        own = {**self.fitter.details(fitted), **found.details}
        details = {"q2": fitted.q2, "unexplained": fitted.unexplained, **own}
        if groups := self.space.separated:
            details |= dependence_details(name for group in groups for name in group.inputs)
        return Estimate(indices, warnings, needed, details, found.doubts)

    def fit_surrogate(self, history: History) -> ReducedSurrogate:
        fitted = self.fitted(history)
        fits = [(fit.basis, fit.model) for fit in fitted.fits]
        constant = fitted.runs.outputs[0]
        return ReducedSurrogate(self.settings.method, self.question.coordinates, constant, fits)

    def diagnose(self, history: History) -> dict[str, JsonValue]:
        fitted, curves, checks = self.fitted(history), [], []
        for fit, held in zip(fitted.fits, fitted.held_out, strict=True):
            shown = {name: place for name, (own, place) in fitted.shown.items() if own is fit}
            curves += main_effects(fit, self.space.uncoupled, shown)
            checks += validation(held, shown)
        shared = plain({"main_effects": curves, "validation": checks})
        return shared | self.fitter.diagnostics(fitted)

    def region_doubt(self, region: FailingRegion) -> str:
        if region.exists and self.space.separated:
            return "Runs fail in a region, which the indices of dependent inputs do not allow for"
        if region.exists and "shapley" in self.requested:
            return "Runs fail in a region, which Shapley effects do not allow for"
        return ""

    def part_that_ran(self, history: History) -> PartThatRan | None:
        """None where the closed forms serve, since there is no region to allow for."""
        region = self.region(history)
        if region and region.exists and not self.region_doubt(region):
            return PartThatRan(self.question.coordinates, region, 0)
        return None

    def fit_runs(self, history: History) -> FittedRuns[S, F]:
        """What `fitted` remembers."""
        question, varying = self.question, varying_columns(history)
        runs = UsableRuns.of(question, history)
        ends = np.cumsum([len(block) for block in history.blocks])
        last = history.blocks[min(int(np.searchsorted(ends, self.largest_fit)), history.step - 1)]
        size = int(np.count_nonzero(runs.position < self.largest_fit))
        points, outputs, places = runs.points[:size], runs.outputs[:size], None
        if history.inherited and len(rows := self.training_rows(history)):
            others = history.inherited.points[rows]
            encoded = question.coordinates.encode(others, question.rng("inherited cells", 0))
            order = _dealt(size, len(rows))
            points = np.concatenate([points, encoded])[order]
            outputs = np.concatenate([outputs, history.inherited.outputs[rows]])[order]
            places = np.flatnonzero(order < size)

        def fit_all() -> list[OutputFit[F]]:
            warm, fits = DesignState.of(last).warm or {}, []
            # The scales weigh the outputs, so they are those of the design's runs alone.
            own = runs.outputs[:size]
            minor = minor_columns(own, history.layout)
            for basis in reduce_outputs(own, history.layout, varying, minor):
                targets = basis.scores(outputs)
                model = self.fitter.fit(points, targets, warm.get(basis.key))
                tuned = self.fitter.tuned(model)
                fits.append(OutputFit(basis, model, points, targets, question.wanted, tuned))
            return fits

        # Only the final fit is kept with its block: kept at every step, fits would fill the memory.
        is_final = history.runs >= self.largest_fit
        fits = last.memo((self, "fits", varying.tobytes()), fit_all) if is_final else fit_all()
        if ran := self.part_that_ran(history):
            fits = [replace(fit, ran=ran) for fit in fits]
        return FittedRuns(question, history, self.region(history), runs, fits, places=places)

    def _is_sampled(self, model: F | None = None) -> bool:
        """Whether closed forms fall short for `model`; without one, for any that may be fitted."""
        lacks_shapley = self.question.wants_shapley and not self.fitter.has_shapley(model)
        return lacks_shapley or bool(self.space.separated)

    def _sampled(self, fitted: FittedRuns[S, F]) -> FittedRuns[S, F]:
        fits = [
            with_sampled_parts(self.question, fit) if self._is_sampled(fit.model) else fit
            for fit in fitted.fits
        ]
        return replace(fitted, fits=fits, cheaper=fitted.cheaper and self._sampled(fitted.cheaper))


def _dealt(first: int, second: int) -> Integers:
    """An order that spreads two lists evenly through each other, so each fold has its share."""
    shares = [(np.arange(count) + 0.5) / count for count in (first, second)]
    return np.argsort(np.concatenate(shares), kind="stable")
