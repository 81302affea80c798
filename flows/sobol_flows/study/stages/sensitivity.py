"""`[sensitivity]`: which inputs matter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, JsonValue, SerializeAsAny

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.screening.stage import Screened, Screening
from sobol_core.errors import located
from sobol_core.loop.history import Block, History, Stop, single_threaded
from sobol_core.loop.outputs import Layout
from sobol_core.results.dependence import MEANINGS, dependent_inputs
from sobol_core.results.indices import Estimate, Indices
from sobol_core.results.sensitivity import ConvergencePoint, SensitivitySummary
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.sensitivity.settings import SensitivitySettings
from sobol_core.series.summaries import Summary
from sobol_flows.study.stages.base import Stage
from sobol_tasks.campaign.analysis import Analysis, Opening
from sobol_tasks.campaign.inheriting import Inheritance


def _parsed_for_its_method(values: object) -> object:
    return parse_settings(values) if isinstance(values, Mapping) else values


class SensitivityStage(Stage[SensitivitySettings, SensitivitySummary]):
    name = "sensitivity"
    description = "Which inputs matter. Implied if the study has no other stage."
    section_type = Annotated[
        SerializeAsAny[SensitivitySettings], BeforeValidator(_parsed_for_its_method)
    ]
    runs_cheaper_levels = True

    method: SensitivityMethod[Any] | Screening

    def prepare(self) -> None:
        settings, case = self.settings, self.case
        self.method = self._own_method = build_method(settings, case.space, case.seed, case.costs)
        self.method.propose(History())  # Refuses a budget that buys no first block.
        self.budget, self.usage = settings.max_runs, self.method.usage
        self.inherits, self.runs_ahead = self.method.reuses_runs, len(case.costs) == 1
        self.identity["method"] = settings.method
        if len(case.costs) > 1:
            self.identity["costs"] = list(case.costs)
        if groups := case.space.separated:
            # It changes no sample, so the space is the same, and so are the design's runs.
            self.identity["separate"] = [list(group.inputs) for group in groups]

    def screen_for(self, calibration: Calibrator) -> None:
        """Analyse what the calibration asks for, and stop once it has seen enough."""
        self.method = calibration.screening(self._own_method)
        self.usage = replace(self.method.usage, summaries=self.case.summaries)
        if (screened := calibration.screening_identity()) is not None:
            self.identity["screening"] = screened
        if self.method.folding:
            self.identity["folding"] = self.method.folding.identity
            # A stored run at a forbidden point is not what the method is shown there.
            self.inherits = False

    def begin(self, opening: Opening) -> Analysis:
        inherits = self._own_method.reuses_runs
        if self._began_unconstrained(opening, "folding", inherits=inherits):
            assert isinstance(self.method, Screening)
            self.method.ignore_constraints()
            self.inherits = inherits
            del self.identity["folding"]
        return super().begin(opening)

    def screened(self, history: History, model_runs: History) -> Screened:
        assert isinstance(self.method, Screening)
        with located(self.name):
            return self.method.screened(history, model_runs)

    def _deciding_summaries(self) -> list[Summary]:
        """Screening analyses every output, though only the objective's can fail a run."""
        if "screening" in self.identity:
            return super()._deciding_summaries()
        analysed = replace(self._own_method.usage, summaries=self.case.summaries)
        return sorted(analysed.used_summaries(Layout()))

    def inherit(self, inheritance: Inheritance) -> list[Block]:
        return inheritance.for_surrogate(self.case.seed, self.usage) if self.inherits else []

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        with located(self.name), single_threaded():
            return self.method.likely_points(history, proposed, count)

    def may_stop_by(self, stop: Stop) -> bool:
        """A tolerance that is written out turns early stopping off, even if it is the default."""
        stops_early = isinstance(self.method, Screening) and bool(self.method.stops_early)
        return stops_early or stop.by != "screening"

    def estimate(self, history: History) -> Estimate:
        with located(self.name):
            return self.method.estimate(history) if history.blocks else Estimate(Indices.empty())

    def result(self, history: History, runs: int, stop: Stop | None) -> SensitivitySummary:
        summary = SensitivitySummary.of(self.method.settings, self.estimate(history), runs, stop)
        if not (reuse := self.method.reuse(history)):
            return summary
        inherited = self.method.analysed(history).inherited
        if history.blocks and inherited and not inherited.succeeded.any():
            summary = summary.warned(
                f"None of the {len(inherited):,} stored runs could train the surrogate, since "
                "each lacks an output that is analysed. Name those that they have in "
                "sensitivity.outputs."
            )
        return summary.with_reuse(reuse)

    def convergence(self, history: History, runs: int) -> JsonValue:
        return ConvergencePoint.of(self.estimate(history), runs).to_data()

    def diagnostics(self, history: History) -> JsonValue:
        return plain(self.method.diagnostics(history))

    def surrogate(self, history: History) -> JsonValue:
        surrogate = self.method.surrogate(history)
        layout = self.method.analysed(history).layout
        return plain({"layout": layout.lengths, "data": surrogate.to_data()}) if surrogate else None

    def runs_needed(self, result: SensitivitySummary) -> int | None:
        return result.runs_needed

    def progress(self, result: SensitivitySummary) -> str:
        return f"widest interval +-{result.widest:.3g}" if math.isfinite(result.widest) else ""

    def rows(self, result: SensitivitySummary) -> Sequence[Mapping[str, object]]:
        rows = [row | {"inputs": ", ".join(row["inputs"])} for row in result.to_data()["indices"]]
        if not dependent_inputs(result.details):
            return rows
        return [row | {"meaning": MEANINGS[row["kind"]]} for row in rows]
