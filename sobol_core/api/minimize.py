"""Calibration of a vectorized function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from pydantic import JsonValue

from sobol_core.api.keywords import Keywords, lists_keywords
from sobol_core.api.result import MemoryResult
from sobol_core.calibration.answer.caveats import missing_logarithms
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import (
    GOALS,
    AlternationSettings,
    CalibrationSettings,
    ObservationSettings,
)
from sobol_core.errors import InputError, ModelError, located
from sobol_core.failures.giving_up import GIVE_UP_AFTER
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model, check_seed
from sobol_core.loop.outputs import DEFAULT_OUTPUT
from sobol_core.presentation.stages.calibration import CalibrationView
from sobol_core.presentation.stages.sensitivity import SensitivityView
from sobol_core.presentation.view import View
from sobol_core.results.calibration import (
    BestPoint,
    CalibrationDiagnostics,
    CalibrationSummary,
    CategoricalRange,
)
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(MemoryResult[CalibrationSummary]):
    """The best point and the nearly as good ones. The diagnostics are worked out on first use."""

    _best: BestPoint
    _screening: SensitivitySummary | None
    _diagnose: Callable[[], CalibrationDiagnostics]

    @cached_property
    def sensitivity(self) -> Mapping[str, object] | None:
        """The `sensitivity` part of `results.json`; None without screening."""
        return self._screening.to_data() if self._screening else None

    @cached_property
    def diagnostics(self) -> Mapping[str, object]:
        return self._diagnose().to_data()

    @property
    def inputs(self) -> dict[str, JsonValue]:
        """The best point, with the fixed inputs, the constants and the derived quantities."""
        return dict(self._best.inputs)

    @property
    def objective(self) -> float:
        return self._best.objective

    @property
    def feasible(self) -> bool:
        """Whether the best point meets the constraints. If no run did, it is the nearest one."""
        return self._best.feasible is not False

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """Each constraint at the best point, indexed by its text. Active ones are on their edge."""
        rows = [row.to_data() for row in self._best.constraints or ()]
        columns = ["constraint", "left", "right", "slack", "satisfied", "active"]
        return pd.DataFrame(rows, columns=columns).set_index("constraint")

    @property
    def runs(self) -> int:
        """All runs made, the screening's included."""
        return self.record.runs + (self._screening.runs if self._screening else 0)

    @property
    def selected(self) -> list[str]:
        return list(self.record.selected)

    @property
    def fixed(self) -> dict[str, JsonValue]:
        return dict(self.record.fixed)

    @property
    def warnings(self) -> list[str]:
        screening = self._screening.warnings if self._screening else ()
        return list(dict.fromkeys([*self.doubts, *screening, *self.record.warnings]))

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """Each calibrated input's range over the nearly as good points, indexed by its name.

        An end that is not tested is the kriging's prediction, with no real run at it.
        """
        rows = self.record.near_optimal.ranges if self.record.near_optimal else ()
        columns = ["input", "best", "low", "high", "identified", "on_bound"]
        columns += ["low_tested", "high_tested"]
        if any(isinstance(row, CategoricalRange) for row in rows):
            columns.append("values")
        return pd.DataFrame([row.to_data() for row in rows], columns=columns).set_index("input")

    @property
    def view(self) -> View:
        return View.of(
            sensitivity=SensitivityView(summary=self._screening) if self._screening else None,
            calibration=CalibrationView(summary=self.record, diagnostics=self._diagnose()),
        )

    def __repr__(self) -> str:
        assert self.record.objective
        state = "in doubt" if self.doubts else self.status
        head = (
            f"{self.record.objective.name} = {self.objective:.6g}: {state} after {self.runs} runs"
        )
        point = self.ranges if len(self.ranges) else self.inputs
        active = [row.constraint for row in self._best.constraints or () if row.active]
        edges = [f"Active constraints: {'; '.join(active)}"] if active else []
        return "\n".join([head, *edges, *self.warnings, repr(point)])


@lists_keywords(
    Keywords("Keywords", CalibrationSettings),
    Keywords("Keys of `observations`", ObservationSettings, omitted=("file",)),
    Keywords("Keys of `alternation`", AlternationSettings),
)
def minimize(
    model: Model,
    inputs: Mapping[str, Any],
    *,
    seed: int = 0,
    groups: Iterable[Mapping[str, Any]] = (),
    derived: Mapping[str, str] | None = None,
    sensitivity: Mapping[str, Any] | None = None,
    summaries: Mapping[str, str] | None = None,
    give_up_after: int = GIVE_UP_AFTER,
    **settings: Any,
) -> CalibrationResult:
    """Find the inputs that make an output smallest or largest, or that best fit observations.

    `model`, `inputs`, `seed`, `groups`, `derived`, `summaries` and `give_up_after` are as for
    `estimate`. `sensitivity` holds the keys of `[sensitivity]`, to screen the inputs first; `{}`
    takes the defaults.

    Other keywords are the keys of `[calibration]`; without any goal, the output `y` is minimised.
    Where a study names a `file.py:function`, give the function itself. The observations' `values`
    may be a DataFrame. `asynchronous` has no effect here: there are no workers, so each batch is
    one call of `model`, and the seed reproduces the search.
    """
    space, seed = InputSpace.parse(inputs, groups, derived), check_seed(seed)
    if all(settings.get(goal) is None for goal in GOALS):
        settings["minimize"] = DEFAULT_OUTPUT
    driver, screened, indices = MemoryDriver([model], space, give_up_after, summaries), None, None
    plan = Calibrator(CalibrationSettings.parse(settings), space, seed, summaries=driver.summaries)
    if sensitivity is not None:
        if not isinstance(sensitivity, Mapping):
            raise InputError("give a mapping of its keys, or {} for the defaults.", "sensitivity")
        with located("sensitivity"):
            method = build_method(parse_settings(sensitivity), space, seed)
        screening = plan.screening(method)
        history, stop = driver.run(screening)
        screened, estimate = screening.screened(history), screening.estimate(history)
        indices = SensitivitySummary.of(method.settings, estimate, driver.runs, stop)
        indices = indices.warned(*history.warnings)
    optimiser = plan.optimiser(screened)
    history, stop = driver.run(optimiser)
    record = optimiser.result(history, stop).warned(*history.warnings, *driver.warnings)
    if record.best is None:
        problem = f"None of {history.runs} runs gave a finite objective."
        causes = missing_logarithms(optimiser.estimate(history).runs)
        raise ModelError(" ".join([problem, *causes, *history.warnings]))
    return CalibrationResult(record, record.best, indices, lambda: optimiser.diagnose(history))
