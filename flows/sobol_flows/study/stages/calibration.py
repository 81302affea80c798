"""`[calibration]`: which values fit best, after screening if the study has `[sensitivity]`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import JsonValue

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.plan import Calibrator, Optimiser
from sobol_core.calibration.problem.settings import METRICS, CalibrationSettings
from sobol_core.errors import located
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.results.calibration import CalibrationSummary
from sobol_flows.study.stages.base import Stage
from sobol_flows.study.stages.observations import observation_files, read_observations
from sobol_flows.study.stages.sensitivity import SensitivityStage
from sobol_tasks.campaign.analysis import Analysis, Opening
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.ledger.earlier import earlier_calibrations
from sobol_tasks.ledger.finished import finished_selection
from sobol_tasks.ledger.in_space import stored_history
from sobol_tasks.models.loading import load_function, source_digest


class CalibrationStage(Stage[CalibrationSettings, CalibrationSummary]):
    name = "calibration"
    description = "Which values fit best."
    section_type = CalibrationSettings
    needs = (SensitivityStage.name,)
    is_search = True
    inherits = True

    method: Optimiser

    @classmethod
    def files(cls, settings: CalibrationSettings) -> list[str]:
        return observation_files(settings.observations)

    def prepare(self) -> None:
        loaded, digests = _loaded(self.settings, self.case.folder, self.notices.append)
        case = self.case
        self._plan = Calibrator(loaded, case.space, case.seed, digests, case.summaries)
        self.budget, self.usage, self.doubts = loaded.max_runs, self._plan.usage, self._plan.doubts
        self.is_asynchronous = loaded.asynchronous

    def follow(self, needed: Mapping[str, Stage]) -> None:
        if isinstance(sensitivity := needed.get(SensitivityStage.name), SensitivityStage):
            sensitivity.screen_for(self._plan)

    def allowed_point(self, point: Floats) -> Floats:
        return self._plan.allowed_point(point)

    def check(self, layout: Layout) -> None:
        with located(self.name):
            self._plan.check(layout)

    def warnings(self, layout: Layout) -> Iterable[str]:
        return self._plan.warnings(layout)

    @property
    def most_at_once(self) -> int:
        return self.budget if self.is_asynchronous else self.settings.batch

    def batch_advice(self, size: int) -> str | None:
        if self.is_asynchronous:
            return None
        return (
            "Set calibration.asynchronous = true to propose whenever a worker is free, or "
            f"calibration.batch = {size}, with which the seed still reproduces the search."
        )

    def waiting(self) -> CalibrationSummary:
        return CalibrationSummary()

    def inherit(self, inheritance: Inheritance) -> list[Block]:
        return inheritance.for_search(any_constants=self.settings.alternation is not None)

    def begin(self, opening: Opening) -> Analysis:
        """The selected inputs are part of its identity, and that decides which runs are earlier."""
        screening, screened = opening.needed.get(SensitivityStage.name), None
        if screening and isinstance(screening.stage, SensitivityStage):
            screened = screening.stage.screened(screening.history, screening.model_history())
        with located(self.name):
            self.identity = plain(self._plan.optimiser(screened).identity)
        selected = self.identity["selected"]
        if screening and screening.stayed_finished:
            # A later release may select other inputs from the same screening.
            identity, settings = self._whole_identity(opening), opening.settings
            kept = finished_selection(opening.ledger, self.case.name, identity, settings)
            self.identity["selected"] = selected if kept is None else kept
        blocks = self._blocks(opening)
        earlier = earlier_calibrations(opening.levels[0], self.case.space, blocks.runs_before)
        inherited = blocks.inherited(lambda: self.inherit(opening.inheritance))
        known = stored_history(opening.levels[0], self.case.space, inherited)
        with located(self.name):
            self.method = self._plan.optimiser(screened, earlier, known if known.blocks else None)
        analysis = Analysis(self, self.case.name, self.case.space, blocks, opening)
        if self.identity["selected"] != selected:
            analysis.keep_stored_answer(
                CalibrationSummary,
                "This calibration finished with the inputs that an earlier release selected; "
                f"screening now selects {', '.join(selected)}. To calibrate those, change "
                "calibration.max_runs.",
            )
        return analysis

    def result(self, history: History, runs: int, stop: Stop | None) -> CalibrationSummary:
        with located(self.name):
            return self.method.result(history, stop)

    def has_answer_from_others(self, result: CalibrationSummary) -> bool:
        return result.best is not None

    def diagnostics(self, history: History) -> JsonValue:
        return self.method.diagnose(history).to_data()

    def progress(self, result: CalibrationSummary) -> str:
        return f"best objective {result.best.objective:.6g}" if result.best else ""

    def rows(self, result: CalibrationSummary) -> Sequence[Mapping[str, object]]:
        best = result.best.inputs if result.best else {}
        return [{"input": name, "best": value} for name, value in best.items()]


def _loaded(
    settings: CalibrationSettings, folder: Path, warn: Callable[[str], object]
) -> tuple[CalibrationSettings, dict[str, str]]:
    """The settings with the table and the functions that they name, and the functions' digests."""
    digests: dict[str, str] = {}

    def load(table: str, key: str, reference: str) -> Callable[..., Any]:
        with located(f"{table}.{key}"):
            function = load_function(reference, folder)
            digests[key] = source_digest(reference, folder)
        return function

    observations, alternation = settings.observations, settings.alternation
    if observations:
        observations = read_observations(observations, folder, warn)
    if observations and isinstance(observations.metric, str) and observations.metric not in METRICS:
        metric = load("observations", "metric", observations.metric)
        observations = observations.model_copy(update={"metric": metric})
    if alternation and isinstance(alternation.update, str):
        update = load("alternation", "update", alternation.update)
        alternation = alternation.model_copy(update={"update": update})
    loaded = {"observations": observations, "alternation": alternation}
    return settings.model_copy(update=loaded), digests
