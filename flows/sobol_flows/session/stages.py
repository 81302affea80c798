"""A study's three stages, each as the loop on the ledger wants it."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.problem.objectives import build_objective
from sobol_core.calibration.problem.usage import calibration_usage
from sobol_core.errors import located
from sobol_core.loop.dispatch import method_usage
from sobol_core.loop.history import Block, History, Stop, stage_status
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage, joint_usage
from sobol_core.results.indices import Estimate, Indices
from sobol_core.results.sensitivity import convergence_point, summarise
from sobol_core.sensitivity.base import SensitivitySettings
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.sweep.method import Sweep
from sobol_flows.session.calibration import CalibrationPlan
from sobol_flows.study.sections import Study


class _Stage:
    """The parts that a stage may leave out, and its section's name on the errors of the rest."""

    name: str
    method: Any
    is_search = False

    def propose(self, history: History) -> Block | Stop:
        with located(self.name):
            return self.method.propose(history)

    def may_stop_by(self, stop: Stop) -> bool:
        return True

    def convergence(self, history: History, runs: int) -> Any:
        return {"runs": runs}

    def diagnostics(self, history: History) -> Any:
        return None

    def surrogate(self, history: History) -> Any:
        return None


class SweepStage(_Stage):
    name = "sweep"

    def __init__(self, study: Study) -> None:
        assert study.sweep
        self.notices: list[str] = []
        file = study.sweep.table
        table = _sweep_table(study, file, self.notices.append) if file else None
        self.method = Sweep(study.sweep, study.space, study.seed, table)
        self.budget, self.usage = self.method.size, method_usage(self.method)
        self.identity, self.stopping = _split(study.sweep)
        if table is not None:
            self.identity["table"] = hashlib.sha256(table.tobytes()).hexdigest()
        if study.sweep.design == "grid":
            self.identity["nominal"] = plain(study.space.nominal)

    def summary(self, history: History, runs: int, stop: Stop | None) -> dict[str, Any]:
        with located(self.name):
            return self.method.summary(history, runs, stop)


class SensitivityStage(_Stage):
    name = "sensitivity"

    def __init__(
        self, study: Study, settings: SensitivitySettings, plan: CalibrationPlan | None
    ) -> None:
        costs = [1.0, *(level.cost for level in study.levels)]
        self.method = build_method(settings, study.space, study.seed, costs)
        self.budget = settings.max_runs
        self.identity, self.stopping = _split(settings)
        self.identity["method"] = settings.method
        if study.levels:
            self.identity["costs"] = costs
        if plan:
            self.method = plan.screening(self.method)
            if (screened := plan.screening_identity()) is not None:
                self.identity["screening"] = screened
        self.usage = method_usage(self.method)

    def may_stop_by(self, stop: Stop) -> bool:
        """A tolerance that is written out turns early stopping off, even if it is the default."""
        return stop.by != "screening" or bool(getattr(self.method, "stops_early", False))

    def estimate(self, history: History) -> Estimate:
        with located(self.name):
            return self.method.estimate(history) if history.blocks else Estimate(Indices.empty())

    def summary(self, history: History, runs: int, stop: Stop | None) -> dict[str, Any]:
        return summarise(self.method.settings, self.estimate(history), runs, stop)

    def convergence(self, history: History, runs: int) -> Any:
        return convergence_point(self.estimate(history), runs)

    def diagnostics(self, history: History) -> Any:
        return plain(self.method.diagnostics(history))

    def surrogate(self, history: History) -> Any:
        surrogate = self.method.surrogate(history)
        layout = self.method.analysed(history).layout
        return surrogate and plain({"layout": layout.lengths, "data": surrogate.to_data()})


class CalibrationStage(_Stage):
    name = "calibration"
    is_search = True

    def __init__(self, study: Study, optimiser: Any, usage: Usage) -> None:
        assert study.calibration
        self.method, self.budget, self.usage = optimiser, study.calibration.max_runs, usage
        self.identity, self.stopping = plain(optimiser.identity), _split(study.calibration)[1]

    def summary(self, history: History, runs: int, stop: Stop | None) -> dict[str, Any]:
        with located(self.name):
            return plain(self.method.summary(history, stop))

    def diagnostics(self, history: History) -> Any:
        return plain(self.method.diagnostics(history))


class StagePlan:
    """The stages of one case, built before anything is stored, so that bad keys are met early."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.calibration: CalibrationPlan | None = None
        self.sweep: SweepStage | None = None
        self.sensitivity: SensitivityStage | None = None
        if study.calibration:
            with located("calibration"):
                self.calibration = CalibrationPlan(
                    study.calibration, study.space, study.seed, study.folder
                )
        if study.sweep:
            with located("sweep"):
                self.sweep = SweepStage(study)
        if study.sensitivity or not (study.sweep or study.calibration):
            with located("sensitivity"):
                settings = study.sensitivity or parse_settings({})
                self.sensitivity = SensitivityStage(study, settings, self.calibration)
            self.sensitivity.propose(History())  # Refuses a budget that buys no first block.

    @property
    def notices(self) -> list[str]:
        """Of rows that were passed over in the sweep's table or the observations."""
        return [text for part in (self.sweep, self.calibration) if part for text in part.notices]

    @cached_property
    def calibration_usage(self) -> Usage:
        assert self.calibration
        settings = self.calibration.settings
        return calibration_usage(settings, build_objective(settings))

    @property
    def usage(self) -> Usage:
        """The outputs that any of the stages uses."""
        usages = [stage.usage for stage in (self.sweep, self.sensitivity) if stage]
        return joint_usage([*usages, *([self.calibration_usage] if self.calibration else [])])

    def check(self, layout: Layout) -> None:
        """Whether the outputs that the study names are among the model's."""
        if self.study.sweep and self.study.sweep.outputs:
            with located("sweep.outputs"):
                layout.select(self.study.sweep.outputs)
        if self.study.sensitivity and self.study.sensitivity.outputs:
            with located("sensitivity.outputs"):
                layout.select(self.study.sensitivity.outputs)
        if self.calibration:
            with located("calibration"):
                self.calibration.check(layout)

    def waiting(self) -> dict[str, dict[str, Any]]:
        """The study's stages in order, each with its results before it has begun."""
        ready = (self.sweep, self.sensitivity)
        stages = {stage.name: stage.summary(History(), 0, None) for stage in ready if stage}
        if self.calibration:
            nothing = {"runs": 0, "warnings": [], "selected": [], "fixed": {}, "best": None}
            stages["calibration"] = {**stage_status(None), **nothing}
        return stages


def _split(settings: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys that make an analysis what it is, and those that only say when it stops.

    Defaults are left out, so that a release with one more key still finds the analysis.
    """
    given = settings.model_dump(mode="json", exclude_defaults=True, fallback=repr)
    stopping = {key: given.pop(key) for key in settings.stopping_keys if key in given}
    return given, dict(sorted(stopping.items()))


def _sweep_table(study: Study, name: str, warn: Callable[[str], object]) -> Floats:
    from sobol_tasks.files.points import read_points

    return read_points(study.folder / name, study.space, warn)
