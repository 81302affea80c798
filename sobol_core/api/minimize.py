"""Calibration of a vectorized function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sobol_core.calibration.plan import Plan
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.errors import InputError, ModelError, located
from sobol_core.failures.giving_up import GIVE_UP_AFTER
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model, check_seed
from sobol_core.loop.outputs import DEFAULT_OUTPUT
from sobol_core.presentation.pages.display import Displayed
from sobol_core.presentation.stages.calibration import CalibrationView
from sobol_core.presentation.stages.sensitivity import SensitivityView
from sobol_core.presentation.view import View
from sobol_core.results.sensitivity import summarise
from sobol_core.sensitivity.registry import build_method, parse_settings

_GOALS = ("minimize", "maximize", "observations")


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(Displayed):
    """`summary` and `sensitivity` are those parts of `results.json`; properties read from them."""

    summary: Mapping[str, Any]
    sensitivity: Mapping[str, Any] | None
    _diagnose: Callable[[], Mapping[str, Any]]

    @property
    def inputs(self) -> dict[str, Any]:
        """The best point, fixed inputs and constants included."""
        return self.summary["best"]["inputs"]

    @property
    def objective(self) -> float:
        return self.summary["best"]["objective"]

    @property
    def runs(self) -> int:
        """All runs made, the screening's included."""
        return self.summary["runs"] + (self.sensitivity["runs"] if self.sensitivity else 0)

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def stopped_by(self) -> str:
        return self.summary["stopped_by"]

    @property
    def doubts(self) -> list[str]:
        """The assumptions that the calibration found broken. With one, it is not `converged`."""
        return self.summary["doubts"]

    @property
    def selected(self) -> list[str]:
        return self.summary["selected"]

    @property
    def fixed(self) -> dict[str, Any]:
        return self.summary["fixed"]

    @property
    def warnings(self) -> list[str]:
        screening = self.sensitivity["warnings"] if self.sensitivity else ()
        return list(dict.fromkeys([*self.doubts, *screening, *self.summary["warnings"]]))

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """Each calibrated input's range over the nearly as good points, indexed by its name."""
        rows = (self.summary["near_optimal"] or {}).get("ranges", [])
        columns = ["input", "best", "low", "high", "identified", "on_bound"]
        columns += ["values"] if any("values" in row for row in rows) else []
        return pd.DataFrame(rows, columns=columns).set_index("input")

    @cached_property
    def diagnostics(self) -> Mapping[str, Any]:
        return self._diagnose()

    @property
    def view(self) -> View:
        shown = {"summary": self.summary, "diagnostics": self.diagnostics}
        screening = self.sensitivity and SensitivityView.from_data({"summary": self.sensitivity})
        return View.of(sensitivity=screening or None, calibration=CalibrationView.from_data(shown))

    def __repr__(self) -> str:
        name = self.summary["objective"]["name"]
        state = "in doubt" if self.doubts else self.status
        head = f"{name} = {self.objective:.6g}: {state} after {self.runs} runs"
        return "\n".join(
            [head, *self.warnings, repr(self.ranges if len(self.ranges) else self.inputs)]
        )


def minimize(
    model: Model,
    inputs: Mapping[str, Any],
    *,
    seed: int = 0,
    groups: Iterable[Mapping[str, Any]] = (),
    sensitivity: Mapping[str, Any] | None = None,
    give_up_after: int = GIVE_UP_AFTER,
    **settings: Any,
) -> CalibrationResult:
    """Find the inputs that make an output smallest or largest, or that best fit observations.

    `model`, `inputs`, `groups` and `give_up_after` are as for `estimate`. `sensitivity` holds the
    keys of `[sensitivity]`, to screen the inputs first; `{}` screens with the defaults. Other
    keywords are the keys of `[calibration]`; without any goal, the output `y` is minimised.
    """
    space, seed = InputSpace.parse(inputs, groups), check_seed(seed)
    if all(settings.get(goal) is None for goal in _GOALS):
        settings["minimize"] = DEFAULT_OUTPUT
    plan = Plan(CalibrationSettings.parse(settings), space, seed)
    driver, screened, indices = MemoryDriver([model], space, give_up_after), None, None
    if sensitivity is not None:
        if not isinstance(sensitivity, Mapping):
            raise InputError("give a mapping of its keys, or {} for the defaults.", "sensitivity")
        with located("sensitivity"):
            method = build_method(parse_settings(sensitivity), space, seed)
        screening = plan.screening(method)
        history, stop = driver.run(screening)
        screened = (screening.estimate(history), history)
        indices = summarise(method.settings, screened[0], driver.runs, stop)
    optimiser = plan.optimiser(screened)
    history, stop = driver.run(optimiser)
    summary = optimiser.summary(history, stop)
    summary["warnings"] += driver.warnings
    if summary["best"] is None:
        raise ModelError(f"None of {history.runs} runs gave a finite objective.")
    return CalibrationResult(summary, indices, lambda: optimiser.diagnostics(history))
