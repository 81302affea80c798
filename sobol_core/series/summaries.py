"""Numbers that sum up a series, and serve as outputs of their own."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sobol_core.errors import InputError, suggest
from sobol_core.series.axis import Series

_CALL = re.compile(r"\s*(\w+)\s*\(\s*(.+?)\s*\)\s*", re.DOTALL)


def _time_of_peak(series: Series) -> float:
    """Among dates, in seconds from the first: a date is no number to fit or to average."""
    axis = series.axis
    return axis.places[series.values.argmax()] - (0 if axis.kind == "numbers" else axis.span[0])


def _integral(series: Series) -> float:
    rising = series.axis.rising
    return float(np.trapezoid(series.values[rising], series.axis.places[rising]))


def _mean(series: Series) -> float:
    """Over the axis, so that it does not lean to where a solver takes small steps."""
    low, high = series.axis.span
    return _integral(series) / (high - low) if high > low else series.values.mean()


_FUNCTIONS: dict[str, Callable[[Series], float]] = {
    "peak": lambda series: series.values.max(),
    "time_of_peak": _time_of_peak,
    "mean": _mean,
    "integral": _integral,
    "last": lambda series: series.values[-1],
}


class Summary(NamedTuple):
    """The output `name` is that `function` of the series `source`."""

    name: str
    function: str
    source: str

    def of(self, series: Series | None) -> float:
        """NaN for a run that did not give the series in full."""
        if series is None or not np.isfinite(series.values).all():
            return np.nan
        return float(_FUNCTIONS[self.function](series))


def parse_summaries(table: Mapping[str, str]) -> tuple[Summary, ...]:
    """From a table such as `{"peak_flow": "peak(flow)"}`."""
    summaries = []
    for name, text in table.items():
        if not isinstance(text, str) or not (call := _CALL.fullmatch(text)):
            raise InputError(
                f'write a function of a series, as in "peak(flow)", not {text!r}.', name
            )
        if call[1] not in _FUNCTIONS:
            raise InputError(f"unknown summary {call[1]!r}. {suggest(call[1], _FUNCTIONS)}", name)
        summaries.append(Summary(name, call[1], call[2]))
    return tuple(summaries)
