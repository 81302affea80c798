"""PEST's parameters as `[inputs]` and `[derived]`."""

import keyword
from collections.abc import Iterator, Mapping

from sobol_flows.study.pest import toml
from sobol_tasks.files.pest.control import Parameter

# Bounds such as 1e-10 to 1e10 only say that PEST's local search is not to be held back.
_WIDEST_RATIO = 1e9
_WIDEST_RANGE = 1e9


def is_adjustable(parameter: Parameter) -> bool:
    return parameter.low < parameter.high


def has_open_bounds(parameter: Parameter) -> bool:
    if parameter.transform == "log":
        return parameter.high > _WIDEST_RATIO * parameter.low
    return parameter.high - parameter.low > _WIDEST_RANGE * max(abs(parameter.initial), 1) / 10


def parameter_lines(parameters: Mapping[str, Parameter]) -> Iterator[str]:
    """Templates go on using PEST's names, so a scaled parameter's input needs another."""
    inputs = {name: _input_name(name, parameters) for name in parameters}
    groups: dict[str, list[str]] = {}
    derived = []
    for name, parameter in parameters.items():
        leader = parameters[parameter.parent or name]
        lines = groups.setdefault(parameter.group, [])
        if not is_adjustable(leader):
            lines.append(_constant_line(parameter))
            continue
        if leader is parameter:
            lines.append(f"{toml.key(inputs[name])} = {_distribution(parameter)}")
        if inputs[leader.name] != name:
            formula = _formula(parameter, leader, inputs[leader.name])
            derived.append(f"{toml.key(name)} = {toml.string(formula)}")
    yield "[inputs]"
    yield toml.comment(
        "`nominal` is the initial value: `sobol check` runs it, and a fit starts there."
    )
    for group, lines in groups.items():
        yield from (
            ["", f"# Group {group}", *lines] if group and lines and len(groups) > 1 else lines
        )
    if derived:
        yield from ["", "[derived]", "# What the templates get for tied and scaled parameters."]
        yield from derived


def _is_scaled(parameter: Parameter) -> bool:
    return (parameter.scale, parameter.offset) != (1, 0)


def _input_name(name: str, parameters: Mapping[str, Parameter]) -> str:
    if not _is_scaled(parameters[name]):
        return name
    name += "_unscaled"
    while name in parameters:
        name += "_"
    return name


def _distribution(parameter: Parameter) -> str:
    dist = 'dist = "loguniform", ' if parameter.transform == "log" else ""
    return (
        f"{{ {dist}low = {parameter.low}, high = {parameter.high}, nominal = {parameter.initial} }}"
    )


def _constant_line(parameter: Parameter) -> str:
    value = parameter.initial * parameter.scale + parameter.offset
    if not _is_scaled(parameter):
        return f"{toml.key(parameter.name)} = {value}"
    origin = _scaled(_short(parameter.initial), parameter)
    return f"{toml.key(parameter.name)} = {float(_short(value))}  # {origin}"


def _formula(parameter: Parameter, leader: Parameter, name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    term = name if is_plain else f"`{name}`"
    if (ratio := parameter.initial / leader.initial if parameter.parent else 1) != 1:
        term = f"{_short(ratio)} * {term}"
    return _scaled(term, parameter)


def _scaled(term: str, parameter: Parameter) -> str:
    if parameter.scale != 1:
        term += f" * {_short(parameter.scale)}"
    if parameter.offset:
        term += f" {'+' if parameter.offset > 0 else '-'} {_short(abs(parameter.offset))}"
    return term


def _short(number: float) -> str:
    """Without the noise that binary arithmetic leaves in the last digits."""
    return f"{number:.15g}"
