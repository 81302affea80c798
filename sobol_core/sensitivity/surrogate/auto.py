"""The default method: a surrogate while it pays, and then pick-freeze on the same design."""

import math
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.estimators.residual_pick_freeze import batch_size
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.base import MAX_RUNS
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.surrogate.parts.method import SurrogateMethod, SurrogateSettings
from sobol_core.sensitivity.surrogate.parts.second_stage import FEWEST_ROWS, Answer, SecondStage
from sobol_core.surrogates.selection import Selected, Selector
from sobol_core.surrogates.stored import ReducedSurrogate

# A surrogate can stall and then suddenly fit, so it gets this share of the runs that the whole
# study is forecast to take, within these limits.
_PATIENT_SHARE, _LEAST_PATIENCE, _MOST_PATIENCE = 0.25, 192, 768
_FEWEST_LOOKS, _MOST_LOOKS = 56, 256
# Leaving the surrogate is final, so pick-freeze must promise clearly narrower intervals.
_CLEAR_GAIN = 0.8
# Noise whose share leaves less than this of the tolerance to sampling puts it out of reach.
_ROOM_BESIDE_NOISE = 0.25


class Auto(SurrogateMethod[SurrogateSettings]):
    settings_class = SurrogateSettings
    kinds = (*SurrogateMethod.kinds, "shapley")

    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> Selected:
        return self._selector.select(points, targets, warm_start)

    def tuned(self, fit: Selected) -> int:
        return fit.tuned

    def has_enough_runs(self, history: History) -> bool:
        return history.runs >= self._least_runs or self.remaining(history) < 1

    def next_size(self, history: History) -> int:
        if 0 < history.runs < self._least_runs:
            # Nothing can end the study sooner, so small steps would only cost fits and waiting.
            return min(2 * history.runs, self._least_runs)
        return super().next_size(history)

    def next_block(self, history: History) -> Block | Stop:
        if self._has_switched(history):
            if self._has_slanted_edge(history):
                return Stop("limit", "Pick-freeze cannot leave out the region in which runs fail.")
            return self._next_rows(history)
        if history.blocks and self._should_switch(history):
            history.blocks[-1].memo((self, "design"), lambda: history)
            return self._stage(history).next_block(history, FEWEST_ROWS)
        block = super().next_block(history)
        if isinstance(block, Stop) and block.reason:
            return Stop(
                "limit", "More runs of the surrogate's design would not reach the tolerance."
            )
        return block

    def compute(self, history: History) -> Estimate:
        if self._has_switched(history):
            if self._has_slanted_edge(history):
                return super().compute(self._design(history))
            return self._after_switch(history)
        estimate = super().compute(history)
        needed = estimate.runs_needed
        if needed and self._can_switch and not self._has_slanted_edge(history):
            needed = math.ceil(min(needed, self._pick_freeze_runs(history)))
        if needed is not None and self.remaining(history) >= 1:
            needed = max(needed, self._least_runs - history.runs)
        details = {"explanation": self._explain(history), "surrogates": self._chosen(history)}
        return replace(estimate, runs_needed=needed, details={**estimate.details, **details})

    def fit_surrogate(self, history: History) -> ReducedSurrogate:
        return super().fit_surrogate(self._design(history))

    def diagnose(self, history: History) -> dict[str, Any]:
        return super().diagnose(self._design(history))

    @cached_property
    def _selector(self) -> Selector:
        return Selector(self.independent, chaos_only="shapley" in self.requested)

    @property
    def _least_runs(self) -> int:
        """No interval sees a feature that no run has hit, so runs must be as dense as the aim."""
        tolerance = max(self.settings.tolerance, 1 / _MOST_LOOKS)
        return max(_FEWEST_LOOKS, math.ceil(1 / tolerance))

    @property
    def _can_switch(self) -> bool:
        """Pick-freeze gives no Shapley effects, and needs one factor to freeze and one to pick."""
        return "shapley" not in self.requested and len(self.space.factors) > 1

    def _has_slanted_edge(self, history: History) -> bool:
        """Pick-freeze describes the part that ran only where that is a box."""
        region = self.region(history)
        return bool(region and region.couples_factors)

    def _has_switched(self, history: History) -> bool:
        return bool(history.blocks) and "rows" in history.blocks[-1].state

    def _design(self, history: History) -> History:
        """The runs before the switch, as one object throughout so that its fits are remembered."""
        if not self._has_switched(history):
            return history
        blocks = tuple(block for block in history.blocks if "rows" not in block.state)
        return blocks[-1].memo((self, "design"), lambda: History(blocks, history.layout))

    def _stage(self, history: History) -> SecondStage:
        return SecondStage(self, self._design(history))

    def _should_switch(self, history: History) -> bool:
        """Compare both ways where the study would end: at the tolerance, or at the budget."""
        if not (self._can_switch and self.estimate(history).indices.outputs):
            return False
        if self._has_slanted_edge(history):
            return False
        stage = self._stage(history)
        further = min(self.remaining(history), self._pick_freeze_runs(history))
        rows, end = stage.affordable(history, further), history.runs + further
        patience = np.clip(_PATIENT_SHARE * end, _LEAST_PATIENCE, _MOST_PATIENCE)
        if rows < FEWEST_ROWS or history.runs < patience:
            return False
        if history.runs >= self.most_runs or self.is_exhausted(history):
            return True
        promised = self._pick_freeze_spread(history) / math.sqrt(rows)
        return promised < _CLEAR_GAIN * self.width_at(history, end)

    def _pick_freeze_spread(self, history: History) -> float:
        """The forecast half-width of pick-freeze with the surrogate as control, times root rows."""
        bounds, runs = self.cross_validated(history), len(self.runs(history).position)
        sampling = np.maximum((bounds.high - bounds.low).max(axis=1) - bounds.unexplained, 0) / 2
        fourth = max((held.residuals**4).mean(axis=0).max() for held in self.held_out(history))
        quantile = special.ndtri((1 + self.settings.confidence) / 2)
        # A row's runs share most of their inputs: on E[h r] they are worth about two free ones.
        return math.sqrt(runs * sampling.max() ** 2 / 2 + quantile**2 * fourth)

    def _pick_freeze_runs(self, history: History) -> float:
        if self.settings.tolerance == 0:
            return math.inf
        rows = (self._pick_freeze_spread(history) / max(self.settings.tolerance, 1e-12)) ** 2
        return self._stage(history).cost(history, max(rows, FEWEST_ROWS))

    def _next_rows(self, history: History) -> Block | Stop:
        stage, tolerance = self._stage(history), self.settings.tolerance
        answer, done = stage.answer(history), stage.rows(history)
        excess = self._excess(answer)
        if excess <= 1 and self._noise_floor(answer) > (1 - _ROOM_BESIDE_NOISE) * tolerance:
            return Stop("noise", "Only the noise keeps the intervals wider than the tolerance.")
        # Quasi-random errors often fall faster than the root of the rows, so aim short.
        rows = math.ceil(done * min(excess**1.25, 2))
        rows = max(rows - rows % batch_size(rows), done + batch_size(done))
        rows = min(rows, stage.affordable(history, self.remaining(history)))
        return stage.next_block(history, rows) if rows > done else Stop("budget")

    def _noise_floor(self, answer: Answer) -> float:
        return float(answer.noise.max()) / 2 if "total" in self.requested else 0.0

    def _excess(self, answer: Answer) -> float:
        """By what factor the part of the widths that runs can shrink is still too large."""
        tolerance, indices = self.settings.tolerance, answer.indices
        if tolerance == 0:
            return math.inf
        floor = np.outer(answer.noise / 2, [term.kind == "total" for term in indices.terms])
        room = np.where(floor > (1 - _ROOM_BESIDE_NOISE) * tolerance, tolerance, tolerance - floor)
        return float(min((((indices.high - indices.low) / 2 - floor) / room).max(), MAX_RUNS))

    def _after_switch(self, history: History) -> Estimate:
        stage, tolerance = self._stage(history), self.settings.tolerance
        design, answer = stage.design, stage.answer(history)
        earlier, noise = self.estimate(design).details, self.by_output(design, answer.noise)
        warnings, needed = [], None
        if tolerance > 0:
            rows = stage.rows(history) * max(self._excess(answer), 1) ** 2
            needed = math.ceil(min(stage.cost(history, rows), MAX_RUNS))
        if stage.is_noisy(history):
            name = max(noise, key=lambda name: noise[name])
            warnings.append(
                f"Repeated runs differ: noise makes up about {noise[name]:.1%} of the variance of "
                f"{name!r}. Each total index's interval runs from none of the noise to all of it, "
                "and more runs will not close that gap."
            )
            if self._noise_floor(answer) > (1 - _ROOM_BESIDE_NOISE) * tolerance:
                needed = 0
        if late := np.flatnonzero(varying_columns(history) & ~varying_columns(design)).tolist():
            warnings.append(
                f"{history.layout.columns[late[0]]!r} was constant in the first {design.runs:,} "
                "runs, so it varies too rarely to have indices."
            )
        stalled = design.runs < self.most_runs
        cause = " (noise)" if stage.is_noisy(history) else " (jumps, or too many inputs)" * stalled
        explanation = (
            f"The surrogate had {'stalled' if stalled else 'reached its limit'} at "
            f"{design.runs:,} runs, with {_percent(max(earlier['unexplained'].values()))} of the "
            f"variance unexplained{cause}, so those runs became the first base sample of "
            "quasi-Monte Carlo pick-freeze"
            f"{', with the surrogate as control variate' if answer.controlled.any() else ''}."
        )
        details = {"explanation": explanation, "noise": noise, "base_points": stage.rows(history)}
        return Estimate(answer.indices, tuple(warnings), needed, {**earlier, **details})

    def _chosen(self, history: History) -> dict[str, str]:
        kinds = {c: cast(Selected, f.fit).kind for f in self.fits(history) for c in f.basis.columns}
        return {
            name: ", ".join(found)
            for name, part in history.layout.slices.items()
            if (found := sorted({kinds[c] for c in range(part.start, part.stop) if c in kinds}))
        }

    def _explain(self, history: History) -> str:
        counts = Counter(self._chosen(history).values())
        chosen = " and ".join(
            kind if len(counts) == 1 else f"{kind} for {count} output{'s' * (count > 1)}"
            for kind, count in counts.most_common()
        )
        shares = self.unexplained(history).values()
        return (
            f"Chose {chosen}, which predicted held-out runs best and leaves "
            f"{'at most ' * (len(shares) > 1)}{_percent(max(shares))} of the variance unexplained; "
            "the intervals allow for that."
        )


def _percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.2g}%" if share < 0.99 else "100%"
