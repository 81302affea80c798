"""Names, numbers and lists as a reader wants them."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from sobol_core.loop.outputs import split_step
from sobol_core.series.axis import Axis

ABSENT = "\N{EN DASH}"
# Significant digits, unless small differences call for more.
_DIGITS = 4
# As many as a double is sure to hold.
_MOST_DIGITS = 15
# Of a list of values, as many as fit in a table's cell.
_MOST_VALUES = 12
# Unicode sets these two aside for a program's own use. They enclose an input's name.
_OPEN = "\ufdd0"
_CLOSE = "\ufdd1"


class Finding(NamedTuple):
    """A paragraph of the answer in words."""

    topic: str
    text: str

    @property
    def plain(self) -> str:
        return self.text.replace(_OPEN, "").replace(_CLOSE, "")

    @property
    def html(self) -> str:
        return escape(self.text).replace(_OPEN, "<b>").replace(_CLOSE, "</b>")


def named(name: str) -> str:
    """An input's name, to stand out in a finding where it could pass for a word."""
    return f"{_OPEN}{name}{_CLOSE}"


def names(items: Sequence[str], most: int = 6) -> str:
    return listed([named(item) for item in items], most)


def number(value: object, spread: float | None = None) -> str:
    """Four significant digits, or as many more as show differences the size of `spread`."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ABSENT
    if not isinstance(value, float):
        return str(value)
    digits = _DIGITS
    if spread and value and math.isfinite(ratio := abs(value / spread)):
        digits = min(max(digits, math.ceil(math.log10(ratio)) + 2), _MOST_DIGITS)
    if 1e4 <= abs(value) < 1e7 and digits <= len(f"{abs(value):.0f}"):
        return f"{value:.0f}"
    return f"{value:z.{digits}g}"


def share(value: float) -> str:
    """An index as a percentage. An estimate may stray outside 0 to 1, but a share cannot."""
    value = min(max(value, 0.0), 1.0)
    if value < 0.001:
        return "under 0.1%"
    return f"{value:.1%}" if value < 0.0995 or 0.995 <= value < 0.9995 else f"{value:.0%}"


def half_width(value: float) -> str:
    return f"±{value:.2g}" if value >= 0.0001 else "under ±0.0001"


def interval_name(confidence: float) -> str:
    return f"{100 * confidence:g}% interval"


def assignments(values: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {exact(value)}" for key, value in values.items())


def exact(value: object) -> str:
    """A value as the user gave it."""
    if isinstance(value, list):
        rest = ", ..." if len(value) > _MOST_VALUES else ""
        return f"[{', '.join(map(exact, value[:_MOST_VALUES]))}{rest}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def listed(items: Sequence[str], most: int = 6) -> str:
    """`a, b and c`, or `a, b, ... and 12 more`."""
    if len(items) > most + 1:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def agreeing(items: Sequence[str], singular: str, plural: str, most: int = 6) -> str:
    """The list as the subject of a verb."""
    return f"{listed(items, most)} {singular if len(items) == 1 else plural}"


def stretch_label(first: int, last: int, axis: Axis | None) -> str:
    """Some steps of a series: `steps 3 to 9`, `time 0.5 to 2`, or `2024-03-01 14:30`."""
    steps = list(dict.fromkeys((first, last)))
    if axis is None:
        return f"{'step' if first == last else 'steps'} {' to '.join(map(str, steps))}"
    places = " to ".join(axis.label(axis.places[step]) for step in steps)
    return f"{axis.name} {places}".strip() if axis.kind == "numbers" else places


def column_label(column: str, axes: Mapping[str, Axis]) -> str:
    """`flow[17]` is `flow at time 0.5`, if the series has an axis."""
    output, step = split_step(column)
    if step is None or output not in axes:
        return column
    return f"{output} at {stretch_label(step, step, axes[output])}"
