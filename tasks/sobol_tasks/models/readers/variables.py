"""An output in a variable of a NumPy, NetCDF or HDF5 file."""

import re
from pathlib import Path

from sobol_tasks.models.readers.axes import AxisSource

Subscript = tuple[int | slice, ...]
_VARIABLE = re.compile(r"(?P<name>[^\[\]]*)(?:\[(?P<subscript>[^\[\]]+)\])?")


def read_variable(variable: str, axis: AxisSource | None, path: Path) -> object:
    from sobol_tasks.files.arrays import open_arrays  # Most readers need no NumPy.

    with open_arrays(path) as arrays:
        values = arrays.numbers(*parse_variable(variable))
        if not axis:
            return values.tolist() if values.size > 1 else values.item()
        columns = [arrays.places(*parse_variable(str(name))) for name in axis.names]
        return axis.series(columns, values.tolist())


def parse_variable(text: str) -> tuple[str, Subscript]:
    """`head[:, 3]` as its name and its subscript."""
    try:
        if parts := _VARIABLE.fullmatch(text.strip()):
            entries = parts["subscript"].split(",") if parts["subscript"] else []
            return parts["name"].strip(), tuple(map(_entry, entries))
    except (ValueError, TypeError):
        pass
    raise ValueError(f"{text!r} is no variable; write a name, or one such as 'head[:, 3]'")


def _entry(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    return slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))
