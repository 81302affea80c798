"""The default method: a surrogate while it pays, and then pick-freeze on the same design."""

import math
from collections import Counter
from dataclasses import replace
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.estimators.residual_pick_freeze import Slots
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.settings import MAX_RUNS
from sobol_core.sensitivity.surrogate.parts.design import DesignProgress, GrowingDesign, width_trend
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.interval import cross_validated
from sobol_core.sensitivity.surrogate.parts.method import Composition, Fitter, SurrogateMethod
from sobol_core.sensitivity.surrogate.parts.question import SurrogateSettings
from sobol_core.sensitivity.surrogate.parts.sampling import MOST_SAMPLED_FACTORS
from sobol_core.sensitivity.surrogate.parts.second_stage import FEWEST_ROWS, SecondStage
from sobol_core.sensitivity.surrogate.parts.state import RowsState
from sobol_core.surrogates.selection import EXPANSION, Selected, Selector

# A surrogate can stall and then suddenly fit, so it gets this share of the runs that the whole
# study is forecast to take.
_PATIENT_SHARE = 0.25
# It gets at least this many runs.
_LEAST_PATIENCE = 192
# It is owed no more than this many.
_MOST_PATIENCE = 768
# However loose the tolerance, the study looks at this many points before it stops.
_FEWEST_LOOKS = 56
# However tight the tolerance, it need not look at more than this many.
_MOST_LOOKS = 256
# Leaving the surrogate is final, so pick-freeze must promise clearly narrower intervals.
_CLEAR_GAIN = 0.8

SelectedRuns = FittedRuns[SurrogateSettings, Selected]
SelectedProgress = DesignProgress[SurrogateSettings, Selected]
PickFreeze = SecondStage[SurrogateSettings, Selected]


class Auto(SurrogateMethod[SurrogateSettings, Selected]):
    settings_class = SurrogateSettings
    design: "SearchingDesign"

    def compose(self) -> Composition[SurrogateSettings, Selected]:
        return SearchingDesign(self.question), SelectingFitter(self.question), cross_validated

    def fitted(self, history: History) -> SelectedRuns:
        return super().fitted(self._first_stage(history))

    def training_rows(self, history: History) -> Integers:
        return super().training_rows(self._first_stage(history))

    def has_enough_runs(self, history: History) -> bool:
        return history.runs >= self.design.least_runs or self.remaining(history) < 1

    def next_block(self, history: History) -> Block | Stop:
        if (first := self._first_stage(history)) is not history:
            if not self._can_pick_freeze(history):
                return Stop("limit", "Pick-freeze cannot leave out the region in which runs fail.")
            stage, earlier = self._stage(history), self.estimate(first).indices
            return stage.next_block(stage.indices(earlier), self.remaining(history))
        if self._should_switch(history):
            history.blocks[-1].memo((self, "first stage"), lambda: history)
            return self._stage(history).block_to(FEWEST_ROWS)
        return super().next_block(history)

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        if RowsState.describes(proposed):
            remaining = self.remaining(history) - len(proposed)
            return self._stage(self.analysed(history)).points_after(proposed, count, remaining)
        runs = history.runs + len(proposed)
        count = min(count, self._safe_design(history, runs) - runs)
        return super().likely_points(history, proposed, count)

    def compute(self, history: History) -> Estimate:
        if (first := self._first_stage(history)) is not history:
            if not self._can_pick_freeze(history):
                return super().compute(first)
            return _after_switch(self._stage(history), self.estimate(first), history)
        estimate, fitted = super().compute(history), self.fitted(history)
        needed = estimate.runs_needed
        if needed and self._can_pick_freeze(history):
            needed = math.ceil(min(needed, self._stage(history).forecast()))
        if needed is not None and self.remaining(history) >= 1:
            needed = max(needed, self.design.least_runs - history.runs)
        details = {"explanation": _explain(fitted), "surrogates": _kinds(fitted)}
        return replace(estimate, runs_needed=needed, details={**estimate.details, **details})

    def _first_stage(self, history: History) -> History:
        """The runs before the switch, as one object throughout so that its fits are remembered."""
        blocks = tuple(filterfalse(RowsState.describes, history.blocks))
        if len(blocks) == history.step:
            return history
        return blocks[-1].memo((self, "first stage"), lambda: replace(history, blocks=blocks))

    def _stage(self, history: History) -> PickFreeze:
        fitted, region = self.fitted(history), self.region(history)
        blocks, has_region = history.blocks[fitted.history.step :], bool(region and region.exists)
        return history.memo((self, "stage"), lambda: SecondStage(fitted, blocks, has_region))

    def _can_pick_freeze(self, history: History) -> bool:
        """It gives no Shapley effects, needs one factor to freeze and one to pick, and describes
        the part that ran only where that is a box."""
        if not self._has_second_stage:
            return False
        region = self.region(history)
        return not (region and region.couples_factors)

    @property
    def _has_second_stage(self) -> bool:
        is_plain = "shapley" not in self.requested and not self.space.separated
        return is_plain and len(self.space.factors) > 1

    def _safe_design(self, history: History, runs: int) -> int:
        """How far the design can be run, after its first `runs`, with no risk to the budget.

        After a switch, pick-freeze may spend all that is left. Of the design's further points it
        then uses only those that its first base sample reaches.
        """
        budget, slots = self.settings.max_runs, len(Slots(self.space, self.terms()))
        # Without a tolerance, the study is sure to end at its budget.
        earliest = max(runs, int(_patience(0 if self.settings.tolerance else budget)))
        if not self._has_second_stage or earliest + FEWEST_ROWS * slots > budget:
            return budget
        # A row costs a run in each slot, and perhaps a repeat.
        return earliest if history.inherited else max(earliest, budget // (slots + 1))

    def _should_switch(self, history: History) -> bool:
        """Compare both ways where the study would end: at the tolerance, or at the budget."""
        progress = self.progress(history)
        if not (progress.fitted and self._can_pick_freeze(history)):
            return False
        stage = self._stage(history)
        further = min(progress.remaining, stage.forecast())
        rows, end = stage.affordable(further), history.runs + further
        if rows < FEWEST_ROWS or history.runs < _patience(end):
            return False
        if self.design.is_exhausted(progress):
            return True
        staying = _width_at(progress.fitted, progress.estimate.indices.widest, end)
        return stage.spread / math.sqrt(rows) < _CLEAR_GAIN * staying


class SelectingFitter(Fitter[SurrogateSettings, Selected]):
    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> Selected:
        return self._selector.select(points, targets, warm_start)

    def tuned(self, model: Selected) -> int:
        return model.tuned

    def has_shapley(self, model: Selected | None = None) -> bool:
        return model is None or model.kind == EXPANSION

    @cached_property
    def _selector(self) -> Selector:
        space, shapley = self.question.independent, self.question.wants_shapley
        return Selector(space, expansion_only=shapley and len(space.factors) > MOST_SAMPLED_FACTORS)


class SearchingDesign(GrowingDesign[SurrogateSettings, Selected]):
    limit_reason = "More runs of the surrogate's design would not reach the tolerance."

    @property
    def least_runs(self) -> int:
        """No interval sees a feature that no run has hit, so runs must be as dense as the aim."""
        tolerance = max(self.question.settings.tolerance, 1 / _MOST_LOOKS)
        return max(_FEWEST_LOOKS, math.ceil(1 / tolerance))

    def next_size(self, progress: SelectedProgress) -> int:
        if 0 < progress.history.runs < self.least_runs:
            # Nothing can end the study sooner, so small steps would only cost fits and waiting.
            return min(2 * progress.history.runs, self.least_runs)
        return super().next_size(progress)


def _patience(end: float) -> float:
    """The runs that the surrogate gets in a study that is forecast to take `end`."""
    return float(np.clip(_PATIENT_SHARE * end, _LEAST_PATIENCE, _MOST_PATIENCE))


def _width_at(fitted: SelectedRuns, widest: float, runs: float) -> float:
    """The forecast half-width, allowing for the runs that will only test the last fit."""
    question, history = fitted.question, fitted.history
    trained = max(history.runs, min(runs, question.largest_fit))
    width = width_trend(question, history, widest).width_at(trained)
    floor = min(fitted.least_half_width, widest) * width / widest
    return floor + (width - floor) * math.sqrt(trained / min(runs, question.most_runs))


def _after_switch(stage: PickFreeze, earlier: Estimate, history: History) -> Estimate:
    fitted, design = stage.fitted, stage.fitted.history
    indices, noise = stage.indices(earlier.indices), fitted.by_output(stage.noise)
    warnings, needed = [], None
    if fitted.settings.tolerance > 0:
        rows = stage.rows * max(stage.excess(indices), 1) ** 2
        needed = math.ceil(min(stage.cost(rows), MAX_RUNS))
    if stage.is_noisy:
        name = max(noise, key=lambda name: noise[name])
        warnings.append(
            f"Repeated runs differ: noise makes up about {noise[name]:.1%} of the variance of "
            f"{name!r}. Each total index's interval runs from none of the noise to all of it, "
            "and more runs will not close that gap."
        )
        needed = 0 if stage.is_noise_bound else needed
    if late := np.flatnonzero(varying_columns(history) & ~varying_columns(design)).tolist():
        warnings.append(
            f"{history.layout.columns[late[0]]!r} was constant in the first {design.runs:,} "
            "runs, so it varies too rarely to have indices."
        )
    event, cause = "reached its limit", ""
    if design.runs < fitted.question.most_runs:
        event, cause = "stalled", " (jumps, or too many inputs)"
    sequel = "those runs became the first base sample of" if stage.shared else "it went on by"
    explanation = (
        f"The surrogate had {event} at {design.runs:,} runs, with "
        f"{_percent(max(fitted.unexplained.values()))} of the variance unexplained"
        f"{' (noise)' if stage.is_noisy else cause}, so {sequel} "
        "quasi-Monte Carlo pick-freeze"
        f"{', with the surrogate as control variate' if stage.is_controlled else ''}."
    )
    details = {"explanation": explanation, "noise": noise, "base_points": stage.rows}
    return Estimate(indices, tuple(warnings), needed, {**earlier.details, **details})


def _kinds(fitted: SelectedRuns) -> dict[str, str]:
    """The surrogates that were chosen for each output."""
    kinds = {column: fit.model.kind for fit in fitted.fits for column in fit.basis.columns}
    return {
        name: ", ".join(found)
        for name, part in fitted.history.layout.slices.items()
        if (found := sorted({kinds[c] for c in range(part.start, part.stop) if c in kinds}))
    }


def _explain(fitted: SelectedRuns) -> str:
    counts = Counter(_kinds(fitted).values())
    chosen = " and ".join(
        kind if len(counts) == 1 else f"{kind} for {count} output{'s' if count > 1 else ''}"
        for kind, count in counts.most_common()
    )
    shares = fitted.unexplained.values()
    return (
        f"Chose {chosen}, which predicted held-out runs best and leaves "
        f"{'at most ' if len(shares) > 1 else ''}{_percent(max(shares))} of the variance "
        "unexplained; the intervals allow for that."
    )


def _percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.2g}%" if share < 0.99 else "100%"
