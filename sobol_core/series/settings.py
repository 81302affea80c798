"""A stage's `axis` table, which says where series are to be compared."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located, suggest
from sobol_core.series.axis import KIND_WORDS, MAX_STEPS, Axis, AxisKind
from sobol_core.series.placement import (
    REGULAR_STEPS,
    Placement,
    RunAxes,
    common_placement,
    exact_placement,
)
from sobol_core.settings import Settings

# A number or a date, as a study file or Python gives it.
Place = float | datetime | date | str


class AxisSettings(Settings):
    """Where one series is analysed, instead of on the axis that is chosen for it."""

    start: Place | None = Field(None, description="By default, where all runs have begun.")
    stop: Place | None = Field(None, description="By default, where the first run ends.")
    points: int = Field(REGULAR_STEPS, ge=2, le=MAX_STEPS, description="Evenly spaced places.")
    at: tuple[Place, ...] | None = Field(
        None, min_length=1, description="The places themselves, instead of the keys above."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at and (self.start, self.stop, self.points) != (None, None, REGULAR_STEPS):
            raise InputError("give either this, or start, stop and points.", "at")
        return self

    def placement(self, output: str, axes: RunAxes) -> Placement:
        own = common_placement(output, axes).axis or next(iter(axes))
        if self.at:
            places = np.unique(_places(self.at, own.kind))
        else:
            low, high = (
                default if given is None else _places((given,), own.kind)[0]
                for given, default in zip((self.start, self.stop), own.span, strict=True)
            )
            if high <= low:
                ends = f"{own.label(low)} to {own.label(high)}"
                raise InputError(f"it would run from {ends}; give a start before the stop.")
            places = np.linspace(low, high, self.points)
        wanted = Axis.of(places, own.kind, own.name)
        return exact_placement(output, axes, wanted, "Ask for a shorter `axis`.")


def asked_placements(
    asked: Mapping[str, AxisSettings], axes: Mapping[str, RunAxes]
) -> dict[str, Placement]:
    placements = {}
    for output, settings in asked.items():
        with located(output):
            if output not in axes:
                hint = suggest(output, axes) if axes else "Give its reader an `axis`."
                raise InputError(f"this is no series with an axis. {hint}")
            if axes[output]:
                placements[output] = settings.placement(output, axes[output])
    return placements


def _places(given: tuple[Place, ...], kind: AxisKind) -> Floats:
    from sobol_core.series.reading import read_places  # Loads pandas.

    places = read_places([given])
    if places.kind != kind:
        raise InputError(
            f"the series' axis holds {KIND_WORDS[kind]}; give those, not {KIND_WORDS[places.kind]}."
        )
    return places.values
