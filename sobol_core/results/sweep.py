"""The `sweep` part of the results."""

from sobol_core.results.axes import AxisRecord
from sobol_core.results.stage import Number, Record, StageResult


class OutputStatistics(Record):
    """Of one column of the outputs, over the `count` runs that gave it."""

    output: str
    count: int
    mean: Number
    sd: Number
    min: Number
    q05: Number
    median: Number
    q95: Number
    max: Number


class SweepSummary(StageResult):
    """`axes` gives the places of the steps of each series that has an axis."""

    omitted_if_none = ("axes",)

    design: str
    axes: dict[str, AxisRecord] | None = None
    statistics: tuple[OutputStatistics, ...] = ()
