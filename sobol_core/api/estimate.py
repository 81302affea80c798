"""Sobol' indices of a vectorized function."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sobol_core.api.keywords import Keywords, lists_keywords, method_keywords
from sobol_core.api.result import SensitivityResult
from sobol_core.errors import InputError
from sobol_core.failures.giving_up import GIVE_UP_AFTER
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model, check_seed
from sobol_core.loop.history import History
from sobol_core.results.sensitivity import ConvergencePoint, SensitivitySummary
from sobol_core.sensitivity.registry import METHODS, build_method, parse_settings
from sobol_core.sensitivity.settings import SensitivitySettings


@lists_keywords(
    Keywords("Keywords of every method", SensitivitySettings), *method_keywords(METHODS)
)
def estimate(
    model: Model,
    inputs: Mapping[str, Any],
    *,
    seed: int = 0,
    groups: Iterable[Mapping[str, object]] = (),
    derived: Mapping[str, str] | None = None,
    levels: Sequence[Mapping[str, Any]] = (),
    summaries: Mapping[str, str] | None = None,
    give_up_after: int = GIVE_UP_AFTER,
    **settings: Any,
) -> SensitivityResult:
    """Run `model` until its indices are as precise as asked, or the budget is spent.

    `model` gets a mapping of input name to column, and returns a column or a mapping of output
    name to column or (n, steps) array; NaN marks a failed run. `inputs` maps each name to
    `(low, high)`, a frozen `scipy.stats` distribution, a study file's table or a constant.

    A series has an axis if it comes as a DataFrame whose columns are numbers or dates, or as a list
    with a pandas Series for each point. `summaries` makes outputs of series, as in
    `{"peak_flow": "peak(flow)"}`.

    `seed` fixes every random choice. `groups` holds the tables of a study's `[[groups]]`. `levels`
    lists cheaper versions of the model, best first, as `{"model": function, "cost": share of a
    run}`. If most runs fail, `ModelError` is raised, though not for that before `give_up_after`
    runs. `derived` maps further names to formulas, as in `{"C": "ratio * C0"}`; the model gets them
    like inputs. Other keywords are the keys of `[sensitivity]`.
    """
    space = InputSpace.parse(inputs, groups, derived)
    for level in levels:
        if not isinstance(level, Mapping) or set(level) != {"model", "cost"} or level["cost"] <= 0:
            raise InputError('give each as {"model": function, "cost": 0.1}.', "levels")
    costs = [1.0, *(level["cost"] for level in levels)]
    method = build_method(parse_settings(settings), space, check_seed(seed), costs)
    models = [model, *(level["model"] for level in levels)]
    driver = MemoryDriver(models, space, give_up_after, summaries)
    convergence = []

    def record(history: History) -> None:
        convergence.append(ConvergencePoint.of(method.estimate(history), driver.runs))

    history, stop = driver.run(method, on_step=record)
    summary = SensitivitySummary.of(method.settings, method.estimate(history), driver.runs, stop)
    summary = summary.warned(*history.warnings, *driver.warnings)
    if levels and method.settings.method != "cokriging":
        summary = summary.warned(
            '`levels` was not used: only method="cokriging" runs cheaper levels, and the method '
            f"is {method.settings.method!r}."
        )
    return SensitivityResult(summary, convergence, (method, history))
