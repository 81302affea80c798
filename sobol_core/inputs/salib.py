"""SALib's problem dicts, as this project's inputs and groups."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sobol_core.errors import InputError, located, suggest

# Each distribution's name here, and what its "bounds" mean, in order. A trailing `loc` may be left out.
LAWS = {
    "unif": ("uniform", ("low", "high")),
    "logunif": ("loguniform", ("low", "high")),
    "norm": ("normal", ("mean", "sd")),
    "lognorm": ("lognormal", ("log_mean", "log_sd")),
    "truncnorm": ("truncnormal", ("low", "high", "mean", "sd")),
    "triang": ("triangular", ("low", "high", "peak")),
    "weibull": ("weibull", ("shape", "scale", "loc")),
}


def is_problem(inputs: Mapping[str, Any]) -> bool:
    """Whether this is a problem dict, rather than inputs that happen to have such names."""
    bounds = inputs.get("bounds")
    return "names" in inputs and _is_list(bounds) and any(map(_is_list, inputs["bounds"]))


def from_problem(problem: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The `[inputs]` and `[[groups]]` tables that a problem dict describes."""
    if not _is_list(problem["names"]):
        raise InputError("give a list of the inputs' names.", "names")
    names = [str(name) for name in problem["names"]]
    if problem.get("num_vars", len(names)) != len(names):
        raise InputError(f"must equal the number of names, {len(names)}.", "num_vars")
    bounds, distributions, labels = (
        _column(problem, key, names) for key in ("bounds", "dists", "groups")
    )
    inputs: dict[str, Any] = {}
    members: dict[str, list[str]] = {}
    for name, numbers, distribution, label in zip(
        names, bounds, distributions, labels, strict=True
    ):
        if name in inputs:
            raise InputError(f"{name!r} is listed twice; give each input its own name.", "names")
        with located(name):
            inputs[name] = _distribution_table(
                "unif" if distribution is None else distribution, numbers
            )
        if label not in (None, "", "NA"):
            members.setdefault(str(label), []).append(name)
    groups = [{"name": label, "inputs": group} for label, group in members.items()]
    return inputs, [group for group in groups if group["inputs"] != [group["name"]]]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _column(problem: Mapping[str, Any], key: str, names: list[str]) -> list[Any]:
    values = problem.get(key)
    if values is None:
        return [None] * len(names)
    if not _is_list(values) or len(values) != len(names):
        raise InputError(f"list one entry for each of the {len(names)} names.", key)
    return list(values)


def _distribution_table(distribution: Any, numbers: Any) -> dict[str, Any]:
    if not isinstance(distribution, str) or distribution not in LAWS:
        raise InputError(
            f"{distribution!r} is none of SALib's distributions. {suggest(distribution, LAWS)}"
        )
    family, keys = LAWS[distribution]
    sizes = (len(keys), len(keys) - (keys[-1] == "loc"))
    counted = _is_list(numbers) and len(numbers) in sizes
    if not counted or not all(isinstance(number, Real) for number in numbers):
        raise InputError(f"the bounds of a {distribution} input are the numbers {', '.join(keys)}.")
    table = dict(zip(keys, map(float, numbers), strict=False))
    if distribution == "triang":
        peak = table.pop("peak")
        if not 0 <= peak <= 1:
            raise InputError(f"give the peak as a fraction of the width, 0 to 1, not {peak:g}.")
        table["mode"] = min(table["low"] + peak * (table["high"] - table["low"]), table["high"])
    return {"dist": family, **table}
