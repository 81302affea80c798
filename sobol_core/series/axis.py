"""An axis of numbers or dates, and one run's series along it."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.errors import InputError

# `dates` are readings of a clock in no stated zone, and `utc` are dates whose zone is known. Both
# are held as seconds since 1970.
AxisKind = Literal["numbers", "dates", "utc"]
KIND_WORDS = {"numbers": "numbers", "dates": "dates", "utc": "dates with a time zone"}
# With its axis, such a series takes 16 MB a run, and the driver holds every run in memory.
MAX_STEPS = 1_000_000
# A solver prints its last time to some six digits, so an end that is missed by less than this
# share of both itself and the span counts as reached. The span alone would pass whole decades at
# the low end of a logarithmic axis.
_END_ROUNDING = 1e-5
# What arithmetic leaves of an end at 0, as a share of the span.
_ZERO_ROUNDING = 1e-12
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Axis:
    """Places in rising or falling order; one may repeat, as at a solver's event.

    `data` holds them as doubles, so that equal axes compare and hash as such.
    """

    data: bytes
    kind: AxisKind = "numbers"
    name: str = ""

    @classmethod
    def of(cls, places: Floats, kind: AxisKind = "numbers", name: str = "") -> "Axis":
        """Raises `InputError` for places that make no axis."""
        places = np.asarray(places, dtype=float)
        if len(places) > MAX_STEPS:
            raise InputError(
                f"it has {len(places):,} steps, and the limit is {MAX_STEPS:,}; have the solver "
                "write less often."
            )
        if (gaps := ~np.isfinite(places)).any():
            raise InputError(f"its axis has no value at step {gaps.argmax()}.")
        axis, changes = cls(places.tobytes(), kind, name), np.diff(places)
        if (changes > 0).any() and (changes < 0).any():
            turn = max((changes > 0).argmax(), (changes < 0).argmax())
            raise InputError(
                f"its axis turns back from {axis.label(places[turn])} to "
                f"{axis.label(places[turn + 1])} at step {turn + 1}; it must only rise or fall."
            )
        return axis

    def __len__(self) -> int:
        return len(self.data) // np.dtype(float).itemsize

    def __repr__(self) -> str:
        return f"Axis({self.name!r}, {len(self)} steps from {self.span_label})"

    @property
    def places(self) -> Floats:
        return np.frombuffer(self.data)

    @property
    def span(self) -> tuple[float, float]:
        low, high = sorted(self.places[[0, -1]].tolist())
        return low, high

    @property
    def span_label(self) -> str:
        return " to ".join(map(self.label, self.span))

    @property
    def rising(self) -> slice:
        """The slice that puts its steps in rising order."""
        return slice(None, None, 1 if self.places[0] <= self.places[-1] else -1)

    def label(self, place: float) -> str:
        return place_label(place, self.kind)

    def covers(self, places: Floats) -> Booleans:
        low, high = self.span
        ends = np.clip(places, low, high)
        # A solver's first output may come a tiny step after 0.
        scale = np.where(places == 0, high - low, np.minimum(high - low, np.abs(ends)))
        return np.abs(places - ends) <= _END_ROUNDING * scale + _ZERO_ROUNDING * (high - low)

    def nearest(self, places: Floats) -> Integers:
        """The step that is nearest to each place."""
        steps = np.arange(len(self))[self.rising]
        return np.rint(np.interp(places, self.places[self.rising], steps)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Series:
    """One run's `values`, one for each step of its `axis`."""

    axis: Axis
    values: Floats

    def __post_init__(self) -> None:
        if np.shape(self.values) != (len(self.axis),):
            raise InputError(
                f"it has {np.size(self.values):,} values for {len(self.axis):,} steps of its axis."
            )

    def at(self, axis: Axis) -> Floats:
        """By linear interpolation; NaN where its own axis does not reach."""
        own, rising = self.axis, self.axis.rising
        if axis.kind != own.kind:
            return np.full(len(axis), np.nan)
        if axis.data == own.data:
            return self.values
        inside = np.interp(axis.places, own.places[rising], self.values[rising])
        return np.where(own.covers(axis.places), inside, np.nan)


def as_date(place: float) -> datetime:
    """Without a zone. Doubles hold today's dates to about a microsecond, so those are rounded."""
    return _EPOCH + timedelta(seconds=round(place, 5))


def place_label(place: float, kind: AxisKind) -> str:
    """For a reader: `0.25`, `2024-03-01` or `2024-03-01 14:30 UTC`."""
    if kind == "numbers":
        return f"{place:.6g}"
    text = as_date(place).isoformat(" ", "seconds").removesuffix(":00").removesuffix(" 00:00")
    return f"{text} UTC" if kind == "utc" else text
