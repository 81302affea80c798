"""The usage of methods that do not state their own."""

from sobol_core.calibration.plan import Optimiser
from sobol_core.calibration.problem.usage import calibration_usage, objective_usage
from sobol_core.calibration.screening.stage import Screening
from sobol_core.loop.history import History
from sobol_core.loop.usage import Usage
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sweep.method import Sweep


def method_usage(method: object) -> Usage:
    if usage := getattr(method, "usage", None):
        return usage
    if isinstance(method, Sweep):
        return Usage(method.settings.outputs, one_by_one=True)
    if isinstance(method, SensitivityMethod):
        return Usage(method.settings.outputs)
    if isinstance(method, Screening):
        settings, objective = method.screen.settings, method.screen.objective
        unnamed = method.settings.outputs is None and not settings.alternation
        if settings.screen_on == "objective" or unnamed:
            return objective_usage(objective)
        return method_usage(method.method)
    if isinstance(method, Optimiser):
        ego = method.estimate(History()).ego
        return calibration_usage(ego.settings, ego.objective)
    return Usage()
