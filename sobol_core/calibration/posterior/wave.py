"""All that follows from the runs so far: the emulated posterior, its check, and the next runs."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sobol_core.calibration.posterior.batch import choose_batch
from sobol_core.calibration.posterior.check import FEWEST_RUNS, Trial, error_bound, expected_error
from sobol_core.calibration.posterior.check import latest as latest_trials
from sobol_core.calibration.posterior.draws import Draws, rough_draws, settled_draws
from sobol_core.calibration.posterior.model.residuals import Contradictions, contradictions
from sobol_core.calibration.posterior.model.runs import PosteriorRuns
from sobol_core.calibration.posterior.model.target import Target
from sobol_core.calibration.posterior.state import WaveState
from sobol_core.loop.history import Block

# One run in this many leaves the posterior, to look for another mode.
_EXPLORING = 4
# Once the posterior is confirmed, up to this many runs for each input go to looking for a better
# basin: while a peak is unexplored, or while the fit contradicts its errors, as a wrong one would.
_SEARCH_FOR_LEADS, _SEARCH_FOR_MISFIT = 8, 16
# A fit as unlikely as this is no ground for a doubt, but counts as a lead.
_POOR_FIT = 0.03
# With fewer inputs than this, a search is as long as with so many.
_FEWEST_INPUTS = 4


class Wave:
    """`blocks` are the posterior's own, which end `runs`. `stream` gives a purpose's randomness."""

    def __init__(
        self,
        runs: PosteriorRuns,
        blocks: Sequence[Block],
        tolerance: float,
        stream: Callable[[str], np.random.Generator],
    ) -> None:
        self.runs, self.blocks, self.tolerance, self.stream = runs, blocks, tolerance, stream
        self.states = [WaveState.from_data(block.state) for block in blocks]
        self._last = self.states[-1] if self.states else WaveState(kind="design")

    @cached_property
    def target(self) -> Target:
        return Target.fit(self.runs, self._last.starts, len(self.blocks))

    @cached_property
    def rough(self) -> Draws:
        return rough_draws(self.target, self.runs.scores[self.runs.kept], self.stream("rough"))

    @cached_property
    def settled(self) -> Draws:
        return settled_draws(self.rough, self.stream("settled"))

    @cached_property
    def draws(self) -> Draws:
        """Those to judge by: the answer's own, once rough ones pass the check."""
        return self.settled if self._rough_bound < self.tolerance else self.rough

    @cached_property
    def bound(self) -> float:
        is_rough = self.draws is self.rough
        return self._rough_bound if is_rough else error_bound(self.trials, self.settled)

    @cached_property
    def _rough_bound(self) -> float:
        return error_bound(self.trials, self.rough)

    @property
    def is_confirmed(self) -> bool:
        return self.bound < self.tolerance

    @cached_property
    def contradictions(self) -> Contradictions:
        return contradictions(self.runs.likelihood, self.runs.residuals[0])

    @cached_property
    def is_searching(self) -> bool:
        """Whether a better basin is worth looking for, and can be."""
        if not (self.is_confirmed and self.draws.wider):
            return False
        is_poor = contradictions(self.runs.likelihood, self.runs.residuals[0], _POOR_FIT).of_fit
        most = _SEARCH_FOR_LEADS if len(self.draws.leads) or is_poor else 0
        most = _SEARCH_FOR_MISFIT if self.contradictions.of_fit else most
        return self._last.searching < most * max(self.runs.prior.dimension, _FEWEST_INPUTS)

    @cached_property
    def trials(self) -> list[Trial]:
        runs, trials = self.runs, []
        first = len(runs.scores) - sum(map(len, self.blocks))
        for block, state in zip(self.blocks, self.states, strict=True):
            drawn = np.flatnonzero(state.is_draw)
            good = drawn[runs.succeeded[first + drawn]]
            if len(drawn):
                real, emulated = runs.log_likelihoods[first + good], np.array(state.emulated)[good]
                before = np.array(state.centre), np.array(state.spread), state.expected
                failed = len(drawn) - len(good)
                trials.append(Trial(runs.scores[first + good], real, emulated, *before, failed))
            first += len(block)
        return trials

    @property
    def checked(self) -> list[Trial]:
        """The trials that the check rests on."""
        return latest_trials(self.trials, FEWEST_RUNS)

    def next_block(self, batch: int, most: int) -> Block:
        """The first `most` of a batch, so that a smaller budget makes the same runs."""
        draws, made = self.draws, sum(map(len, self.blocks))
        explores = (made + np.arange(batch)) % _EXPLORING == _EXPLORING - 1
        chosen = choose_batch(draws, explores ^ self.is_searching, self.stream("batch"))
        scores = chosen.scores[:most]
        state = WaveState(
            kind="wave",
            starts=dict(self.target.emulator.starts),
            emulated=tuple(draws.target.log_likelihood_of_success(scores)),
            is_draw=tuple(chosen.is_draw[:most].tolist()),
            centre=tuple(draws.scores.mean(axis=0)),
            spread=tuple(draws.scores.std(axis=0)),
            expected=expected_error(draws),
            bound=self.bound,
            checked_runs=sum(len(trial.real) for trial in self.checked),
            searching=self._last.searching + len(scores) * self.is_searching,
        )
        return Block(self.runs.prior.points(scores), state.to_data())
