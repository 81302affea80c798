"""The posterior as a method of the loop: a design from the prior, waves, then the scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.posterior.answer.summary import Answer
from sobol_core.calibration.posterior.model.likelihood import Likelihood
from sobol_core.calibration.posterior.model.prior import Prior
from sobol_core.calibration.posterior.model.runs import PosteriorRuns
from sobol_core.calibration.posterior.scenarios import Scenario
from sobol_core.calibration.posterior.settings import MAX_INFERRED, PosteriorSettings
from sobol_core.calibration.posterior.state import WaveState, is_scenario
from sobol_core.calibration.posterior.wave import Wave
from sobol_core.calibration.problem.long_table import widened
from sobol_core.calibration.problem.objectives import LeastSquares
from sobol_core.calibration.problem.observations import ObservationTable
from sobol_core.errors import InputError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, EvaluatedBlock, History, Stop, generator, single_threaded
from sobol_core.loop.outputs import Layout
from sobol_core.results.posterior import PosteriorDiagnostics, PosteriorSummary
from sobol_core.series.summaries import Summary

# The default batch is a multiple of this.
_BATCH = 16
# The first design has this many successes for each input, and at least the second number.
_DESIGN_PER_INPUT, _LEAST_DESIGN = 2, 12
# With fewer successes than this, there is nothing to emulate from.
_FEWEST_SUCCESSES = 4


class Inference:
    """`settings.observations` hold the table itself, and come from the study's `section`.

    Those of the calibration's `constraints` that are on inputs cut the prior.

    `stored` are the runs that it begins with. It takes histories as drivers keep them.
    """

    is_search = True

    def __init__(
        self,
        settings: PosteriorSettings,
        space: InputSpace,
        seed: int,
        summaries: tuple[Summary, ...] = (),
        section: str = "posterior",
        constraints: Sequence[str] = (),
    ) -> None:
        if settings.observations is None:
            raise InputError(
                "give the data, here or under [calibration], as in "
                'observations = { file = "observed.csv" }.',
                "observations",
            )
        self.settings, self.seed, self.prior = settings, seed, Prior(space, constraints)
        if self.prior.dimension > MAX_INFERRED:
            raise InputError(
                f"a posterior takes at most {MAX_INFERRED} varying inputs, not {space.dimension}; "
                "make the others constants."
            )
        self.prior.check()
        observations = settings.observations.model_copy(update={"metric": "least_squares"})
        with located("observations"):
            self.fit = LeastSquares(ObservationTable(widened(observations), section))
        self.scenarios = [Scenario.parse(*named, space) for named in settings.scenarios.items()]
        for scenario in self.scenarios:
            scenario.check(self.prior.constraints)
        self.batch = settings.batch or _BATCH * -(-self.prior.dimension // _BATCH)
        self._observing = replace(self.fit.usage, summaries=summaries)
        self.usage = replace(self._observing, as_kept=True)
        self.stored = History()
        self._likelihoods: dict[Layout, Likelihood] = {}
        self._latest: tuple[History, Wave] | None = None

    @property
    def identity(self) -> dict[str, JsonValue]:
        table = self.fit.table
        keys = table.settings.model_dump(
            exclude={"file", "values", "metric"}, exclude_defaults=True
        )
        identity: dict[str, object] = {"observations": keys, "table": table.digest()}
        if on_inputs := self.prior.constraints.on_inputs:
            identity["constraints"] = sorted(each.text for each in on_inputs)
        return plain(identity)

    @property
    def budget(self) -> int:
        """With the scenarios."""
        return self.settings.max_runs + sum(scenario.runs for scenario in self.scenarios)

    def check(self, layout: Layout) -> None:
        """Raise `InputError` unless the observations and their errors fit such outputs."""
        self._likelihood(layout)

    def warnings(self, layout: Layout) -> Iterator[str]:
        return self.fit.table.warnings(layout)

    def propose(self, history: History) -> Block | Stop:
        own = [block for block in history.blocks if not is_scenario(block)]
        left = self.settings.max_runs - sum(map(len, own))
        with single_threaded():
            wave = self._wave(history)
            design = max(_DESIGN_PER_INPUT * self.prior.dimension, _LEAST_DESIGN)
            if left > 0 and not (wave and wave.runs.has_design(design)):
                return self._design(own, min(self.batch, left))
            if not wave:
                reason = "Too few runs succeeded to emulate the model from. Raise max_runs."
                return Stop("budget", reason)
            is_done = wave.is_confirmed and not wave.is_searching
            if left > 0 and not is_done:
                return wave.next_block(self.batch, left)
            for scenario in self.scenarios:
                if not scenario.find(history, wave):
                    return scenario.block(wave)
            return Stop("tolerance" if wave.is_confirmed else "budget")

    def estimate(self, history: History) -> Answer:
        with single_threaded():
            known, wave = self._known(history), self._wave(history)
        given = self.settings, self.fit.table, self.scenarios, self._observing
        return history.memo(self, lambda: Answer(*given, history, known, wave))

    def result(self, history: History, stop: Stop | None) -> PosteriorSummary:
        """The `posterior` part of the results; `stop` is None while it is running."""
        with single_threaded():
            return self.estimate(history).summary(stop)

    def diagnose(self, history: History) -> PosteriorDiagnostics:
        with single_threaded():
            return self.estimate(history).diagnostics()

    def rough_points(self, history: History) -> Floats | None:
        """Draws of the posterior as it stands; None while too few runs have succeeded."""
        with single_threaded():
            wave = self._wave(history)
            return self.prior.points(wave.draws.scores) if wave else None

    def _design(self, own: list[EvaluatedBlock], count: int) -> Block:
        first = sum(len(block) for block in own if block.state["kind"] == "design")
        stream = partial(generator, self.seed, "posterior design")
        scores = self.prior.design(stream, first, first + count)
        return Block(self.prior.points(scores), WaveState(kind="design").to_data())

    def _known(self, history: History) -> History:
        """The stored runs and its own, but not the scenarios'."""
        layout = history.layout if history.blocks else self.stored.layout
        own = (block for block in history.blocks if not is_scenario(block))
        return History((*self.stored.conformed(layout).blocks, *own), layout)

    def _runs(self, known: History) -> PosteriorRuns | None:
        if not known.blocks:
            return None
        used = self._observing.outputs(known.layout)
        if used and used <= set(known.layout.names):
            known = known.selected(name for name in known.layout.names if name in used)
        shown = self._observing.laid_out(known)
        return PosteriorRuns.of(shown, self.prior, self._likelihood(shown.layout))

    def _likelihood(self, layout: Layout) -> Likelihood:
        if layout not in self._likelihoods:
            parts, settings = self.fit.observed(layout), self.fit.table.settings
            self._likelihoods[layout] = Likelihood(parts, settings, self.prior.dimension)
        return self._likelihoods[layout]

    def _wave(self, history: History) -> Wave | None:
        """Only the latest is remembered, since each holds large matrices."""
        known = self._known(history)
        if self._latest and self._latest[0].blocks == known.blocks:
            return self._latest[1]
        runs = self._runs(known)
        if runs is None or runs.succeeded.sum() < _FEWEST_SUCCESSES:
            return None
        own = known.blocks[len(self.stored.blocks) :]

        def stream(purpose: str) -> np.random.Generator:
            return generator(self.seed, f"posterior {purpose}", len(own))

        self._latest = known, Wave(runs, own, self.settings.tolerance, stream)
        return self._latest[1]
