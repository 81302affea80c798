"""The times of observations, and their places on the axis of a model's series."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.problem.settings import ObservationSettings
from sobol_core.errors import InputError, located
from sobol_core.series.axis import KIND_WORDS, AxisKind, place_label
from sobol_core.series.reading import Places, has_elapsed_times, read_places, seconds_of

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d))?")


class ObservedTimes:
    """The `axis` columns of a table of observations: numbers or dates, in any order."""

    def __init__(self, settings: ObservationSettings, columns: Sequence[Sequence[object]]) -> None:
        self.settings = settings
        self._zone = _zone(settings.timezone, "timezone")
        self._model_zone = _zone(settings.model_timezone, "model_timezone")
        with located("axis"):
            self.places = self._zoned(read_places(columns, settings.date_format))
        is_scaled = self.places.kind == "numbers" and settings.unit not in (None, "seconds")
        if is_scaled and has_elapsed_times(columns[0]):
            raise InputError('times such as 1:30 are taken in seconds; write "seconds".', "unit")
        with located("origin"):
            self._origin = None if settings.origin is None else self._read([settings.origin])
            if self._origin and self._origin.kind == "numbers":
                raise InputError('give a date, as in "2024-03-01 00:00".')
        with located("window"):
            self.in_window = self._in_window()

    def on(self, kind: AxisKind, output: str) -> Floats:
        """Each row's place on an axis of this kind. Raises `InputError` rather than guess."""
        if (kind == "numbers") == (self.places.kind == "numbers"):
            return self._on_model_clock(self.places, kind, output)
        if self._origin is None or self.settings.unit is None:
            raise InputError(
                f"the observations are at {KIND_WORDS[self.places.kind]}, and the axis of "
                f"{output!r} holds {KIND_WORDS[kind]}. Say what date 0 stands for, and in what "
                'the numbers count, as in origin = "2024-03-01 00:00" and unit = "hours".',
                "origin",
            )
        unit, origin = _SECONDS[self.settings.unit], self._origin
        if kind == "numbers":
            if origin.kind == "dates" and self._model_zone:
                # Elapsed time takes no notice of clocks that change on the way.
                origin = _in_utc(origin, self._model_zone)
            return (self._on_model_clock(self.places, origin.kind, output) - origin.values) / unit
        origin = self._zoned(origin)
        dates = Places(origin.values + unit * self.places.values, origin.kind)
        return self._on_model_clock(dates, kind, output)

    def _on_model_clock(self, places: Places, kind: AxisKind, output: str) -> Floats:
        if places.kind == "utc" and kind == "dates":
            if self._model_zone is None:
                raise InputError(
                    f"the observations have a time zone, and the dates of {output!r} have none. "
                    'Name the zone of the model\'s clock, as in "UTC", "+01:00" or "Europe/Paris".',
                    "model_timezone",
                )
            dates = _as_dates(places.values).tz_localize("UTC").tz_convert(self._model_zone)
            return seconds_of(dates.tz_localize(None))
        if places.kind == "dates" and (kind == "utc" or self._model_zone):
            raise InputError(
                f"the dates of {output!r} have a time zone, and those of the observations have "
                'none. Name the zone of their clock, as in "UTC", "+01:00" or "Europe/Paris".',
                "timezone",
            )
        return places.values

    def _read(self, given: Sequence[object]) -> Places:
        """The study's own dates may be written as the table's are."""
        with suppress(InputError):
            return read_places([given], self.settings.date_format)
        return read_places([given])

    def _zoned(self, places: Places) -> Places:
        return _in_utc(places, self._zone) if self._zone and places.kind == "dates" else places

    def _in_window(self) -> Booleans:
        values, kind = self.places
        if self.settings.window is None:
            return np.ones(len(values), dtype=bool)
        window = self._zoned(self._read(self.settings.window))
        if window.kind != kind:
            raise InputError(
                f"the observations are at {KIND_WORDS[kind]}; give two of those, not "
                f"{KIND_WORDS[window.kind]}."
            )
        return ~((values < window.values.min()) | (values > window.values.max()))


def _zone(name: str | None, key: str) -> tzinfo | None:
    if name is None:
        return None
    try:
        if offset := _OFFSET.fullmatch(name):
            shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(shift if offset[1] == "+" else -shift)
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'{name!r} is no time zone; write one as "UTC", "+01:00" or "Europe/Paris".', key
        ) from None


def _as_dates(seconds: Floats) -> pd.DatetimeIndex:
    return pd.to_datetime(np.round(seconds * 1e6), unit="us")


def _in_utc(places: Places, zone: tzinfo) -> Places:
    """An hour that the clock repeats is told from its twin by the order of the rows, if it can."""
    dates = _as_dates(places.values)
    zoned = dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := zoned.isna() & ~dates.isna()).any():
        try:
            zoned = dates.tz_localize(zone, ambiguous="infer")
        except Exception:  # Which error depends on the version of pandas.
            raise InputError(
                f"in {zone}, {place_label(places.values[unclear.argmax()], 'dates')} comes twice "
                "or never, as the clocks change. If this clock keeps standard time all year, give "
                'its zone as an offset such as "+01:00"; otherwise remove the row.'
            ) from None
    return Places(seconds_of(zoned), "utc")
