"""Dates as people and solvers write them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sobol_core.errors import InputError

_ZONE = r"(?:Z|UTC|[-+]\d\d:?\d\d)"
_CLOCK = rf"(?:[T ,]+\d{{1,2}}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M)? ?{_ZONE}?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLEAR_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH}(?: \d\d?,? |-\d\d?-)\d{{4}})" + _CLOCK,
    re.IGNORECASE,
)
_YEAR_LAST_DATE = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d{{4}}|\d\d){_CLOCK}", re.IGNORECASE)
_SHORT_DATE = re.compile(r"(\d\d)[-/.]\d\d?[-/.](\d\d)(?!\d)")
_ENDS_IN_ZONE = re.compile(rf":\d\d(?:\.\d+)? ?(?:[AP]M)? ?{_ZONE}$", re.IGNORECASE)
# Loggers and hydraulic codes write the midnight that ends a day so.
_END_OF_DAY = re.compile(r"(?<=[T ])24(?=:00(?::00)?(?![:\d]))")


def is_date(text: str) -> bool:
    return bool(_CLEAR_DATE.fullmatch(text) or _YEAR_LAST_DATE.fullmatch(text))


def has_zone(text: str) -> bool:
    return _ENDS_IN_ZONE.search(text) is not None


def refuse_hidden_years(texts: Sequence[str]) -> None:
    """A year of two digits is taken to come last, but days change more often than years do."""
    found = [match for text in texts if (match := _SHORT_DATE.match(text))]
    firsts, lasts = ({int(match[part]) for match in found} for part in (1, 2))
    if len(lasts) > len(firsts) and min(lasts) >= 1 and max(lasts) <= 31:
        raise InputError(
            f"{found[0].string!r} may have the year first or last; write dates as 2024-01-31, or "
            'give a date_format such as "%y-%m-%d %H:%M".'
        )


def parse_dates(texts: Sequence[str], date_format: str | None = None) -> pd.DatetimeIndex:
    """Dates without a zone; one that states its zone is given in UTC.

    `date_format` has the codes of `strptime`. Without it, every text must pass `is_date`, and
    together they must show whether the day or the month comes first.
    """
    written = [_END_OF_DAY.sub("00", text) for text in texts]
    dates = _by_format(written, date_format) if date_format else _as_written(written)
    days_later = pd.to_timedelta([int(a != b) for a, b in zip(texts, written, strict=True)], "D")
    return (dates.tz_convert(None) + days_later).as_unit("us")


def _by_format(texts: Sequence[str], date_format: str) -> pd.DatetimeIndex:
    # `strptime` takes both slips without a word: it drops the PM, or puts every date in January.
    if "%p" in date_format and "%H" in date_format:
        raise InputError(f"in the date_format {date_format!r}, write the hour before %p as %I.")
    if "%M" in date_format and "%d" in date_format and not re.search("%[mbB]", date_format):
        raise InputError(f"in the date_format {date_format!r}, %M is the minute; the month is %m.")
    try:
        dates = pd.to_datetime(texts, format=date_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"{date_format!r} is no format of dates: {error}.") from None
    if dates.hasnans:
        raise InputError(
            f"{texts[dates.isna().argmax()]!r} does not fit the date_format {date_format!r}; "
            'write it in the codes of strptime, as in "%d/%m/%Y %H:%M".'
        )
    return dates


def _as_written(texts: Sequence[str]) -> pd.DatetimeIndex:
    day_first = _is_day_first(texts)
    # One format for the whole column is a hundred times quicker than a look at each cell.
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        is_year_last = _YEAR_LAST_DATE.fullmatch(texts[0]) is not None
        common = guess_datetime_format(texts[0], dayfirst=day_first and is_year_last)
        if common and (not is_year_last or common.startswith("%d" if day_first else "%m")):
            return pd.to_datetime(texts, format=common, utc=True)
    return pd.DatetimeIndex([_one_date(text, day_first) for text in texts])


def _one_date(text: str, day_first: bool) -> pd.Timestamp:
    day_first = day_first and _YEAR_LAST_DATE.fullmatch(text) is not None
    try:
        return pd.to_datetime(text, format="mixed", dayfirst=day_first, utc=True)
    except ValueError:
        raise InputError(f"{text!r} is no date of the calendar.") from None


def _is_day_first(texts: Sequence[str]) -> bool:
    matches = [match for text in texts if (match := _YEAR_LAST_DATE.fullmatch(text))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in matches)
    month_first = any(int(match[3]) > 12 for match in matches)
    doubtful = next((match[0] for match in matches if int(match[1]) != int(match[3])), None)
    if doubtful and day_first == month_first:
        raise InputError(
            f"{doubtful!r} may have the day or the month first; write dates as 2024-01-31, or "
            'for an axis give a date_format such as "%d/%m/%Y %H:%M".'
        )
    return day_first
