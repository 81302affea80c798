"""From what a user writes for an input to its distribution, or to a constant."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pydantic import JsonValue
from scipy import stats

from sobol_core.arrays import plain
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.families import FAMILIES

Constant = bool | int | float | str
_SPELLINGS = {"truncatednormal": "truncnormal", "gaussian": "normal", "int": "integer"}
_SCIPY_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


def parse_input(given: Any) -> Distribution | Constant:
    """Read a constant, `(low, high)`, a list of labels, a SciPy distribution or a table."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, Mapping):
        return _from_table(dict(given))
    if isinstance(given, _SCIPY_FAMILIES) and not given.shapes:
        given = given()
    if isinstance(getattr(given, "dist", None), _SCIPY_FAMILIES):
        names = [*_shape_names(given.dist), "loc", "scale"]
        parameters = dict(zip(names, given.args, strict=False)) | given.kwds
        return _checked(given, {"dist": f"scipy.{given.dist.name}", **plain(parameters)})
    if isinstance(given, list | tuple | np.ndarray):
        items = list(given)
        if items and all(isinstance(item, str) for item in items):
            return _categorical(items)
        if len(items) == 2:
            return _from_table({"low": items[0], "high": items[1]})
        raise InputError('give [low, high], or { dist = "categorical", values = [...] }.')
    return _constant(given)


def former_value(given: Any) -> Constant | None:
    """The value that an input `was`, in the runs that were made before the study had it."""
    if not isinstance(given, Mapping) or "was" not in given:
        return None
    if not isinstance(given["was"], str | Real | np.bool_) or plain(given["was"]) is None:
        raise InputError("give the one number or label that the stored runs had.", "was")
    return plain(given["was"])


def _constant(given: Any) -> Constant:
    if not isinstance(given, str | Real | np.bool_) or plain(given) is None:
        raise InputError(
            f"{given!r:.60} is no distribution and no constant; give a number, (low, high), "
            "a frozen scipy.stats distribution, or a table such as { low = 0, high = 1 }."
        )
    return plain(given)


def _from_table(table: dict[str, Any]) -> Distribution | Constant:
    implied = "constant" if "value" in table else "categorical" if "values" in table else "uniform"
    name = str(table.pop("dist", implied)).strip()
    nominal = table.pop("nominal", None)
    table.pop("was", None)
    family = re.sub(r"[-_ ]", "", name.lower())
    family = _SPELLINGS.get(family, family)
    if family == "constant":
        return _build(name, [lambda value: _constant(value)], table)
    if family == "categorical":
        distribution = _build(name, [_categorical], table)
    else:
        forms = [*FAMILIES.get(family, ()), *_scipy_form(name.removeprefix("scipy."))]
        if not forms:
            nearest = suggest(name, [*FAMILIES, "categorical", "constant"])
            problem = f"{name!r} is no distribution of ours or of scipy.stats. {nearest}"
            raise InputError(problem, "dist")
        numbers = {key: _number(key, value) for key, value in table.items()}
        distribution = _checked(_build(name, forms, numbers), {"dist": family, **plain(numbers)})
    if nominal is None:
        return distribution
    with located("nominal"):
        value, (low, high) = distribution.encode(nominal), distribution.support
        if not low <= value <= high:
            raise InputError(f"{value:g} is outside the input's range, {low:g} to {high:g}.")
    return replace(distribution, nominal=value)


def _number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise InputError(f"give a number, without quotes, not {value!r}.", key)
    return float(value)


def _build(name: str, forms: list[Callable[..., Any]], table: dict[str, Any]) -> Any:
    """Call the form that the table's keys fit, or say what is wrong with the nearest."""
    form = max(forms, key=lambda form: len(table.keys() & inspect.signature(form).parameters))
    parameters = inspect.signature(form).parameters
    usage = f"A {name} input takes " + "; or ".join(
        ", ".join(inspect.signature(option).parameters) for option in forms
    )
    for key in table:
        if key not in parameters:
            nearest = suggest(key, [*parameters, "dist", "nominal", "was"])
            raise InputError(f"unknown key. {nearest} {usage}.", key)
    for key, parameter in parameters.items():
        if key not in table and parameter.default is parameter.empty:
            raise InputError(f"this key is required. {usage}.", key)
    return form(**table)


def _shape_names(family: Any) -> list[str]:
    return re.findall(r"\w+", family.shapes or "")


def _scipy_form(name: str) -> list[Callable[..., Any]]:
    family = getattr(stats, name, None)
    if not isinstance(family, _SCIPY_FAMILIES):
        return []

    def freeze(**parameters: float) -> Any:
        return family(**parameters)

    keyword = inspect.Parameter.KEYWORD_ONLY
    optional = ["loc"] if isinstance(family, stats.rv_discrete) else ["loc", "scale"]
    freeze.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(key, keyword) for key in _shape_names(family)]
        + [inspect.Parameter(key, keyword, default=None) for key in optional]
    )
    return [freeze]


@np.errstate(all="ignore")
def _checked(frozen: Any, spec: dict[str, JsonValue]) -> Distribution:
    median = frozen.median()
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(
            f"the parameters {spec} define no distribution of one number; check their ranges."
        )
    distribution = Distribution(frozen, spec, float(median))
    # A discrete distribution's far quantiles are found by counting, so they are not checked.
    if distribution.is_discrete:
        if median % 1 or np.any(getattr(frozen.dist, "xk", np.zeros(1)) % 1):
            raise InputError(
                'a discrete distribution must take whole values; use dist = "categorical".'
            )
    elif not np.isfinite(distribution.ppf(np.array([0.0, 1.0]))).all():
        raise InputError(f"the distribution {spec} has values too large for a number; narrow it.")
    return distribution


def _categorical(values: Any, weights: Any = None) -> Distribution:
    if not isinstance(values, list | tuple) or len(values) < 2:
        raise InputError('list two values or more, such as ["steel", "oak"].', "values")
    with located("values"):
        labels = tuple(_constant(value) for value in values)
    if len(set(labels)) < len(labels):
        raise InputError("a value is listed twice; use weights to make one likelier.", "values")
    weights = [1.0] * len(labels) if weights is None else weights
    if not isinstance(weights, list | tuple) or len(weights) != len(labels):
        raise InputError(f"list one weight for each of the {len(labels)} values.", "weights")
    shares = np.array([_number("weights", weight) for weight in weights])
    if not (np.isfinite(shares) & (shares > 0)).all():
        raise InputError("every weight must be above 0; leave out a value instead.", "weights")
    frozen = stats.rv_discrete(values=(np.arange(len(labels)), shares / shares.sum()))()
    spec = plain({"dist": "categorical", "values": labels, "weights": shares})
    return Distribution(frozen, spec, float(np.argmax(shares)), labels)
