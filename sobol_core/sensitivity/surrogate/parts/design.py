"""Where a surrogate method runs the model next, and how many more runs it will need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.estimators.forecast import PowerLaw
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.settings import MAX_RUNS
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.question import Question, S
from sobol_core.sensitivity.surrogate.parts.state import DesignState
from sobol_core.surrogates.validation.output_fit import F

# A power of two, at which a Sobol' sequence is even.
FIRST_RUNS = 32
# Each step costs a fit, so it must add enough runs to be worth one.
_LEAST_GROWTH = 1.125
# A surrogate can improve suddenly, and then the rest of a long step is wasted.
_MOST_GROWTH = 1.6


class DesignProgress(NamedTuple, Generic[S, F]):
    """What a design may know. `fitted` is None while there is no index, and `remaining` is the
    budget that is left."""

    history: History
    estimate: Estimate
    fitted: FittedRuns[S, F] | None
    remaining: float


class Design(Protocol[S, F]):
    def next_block(self, progress: DesignProgress[S, F]) -> Block | Stop: ...


@dataclass(frozen=True)
class GrowingDesign(Generic[S, F]):
    """One Sobol' sequence, in blocks of `batch` runs, or else of sizes that aim at the forecast.

    A subclass chooses other points in `block`.
    """

    question: Question[S]
    batch: int | None = None

    def next_block(self, progress: DesignProgress[S, F]) -> Block | Stop:
        history, estimate, fitted, remaining = progress
        if remaining < 1:
            return Stop("budget")
        if self.is_exhausted(progress):
            return Stop("limit", self.limit_reason)
        size = self.next_size(progress)
        if not history.blocks and (continued := self.question.continued(history)):
            # Inherited runs cost nothing, so the first block takes all that are within its reach.
            size = max(size, continued.rows_for(size))
        count = int(min(size, self.question.most_runs) - history.runs)
        state = DesignState(estimate.indices.widest) if fitted else DesignState()
        if fitted and history.runs < self.question.largest_fit:
            state = state._replace(warm={f.basis.key: f.model.warm_start for f in fitted.fits})
        return self.block(progress, min(count, int(remaining)), state)

    def block(self, progress: DesignProgress[S, F], count: int, state: DesignState) -> Block:
        history = progress.history
        return Block(self._sequence(history, history.blocks, count), state.stored())

    def follows_sequence(self, history: History) -> bool:
        """Whether every block but the first takes the next points of the sequence."""
        return True

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        count = min(count, self.question.most_runs - history.runs - len(proposed))
        if count < 1 or not self.follows_sequence(history):
            return proposed.points[:0]
        return self._sequence(history, (*history.blocks, proposed), count)

    def next_size(self, progress: DesignProgress[S, F]) -> int:
        """The runs in all after the next block, which goes three quarters of the forecast way."""
        runs, needed = progress.history.runs, progress.estimate.runs_needed
        if self.batch:
            return runs + self.batch
        if not runs:
            return FIRST_RUNS
        growth = 2.0 if needed is None else min(1 + 0.75 * needed / runs, _MOST_GROWTH)
        size = 8 * math.ceil(runs * max(growth, _LEAST_GROWTH) / 8)
        return min(size, self.question.largest_fit) if runs < self.question.largest_fit else size

    def is_exhausted(self, progress: DesignProgress[S, F]) -> bool:
        """Whether no run can be used, or what the final fit leaves unexplained is most of the
        width."""
        history, estimate, fitted, _ = progress
        if history.runs >= self.question.most_runs:
            return True
        if history.runs < self.question.largest_fit or not fitted:
            return False
        floor = fitted.least_half_width
        return 0 < fitted.settings.tolerance < floor and estimate.indices.widest < 1.5 * floor

    @property
    def limit_reason(self) -> str:
        return (
            f"The surrogate learns from at most {self.question.largest_fit:,} runs, and more tests "
            'of it would not reach the tolerance. Use method = "auto" or "saltelli" to go on.'
        )

    def _sequence(self, history: History, blocks: Sequence[Block], count: int) -> Floats:
        """The next points after those that `blocks` hold of it."""
        start = sum(len(block) for block in blocks if not DesignState.of(block).adaptive)
        if continued := self.question.continued(history):
            return continued.first_rows(start + count).points[start:]
        return self.question.space.from_unit(self.question.unit_points(start, start + count))


def width_trend(question: Question[S], history: History, widest: float) -> PowerLaw:
    """The widest half-width against the cost so far, from when every level had run."""
    spent = np.cumsum([len(block) * question.costs[block.level] for block in history.blocks])
    widths = [*(DesignState.of(block).widest for block in history.blocks[1:]), max(widest, 1e-12)]
    steps = [(cost, width) for cost, width in zip(spent.tolist(), widths, strict=True) if width]
    levels = len({block.level for block in history.blocks})
    return PowerLaw.through(steps[levels - 1 :] or steps[-1:])


def runs_needed(question: Question[S], history: History, widest: float) -> int | None:
    """The further cost of reaching the tolerance, in runs of the model itself."""
    tolerance = question.settings.tolerance
    if tolerance == 0 or not math.isfinite(widest):
        return None
    trend = width_trend(question, history, widest)
    return max(0, math.ceil(min(trend.runs_for(tolerance), MAX_RUNS) - trend.runs))
