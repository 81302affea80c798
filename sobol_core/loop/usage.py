"""Which of a model's outputs a stage uses. Only those can fail a run."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.plan import Optimiser
from sobol_core.calibration.problem.objectives import Fit, Objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.screening.stage import Screening
from sobol_core.errors import InputError
from sobol_core.loop.history import History
from sobol_core.loop.outputs import Layout
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sweep.method import Sweep


@dataclass(frozen=True)
class Usage:
    """The outputs that are named (all, for None), and those that enter the `objectives`.

    A stage that takes outputs `one_by_one` is shown the good ones of a failed run too.
    """

    names: tuple[str, ...] | None = None
    objectives: tuple[Objective, ...] = ()
    one_by_one: bool = False

    def outputs(self, layout: Layout) -> frozenset[str]:
        """Whole outputs, also where one step is named. Some may be lacking from `layout`."""
        if self.names is None:
            return frozenset(layout.names)
        names = [*self.names, *(n for each in self.objectives for n in _entering(each, layout))]
        return frozenset(n if n in layout.slices else _without_step(n) for n in names)

    def succeeded(self, layout: Layout, outputs: Floats) -> Booleans:
        used = self.outputs(layout)
        columns = layout.select(name for name in layout.names if name in used)[1]
        return np.asarray(np.isfinite(outputs)[:, columns].all(axis=1))

    def shown(self, history: History) -> History:
        """Runs with NaN for each bad output, as a method wants them: failed runs wholly NaN.

        A run that succeeded keeps its NaN in outputs that are not used.
        """
        layout = history.layout
        if self.one_by_one or not any(block.is_partial for block in history.blocks):
            return history

        def blanked(outputs: Floats) -> Floats:
            return np.where(self.succeeded(layout, outputs)[:, None], outputs, np.nan)

        return history.mapped(self.outputs(layout), layout, blanked)


def joint_usage(usages: Iterable[Usage]) -> Usage:
    names: list[str] = []
    objectives: list[Objective] = []
    for usage in usages:
        if usage.names is None:
            return Usage()
        names += usage.names
        objectives += usage.objectives
    return Usage(tuple(names), tuple(objectives))


def calibration_usage(settings: CalibrationSettings, objective: Objective) -> Usage:
    """Alternation's `update` function is handed every output."""
    return Usage() if settings.alternation else Usage((), (objective,))


def method_usage(method: object) -> Usage:
    if isinstance(method, Sweep):
        return Usage(method.settings.outputs, one_by_one=True)
    if isinstance(method, SensitivityMethod):
        return Usage(method.settings.outputs)
    if isinstance(method, Screening):
        settings, objective = method.screen.settings, method.screen.objective
        unnamed = method.settings.outputs is None and not settings.alternation
        if settings.screen_on == "objective" or unnamed:
            return Usage((), (objective,))
        return method_usage(method.method)
    if isinstance(method, Optimiser):
        ego = method.estimate(History()).ego
        return calibration_usage(ego.settings, ego.objective)
    return Usage()


def _entering(objective: Objective, layout: Layout) -> list[str]:
    if not isinstance(objective, Fit):
        return [objective.name]
    with suppress(InputError):  # A misfit is reported by the stage, once the layout is settled.
        return list(objective.weighted_columns(layout))
    settings = objective.table.settings
    if settings.columns:
        return list(settings.columns)
    observed = [name for name in settings.values or () if name != settings.step]
    folded = {name.strip().casefold() for name in observed}
    return [name for name in layout.names if name.strip().casefold() in folded] or observed


def _without_step(name: str) -> str:
    output, _, step = name.removesuffix("]").rpartition("[")
    return output if output and step.isdigit() and name.endswith("]") else name
