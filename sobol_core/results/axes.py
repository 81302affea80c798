"""The axis of a series, as results hold it."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from sobol_core.loop.outputs import Layout
from sobol_core.results.stage import Record
from sobol_core.series.axis import Axis, AxisKind, as_date


class AxisRecord(Record):
    """`values[k]` is the place of step k: a number, or a date in ISO 8601."""

    name: str
    kind: AxisKind
    values: tuple[float, ...] | tuple[str, ...]

    @classmethod
    def of(cls, axis: Axis) -> "AxisRecord":
        values = axis.places.tolist()
        if axis.kind != "numbers":
            values = [as_date(place).isoformat() + "Z" * (axis.kind == "utc") for place in values]
        return cls(name=axis.name, kind=axis.kind, values=tuple(values))

    @property
    def axis(self) -> Axis:
        places = [
            datetime.fromisoformat(value).replace(tzinfo=UTC).timestamp()
            if isinstance(value, str)
            else value
            for value in self.values
        ]
        return Axis.of(np.array(places), self.kind, self.name)


def axis_records(layout: Layout) -> dict[str, AxisRecord] | None:
    """By output; None if no series has an axis."""
    return {output: AxisRecord.of(axis) for output, axis in layout.axes} or None


def recorded_axes(records: Mapping[str, AxisRecord] | None) -> dict[str, Axis]:
    """The inverse of `axis_records`."""
    return {output: record.axis for output, record in (records or {}).items()}
