"""Which of a model's outputs a calibration uses."""

from contextlib import suppress
from functools import partial

from sobol_core.calibration.problem.objectives import Fit, Objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.errors import InputError
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage


def objective_usage(objective: Objective) -> Usage:
    return Usage((), (partial(_entering, objective),))


def calibration_usage(settings: CalibrationSettings, objective: Objective) -> Usage:
    """Alternation's `update` function is handed every output."""
    return Usage() if settings.alternation else objective_usage(objective)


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
