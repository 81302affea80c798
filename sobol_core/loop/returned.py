"""What a vectorized model returned, read output by output, so that a bad one spoils no other."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.loop.outputs import DEFAULT_OUTPUT
from sobol_core.series.axis import Axis, Series


@dataclass(frozen=True)
class Returned:
    """`outputs` has an entry for each point: an (n,) or (n, steps) array, or uneven series.

    An output that is `unreadable`, for the reason given, is NaN. `scalars` are the outputs that
    came as one number, which every point then has. `axes` has each point's axis, for the outputs
    of which some point gave one.
    """

    outputs: dict[str, Floats | list[Floats]] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    scalars: dict[str, float] = field(default_factory=dict)
    axes: dict[str, list[Axis | None]] = field(default_factory=dict)

    def series(self, name: str, row: int) -> Series | None:
        """None if that point gave the output no axis."""
        axis = self.axes[name][row] if name in self.axes else None
        return None if axis is None else Series(axis, self.outputs[name][row])

    def is_on_axis(self, name: str) -> bool:
        """Not if a point's series has no axis, yet lines up with others step by step."""
        lengths: dict[bool, set[int]] = {True: set(), False: set()}
        for axis, row in zip(self.axes.get(name, ()), self.outputs[name], strict=False):
            lengths[axis is None].add(np.size(row))
        return name in self.axes and lengths[True].isdisjoint(lengths[False])

    def length(self, name: str) -> int | None:
        """The commonest length of a series; None for a number."""
        values = self.outputs[name]
        if isinstance(values, list):
            votes = Counter(len(row) for row in values if np.isfinite(row).all())
            return max(votes, key=lambda length: (votes[length], length), default=1)
        return values.shape[1] if values.ndim == 2 else None

    def table(self, name: str, length: int | None) -> Floats:
        """(n, length), with NaN for a point that has another number of values."""
        values, width = self.outputs[name], length or 1
        if isinstance(values, list):
            blank = np.full(width, np.nan)
            return np.array([row if len(row) == width else blank for row in values])
        table = values.reshape(len(values), -1)
        return table if table.shape[1] == width else np.full((len(values), width), np.nan)


def read_returned(returned: Any, runs: int) -> Returned:
    """Raises `InputError` only if no output can be read."""
    if hasattr(returned, "columns") and returned.columns.dtype.kind not in "fmM":
        returned = {name: returned[name] for name in returned.columns}
    named = returned if isinstance(returned, Mapping) else {DEFAULT_OUTPUT: returned}
    if not named:
        raise InputError("the model returned an empty mapping; return at least one output.")
    read = Returned()
    for key, values in named.items():
        name = str(key)
        try:
            values, axes = _split_axes(name, values)
            part = _uneven_series(name, values, runs) or _real_numbers(name, values)
            if isinstance(part, np.ndarray):
                if part.ndim == 0 and (runs == 1 or len(named) > 1):
                    read.scalars[name] = float(part)
                    part = np.full(runs, part)
                _check_shape(name, part, runs)
                if part.shape[1:] == (1,) and not isinstance(returned, Mapping):
                    part = part[:, 0]
            if any(axes):
                read.axes[name] = axes
        except InputError as error:
            read.unreadable[name], part = error.problem, np.full(runs, np.nan)
        read.outputs[name] = part
    if len(read.unreadable) == len(read.outputs):
        raise InputError(next(iter(read.unreadable.values())))
    return read


def scalar_warning(name: str) -> str:
    return (
        f"The vectorized model returns one number for output {name!r}, which every point of the "
        "call is given. That is right only for a constant; otherwise return one for each point."
    )


def varying_scalar(name: str, values: Sequence[float]) -> str:
    return (
        f"output {name!r} is one number for all points of a call, but was {values[0]!r} in one "
        f"call and {values[1]!r} in another, so results would depend on the batch size. Return "
        "one value for each point; a sum or a mean may lack its axis."
    )


def _split_axes(name: str, values: Any) -> tuple[Any, list[Axis | None]]:
    """The bare values, and each point's axis: a table's columns, or the index of its series."""
    try:
        if hasattr(values, "columns"):
            return values, [_index_axis(values.columns)] * len(values)
        if not _is_listed(values):
            return values, []
        axes = [v.axis if isinstance(v, Series) else _own_axis(v) for v in values]
    except InputError as error:
        raise InputError(f"output {name!r}: {error.problem}") from None
    return [v.values if isinstance(v, Series) else v for v in values] if any(axes) else values, axes


def _own_axis(value: Any) -> Axis | None:
    is_pandas_series = hasattr(value, "iloc") and value.ndim == 1
    return _index_axis(value.index) if is_pandas_series else None


def _index_axis(index: Any) -> Axis | None:
    from sobol_core.series.reading import index_axis  # Only a model that uses pandas loads it.

    return index_axis(index)


def _is_listed(values: Any) -> bool:
    return isinstance(values, list | tuple) or (
        getattr(values, "dtype", None) == np.dtype(object) and np.ndim(values) == 1
    )


def _check_shape(name: str, part: Floats, runs: int) -> None:
    if part.ndim not in (1, 2) or len(part) != runs or part.size == 0:
        raise InputError(
            f"output {name!r} has shape {part.shape} for {runs} point(s); "
            "return one number or one 1-D series for each point."
        )


def _uneven_series(name: str, values: Any, runs: int) -> list[Floats]:
    """A series for each point, if they come one by one and do not make a table."""
    if not _is_listed(values) or len(values) != runs:
        return []
    if not any(hasattr(v, "__len__") for v in values):
        return []
    rows = [np.atleast_1d(_real_numbers(name, np.nan if v is None else v)) for v in values]
    if any(row.ndim > 1 for row in rows):
        return []
    rows = [row if row.size else np.full(1, np.nan) for row in rows]
    is_table = isinstance(values, list | tuple) and {np.shape(v) for v in values} == {rows[0].shape}
    return [] if is_table else rows


def _real_numbers(name: str, values: Any) -> Floats:
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
        if values is not None and np.asarray(array).dtype.kind in "biufO":
            return np.asarray(array, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"output {name!r} is {values!r:.60}; return real numbers.")
