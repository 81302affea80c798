"""How a model's named numbers and series lie in the columns of one array."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest
from sobol_core.series.axis import Axis

DEFAULT_OUTPUT = "y"  # The name of a model's only output, if it gives none.
AGGREGATE = "*"  # The name under which indices of all outputs together are listed.
# The length in a layout of a series whose runs each have their own axis. Until it is put on a
# common one, it has a single column, which only shows whether a run gave it well.
ON_AXIS = 0
_STEP = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)


def split_step(column: str) -> tuple[str, int | None]:
    """`flow[3]` is ("flow", 3), and `mass` is ("mass", None)."""
    found = _STEP.fullmatch(column)
    return (found[1], int(found[2])) if found else (column, None)


@dataclass(frozen=True)
class Layout:
    """Each output's name and length, in column order. The length of a number is None.

    `axes` has the common axis of each series that was put on one.
    """

    lengths: tuple[tuple[str, int | None], ...] = ()
    axes: tuple[tuple[str, Axis], ...] = ()

    @cached_property
    def slices(self) -> dict[str, slice]:
        slices, start = {}, 0
        for name, length in self.lengths:
            slices[name] = slice(start, start + (length or 1))
            start = slices[name].stop
        return slices

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Column labels: `mass` for a number; `flow[0]`, `flow[1]`, ... for a series."""
        return tuple(
            name if length is None else f"{name}[{step}]"
            for name, length in self.lengths
            for step in range(length or 1)
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.slices)

    @property
    def width(self) -> int:
        return sum(length or 1 for _, length in self.lengths)

    def axis(self, output: str) -> Axis | None:
        return dict(self.axes).get(output)

    def quoted(self, column: str) -> str:
        """For a message. A step comes with its place on the axis: `'flow[17]' (at 0.5)`."""
        output, step = split_step(column)
        if step is None or (axis := self.axis(output)) is None:
            return repr(column)
        return f"{column!r} (at {axis.label(axis.places[step])})"

    def select(self, names: Iterable[str]) -> tuple["Layout", list[int]]:
        """The layout of the named outputs (or single steps), and their columns in this one."""
        lengths, chosen = dict(self.lengths), []
        columns: list[int] = []
        for name in dict.fromkeys(names):
            if name in lengths:
                columns.extend(range(self.slices[name].start, self.slices[name].stop))
            elif name in self.columns:
                columns.append(self.columns.index(name))
            else:
                raise InputError(f"the model has no output {name!r}. {suggest(name, lengths)}")
            chosen.append((name, lengths.get(name)))
        whole = {name for name, _ in chosen}
        return Layout(tuple(chosen), tuple(a for a in self.axes if a[0] in whole)), columns

    def split(self, outputs: Floats) -> dict[str, Floats]:
        """One row, or an (n, m) array, as a mapping of output name to its part."""
        return {
            name: outputs[..., self.slices[name] if length else self.slices[name].start]
            for name, length in self.lengths
        }
