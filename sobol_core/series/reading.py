"""From the cells of a table, or the index of a pandas object, to places on an axis."""

import re
from collections.abc import Sequence
from datetime import date, time, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.series.axis import Axis, AxisKind
from sobol_core.series.dates import has_zone, is_date, parse_dates, refuse_hidden_years

# How spreadsheets, R, pandas and people write an empty cell.
GAPS = ("", "na", "n/a", "nan", "nat", "<na>", "none", "null", "-")
_ELAPSED = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_MICROSECONDS = 1e6  # In a second.


class Places(NamedTuple):
    """In any order, with NaN for an empty cell."""

    values: Floats
    kind: AxisKind


def read_places(columns: Sequence[Sequence[object]], date_format: str | None = None) -> Places:
    """One place a row. Several columns, such as a date and a time, are joined by a space.

    A cell holds a number, a date, or an elapsed time such as `1:30`, which is taken in seconds.
    """
    rows = [_joined(cells) for cells in zip(*columns, strict=True)]
    filled = [row for row, text in enumerate(rows) if text]
    texts, values = [rows[row] for row in filled], np.full(len(rows), np.nan)
    if not texts:
        raise InputError("the axis holds no number or date.")
    if not date_format and not is_date(texts[0]):
        values[filled] = [_number(rows[row], row) for row in filled]
        return Places(values, "numbers")
    for row in () if date_format else filled:
        if not is_date(rows[row]):
            raise InputError(f"{rows[row]!r:.60} in data row {row + 1} is no date, unlike others.")
    if not date_format:
        refuse_hidden_years(texts)
    zoned = [has_zone(text) or "%z" in (date_format or "").lower() for text in texts]
    if any(zoned) and not all(zoned):
        raise InputError(
            f"{texts[zoned.index(True)]!r} has a time zone and {texts[zoned.index(False)]!r} has "
            "none; give every date its zone, or no date."
        )
    values[filled] = seconds_of(parse_dates(texts, date_format))
    return Places(values, "utc" if zoned[0] else "dates")


def has_elapsed_times(cells: Sequence[object]) -> bool:
    return any(_ELAPSED.fullmatch(_text(cell)) or isinstance(cell, timedelta) for cell in cells)


def read_axis(
    columns: Sequence[Sequence[object]], name: str, date_format: str | None = None
) -> Axis:
    """The axis of a solver's output, whose rows must all be filled, and in order."""
    return Axis.of(*read_places(columns, date_format), name)


def index_axis(index: pd.Index) -> Axis | None:
    """None for an index that only counts or labels its rows."""
    name = "" if index.name is None else str(index.name)
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step, name) == (0, 1, "")
    if is_default or len(index) < 2:
        return None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    if not isinstance(index, pd.DatetimeIndex) and index.dtype.kind not in "iufm":
        return None
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return None
    if isinstance(index, pd.DatetimeIndex):
        return Axis.of(seconds_of(index), "utc" if index.tz else "dates", name)
    places = index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index
    return Axis.of(np.asarray(places, dtype=float), "numbers", name)


def seconds_of(dates: pd.DatetimeIndex) -> Floats:
    """Since 1970; in UTC, if the dates have a zone."""
    return np.where(dates.isna(), np.nan, dates.as_unit("us").asi8 / _MICROSECONDS)


def _joined(cells: Sequence[object]) -> str:
    """Empty if any of the cells is."""
    texts = list(map(_text, cells))
    if any(text.casefold() in GAPS for text in texts):
        return ""
    if len(texts) > 1 and is_date(texts[0]):
        # A spreadsheet holds a date as its midnight.
        texts[0] = re.sub(r"[T ]00:00:00$", "", texts[0])
    return " ".join(texts)


def _text(cell: object) -> str:
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, date | time):
        return cell.isoformat()
    return repr(cell.total_seconds()) if isinstance(cell, timedelta) else str(cell).strip()


def _number(text: str, row: int) -> float:
    if elapsed := _ELAPSED.fullmatch(text):
        return 3600 * int(elapsed[1]) + 60 * int(elapsed[2]) + float(elapsed[3] or 0)
    try:
        if np.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(
        f"{text!r:.60} in data row {row + 1} is no number or date; correct it, or give a "
        'date_format such as "%d/%m/%Y %H:%M".'
    )
