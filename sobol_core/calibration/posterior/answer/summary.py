"""A posterior's answer, put together for the results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.posterior.answer import structure
from sobol_core.calibration.posterior.answer.doubts import (
    lacking_doubts,
    posterior_doubts,
    posterior_warnings,
    scenario_doubts,
)
from sobol_core.calibration.posterior.answer.errors import ErrorDraws
from sobol_core.calibration.posterior.answer.marginals import (
    Columns,
    category_shares,
    input_marginals,
    normal_scores,
    numeric_names,
)
from sobol_core.calibration.posterior.answer.predictions import CentralRuns, Forecaster
from sobol_core.calibration.posterior.scenarios import Scenario
from sobol_core.calibration.posterior.settings import DRAWS, PosteriorSettings
from sobol_core.calibration.posterior.wave import Wave
from sobol_core.calibration.problem.observations import ObservationTable
from sobol_core.loop.history import EvaluatedBlock, History, Stop
from sobol_core.loop.usage import Usage
from sobol_core.results.posterior import (
    Mode,
    ObservedBand,
    ObservedShare,
    PosteriorCheck,
    PosteriorDiagnostics,
    PosteriorSummary,
    Prediction,
    ScenarioRuns,
)


@dataclass(frozen=True, eq=False)
class Answer:
    """`history` is the stage's own, `known` what the posterior is of, both as drivers keep them.

    `observing` is the usage of the observed outputs. There is no `wave` until some runs succeed.
    """

    settings: PosteriorSettings
    table: ObservationTable
    scenarios: Sequence[Scenario]
    observing: Usage
    history: History
    known: History
    wave: Wave | None

    def summary(self, stop: Stop | None) -> PosteriorSummary:
        settings, doubts = self.settings, list(self.table.doubts)
        fields: dict[str, object] = {
            "runs": self.history.runs,
            "reason": stop.reason if stop else "",
            "confidence": settings.confidence,
            "tolerance": settings.tolerance,
        }
        if self.wave is None:
            doubts += [stop.reason] if stop and stop.reason else []
            return PosteriorSummary.at(stop, doubts, **fields)
        findings = self._findings
        fields |= findings.so_far(is_final=stop is not None)
        if stop is not None:
            fields |= findings.in_the_end
            doubts += [*posterior_doubts(self.wave), *scenario_doubts(findings.scenario_runs)]
            doubts += findings.lacking_in_scenarios()
        return PosteriorSummary.at(stop, doubts, **fields)

    def diagnostics(self) -> PosteriorDiagnostics:
        return self._findings.diagnostics() if self.wave else PosteriorDiagnostics()

    @cached_property
    def _findings(self) -> "_Findings":
        assert self.wave
        return _Findings(self, self.wave)


class _Findings:
    """Each random part has a stream of its own, so that none depends on what was asked before."""

    def __init__(self, answer: Answer, wave: Wave) -> None:
        self.answer, self.wave, self.prior = answer, wave, wave.runs.prior
        self.space, self.confidence = self.prior.space, answer.settings.confidence
        self.own_runs = sum(map(len, wave.blocks))

    def so_far(self, is_final: bool) -> dict[str, object]:
        wave, reused = self.wave, len(self.wave.runs.scores) - self.own_runs
        draws = self._columns((wave.settled if is_final else wave.draws).scores)
        parameters = list(input_marginals(self.space, draws, self._prior_draws, self.confidence))
        failed = np.count_nonzero(~wave.runs.succeeded[reused:])
        warnings = list(wave.runs.history.warnings)
        if is_final:
            warnings += [*posterior_warnings(wave, parameters), *self._unpredicted()]
            warnings += self.answer.table.warnings(self._whole.layout)
            parameters += [each.row for each in self._errors.inferred(self.confidence)]
            failed += sum(each.failed for each in self.scenario_runs)
        return {
            "reused": reused,
            "failed": int(failed),
            "check": self._check,
            "parameters": parameters,
            "categories": list(category_shares(self.space, draws, self._cut_draws)),
            "warnings": warnings,
        }

    @cached_property
    def in_the_end(self) -> dict[str, object]:
        space, scores = self.space, self.wave.settled.scores
        names = [name for name in numeric_names(space, self._prior_draws) if name in space.names]
        both = [self._normal(names, own) for own in (self._columns(scores), self._prior_draws)]
        return {
            "trade_offs": structure.trade_offs(names, *both),
            "combinations": structure.known_combinations(names, *both),
            "modes": list(self._modes()),
            "observations": list(map(_share_inside, self._bands)),
            "scenarios": self.scenario_runs,
            "predictions": list(self._predictions()),
        }

    @cached_property
    def scenario_runs(self) -> list[ScenarioRuns]:
        layout, found = self.answer.history.layout, []
        for scenario, block in self._scenario_blocks:
            failed = np.count_nonzero(~self.answer.observing.succeeded(layout, block.outputs))
            name, inputs = scenario.name, dict(scenario.inputs)
            found.append(ScenarioRuns(name=name, inputs=inputs, runs=len(block), failed=failed))
        return found

    def lacking_in_scenarios(self) -> Iterator[str]:
        """Of outputs that the baseline always gives. Failed runs have a doubt of their own."""
        slices = self._whole.layout.slices
        given = [name for name, own in slices.items() if self._central.central_share(own) == 1]
        for scenario, block in self._scenario_blocks:
            succeeded = self.answer.observing.succeeded(self.answer.history.layout, block.outputs)
            own = self._laid_out(History((block,), self.answer.history.layout))
            is_lacking = ~np.isfinite(own.outputs[succeeded])
            counts = {n: int(is_lacking[:, own.layout.slices[n]].any(axis=1).sum()) for n in given}
            yield from lacking_doubts(scenario.name, len(block), counts)

    def diagnostics(self) -> PosteriorDiagnostics:
        wave = self.wave
        earlier = np.cumsum([0, *map(len, wave.blocks)]).tolist()
        checks = [
            PosteriorCheck(after=after, runs=state.checked_runs, error=state.bound)
            for after, state in zip(earlier, wave.states, strict=False)
            if state.checked_runs
        ]
        real = np.concatenate([[], *(trial.real for trial in wave.checked)])
        emulated = np.concatenate([[], *(trial.emulated for trial in wave.checked)])
        top, inferred = real.max(initial=-np.inf), self._errors.inferred(self.confidence)
        return PosteriorDiagnostics(
            draws=plain(self._columns(wave.settled.scores)),
            error_draws={each.row.name: tuple(each.draws) for each in inferred},
            prior=plain(self._prior_draws),
            fit=tuple(self._bands),
            checks=(*checks, *([self._check] if self._check else [])),
            real=tuple(real - top),
            emulated=tuple(emulated - top),
        )

    @property
    def _check(self) -> PosteriorCheck | None:
        runs = sum(len(trial.real) for trial in self.wave.checked)
        check = PosteriorCheck(after=self.own_runs, runs=runs, error=self.wave.bound)
        return check if runs else None

    @cached_property
    def _prior_draws(self) -> Columns:
        return self._columns(self.prior.design(lambda: 0, 0, DRAWS))

    @property
    def _cut_draws(self) -> Columns:
        return {name: self._prior_draws[name] for name in self.prior.constraints.inputs}

    def _columns(self, scores: Floats) -> Columns:
        columns = self.space.columns(self.prior.points(scores))
        return {name: own for name, own in columns.items() if name not in self.space.constants}

    def _normal(self, names: Sequence[str], draws: Columns) -> Floats:
        prior = self._prior_draws
        columns = [normal_scores(self.space, n, 1.0 * draws[n], 1.0 * prior[n]) for n in names]
        return np.reshape(columns, (len(names), DRAWS)).T

    def _modes(self) -> Iterator[Mode]:
        scores, continuous = self.wave.settled.scores, self.prior.is_continuous
        parts = structure.modes(scores[:, continuous]) if continuous.any() else []
        for rows in parts if len(parts) > 1 else ():
            own = scores[rows]
            densities = self.wave.settled.target.log_likelihood(own) - (own**2).sum(axis=1) / 2
            values = self.space.values(self.prior.points(own[[densities.argmax()]])[0])
            inputs = {name: values[name] for name in self.space.names}
            yield Mode(share=len(rows) / len(scores), inputs=inputs)

    @cached_property
    def _errors(self) -> ErrorDraws:
        wave, draws = self.wave, self.wave.settled
        return ErrorDraws(wave.runs.likelihood, draws.target, draws.scores, wave.stream("errors"))

    @cached_property
    def _bands(self) -> list[ObservedBand]:
        runs, rng = self.wave.runs, self.wave.stream("bands")
        return [
            self._errors.band(part, runs.history.layout.axis(part.output), self.confidence, rng)
            for part in runs.likelihood.parts
        ]

    @cached_property
    def _whole(self) -> History:
        """The emulator's runs with all their outputs, each series on the model's own axis."""
        return self._laid_out(self.answer.known.taken(self.wave.runs.kept))

    @cached_property
    def _central(self) -> CentralRuns:
        runs = self.wave.runs
        outputs = self._whole.outputs
        features = self.prior.features(runs.scores[runs.kept])
        return CentralRuns(features, outputs, self.wave.target.distances)

    def _unpredicted(self) -> Iterator[str]:
        for output, columns in self._whole.layout.slices.items():
            if (share := self._central.central_share(columns)) < 1:
                is_given = self._central.gives(columns)
                outcome = "its band is of the others" if is_given else "it is not predicted"
                yield f"{1 - share:.0%} of the runs near the posterior lack {output!r}; {outcome}."

    @property
    def _scenario_blocks(self) -> Iterator[tuple[Scenario, EvaluatedBlock]]:
        for scenario in self.answer.scenarios:
            if block := scenario.find(self.answer.history, self.wave):
                yield scenario, block

    def _predictions(self) -> Iterator[Prediction]:
        observed = {part.output: part for part in self.wave.runs.likelihood.parts}
        rng = self.wave.stream("forecast")
        forecaster = Forecaster(observed, self._errors, self.confidence, rng)
        draws = self.prior.features(self.wave.settled.scores)
        yield from forecaster.baseline(self._whole.layout, self._central, draws)
        for scenario, block in self._scenario_blocks:
            own = self._laid_out(History((block,), self.answer.history.layout))
            draws = self.prior.features(self.prior.scores(scenario.draws(block)))
            yield from forecaster.scenario(scenario.name, own.layout, own.outputs, draws)

    def _laid_out(self, history: History) -> History:
        return replace(self.answer.observing, placer=None).laid_out(history)


def _share_inside(band: ObservedBand) -> ObservedShare:
    triples = zip(band.low, band.observed, band.high, strict=True)
    inside = sum(low <= value <= high for low, value, high in triples)
    return ObservedShare(output=band.output, count=len(band.observed), inside=inside)
