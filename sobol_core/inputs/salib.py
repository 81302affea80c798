"""SALib's problem dicts, as this project's inputs and groups."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sobol_core.errors import InputError, located, suggest

# Each one's name here, and what its "bounds" mean, in order. A trailing `loc` may be left out.
SALIB_DISTRIBUTIONS = {
    "unif": ("uniform", ("low", "high")),
    "logunif": ("loguniform", ("low", "high")),
    "norm": ("normal", ("mean", "sd")),
    "lognorm": ("lognormal", ("log_mean", "log_sd")),
    "truncnorm": ("truncnormal", ("low", "high", "mean", "sd")),
    "triang": ("triangular", ("low", "high", "peak")),
    "weibull": ("weibull", ("shape", "scale", "loc")),
}


# The keys of one input's table and of one group's, as a study would give them.
InputTable = dict[str, str | float]
GroupTable = dict[str, str | list[str]]


def is_problem(inputs: Mapping[str, Any]) -> bool:
    """Whether this is a problem dict, rather than inputs that happen to have such names."""
    bounds = inputs.get("bounds")
    return "names" in inputs and _is_list(bounds) and any(map(_is_list, inputs["bounds"]))


def from_problem(problem: Mapping[str, Any]) -> tuple[dict[str, InputTable], list[GroupTable]]:
    """The `[inputs]` and `[[groups]]` tables that a problem dict describes."""
    if not _is_list(problem["names"]):
        raise InputError("give a list of the inputs' names.", "names")
    names = [str(name) for name in problem["names"]]
    if problem.get("num_vars", len(names)) != len(names):
        raise InputError(f"must equal the number of names, {len(names)}.", "num_vars")
    columns = [_column(problem.get(key), key, len(names)) for key in ("bounds", "dists", "groups")]
    inputs: dict[str, InputTable] = {}
    members: dict[str, list[str]] = {}
    for name, bounds, distribution, label in zip(names, *columns, strict=True):
        if name in inputs:
            raise InputError(f"{name!r} is listed twice; give each input its own name.", "names")
        with located(name):
            inputs[name] = _table("unif" if distribution is None else distribution, bounds)
        if label not in (None, "", "NA"):
            members.setdefault(str(label), []).append(name)
    groups = {label: group for label, group in members.items() if group != [label]}
    return inputs, [{"name": label, "inputs": group} for label, group in groups.items()]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _column(values: Any, key: str, count: int) -> list[Any]:
    if values is None:
        return [None] * count
    if not _is_list(values) or len(values) != count:
        raise InputError(f"list one entry for each of the {count} names.", key)
    return list(values)


def _table(distribution: Any, numbers: Any) -> InputTable:
    if not isinstance(distribution, str) or distribution not in SALIB_DISTRIBUTIONS:
        nearest = suggest(distribution, SALIB_DISTRIBUTIONS)
        raise InputError(f"{distribution!r} is none of SALib's distributions. {nearest}")
    family, keys = SALIB_DISTRIBUTIONS[distribution]
    counted = _is_list(numbers) and len(set(keys) - {"loc"}) <= len(numbers) <= len(keys)
    if not counted or not all(isinstance(number, Real) for number in numbers):
        raise InputError(f"the bounds of a {distribution} input are the numbers {', '.join(keys)}.")
    table = dict(zip(keys, map(float, numbers), strict=False))
    if distribution == "triang":
        peak = table.pop("peak")
        if not 0 <= peak <= 1:
            raise InputError(f"give the peak as a fraction of the width, 0 to 1, not {peak:g}.")
        table["mode"] = min(table["low"] + peak * (table["high"] - table["low"]), table["high"])
    return {"dist": family, **table}
