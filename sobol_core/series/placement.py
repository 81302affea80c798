"""Choosing the one axis on which an analysis compares the series of all its runs."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.series.axis import Axis, Series

# How many runs gave an output along each axis.
RunAxes = Counter[Axis]

# Fine enough to draw a smooth curve, and few enough to analyse at every step.
REGULAR_STEPS = 201
# A run whose span is under this share of the usual one has broken off. It would cut the common
# span down to almost nothing, so it is left out instead.
_BROKEN_OFF = 0.1
# The user hears of a common span that is under this share of the usual one.
_NOTABLY_SHORT = 0.9
# Steps that all runs share serve as the axis if they are this share of each run's own.
_ENOUGH_SHARED = 0.5
# Axes that differ by less than this share of their span differ by rounding.
_ROUNDING = 1e-6
# One or two runs may end early by chance. If this many all do, the fault is in what was asked.
_FEWEST_TO_REFUSE = 4


class Placement(NamedTuple):
    """Where a series is compared. Without an `axis`, its `steps` values are taken as they are."""

    axis: Axis | None
    steps: int
    warnings: tuple[str, ...] = ()

    def values(self, series: Series) -> Floats | float:
        """NaN for a run that does not fit, as nothing is extrapolated."""
        if self.axis is None:
            return series.values if len(series.values) == self.steps else np.nan
        values = series.at(self.axis)
        return values if np.isfinite(values).all() else np.nan


def common_placement(output: str, axes: RunAxes, needed: Axis | None = None) -> Placement:
    """The runs' own steps if they share them, or else regular ones over the span that all cover.

    That span includes `needed`, so the runs that do not reach it are left out.
    """
    kind = axes.most_common(1)[0][0].kind
    whole = [a for a in axes if a.kind == kind and (needed is None or _reaches(a, needed))]
    whole = whole or [axis for axis in axes if axis.kind == kind]
    lengths = [np.ptp(axis.span) for axis in whole]
    usual = float(np.median(np.repeat(lengths, [axes[axis] for axis in whole])))
    kept = [a for a, length in zip(whole, lengths, strict=True) if length >= _BROKEN_OFF * usual]
    if all(_are_alike(kept[0], axis) for axis in kept[1:]):
        return Placement(kept[0], len(kept[0]), _left_out(output, axes, kept[0]))
    low, high = max(axis.span[0] for axis in kept), min(axis.span[1] for axis in kept)
    if high <= low:
        return placement_by_step(output, axes, "No stretch of the axis is common to them.")
    places = _shared_places(kept, low, high)
    places = np.linspace(low, high, REGULAR_STEPS) if places is None else places
    common = Axis.of(places, kind, kept[0].name)
    warnings = _left_out(output, axes, common)
    if high - low < _NOTABLY_SHORT * usual:
        warnings += (
            f"The runs cover different stretches of {output!r}. It is analysed from "
            f"{common.span_label}, which they all cover, and which is {(high - low) / usual:.0%} "
            "of a usual run's span. Choose another with the stage's `axis`.",
        )
    return Placement(common, len(common), warnings)


def placement_by_step(output: str, axes: RunAxes, reason: str) -> Placement:
    """At the commonest length. `reason` says why the axes are not heeded, if they differ."""
    first = next(iter(axes))
    if all(_are_alike(first, axis) for axis in axes):
        return Placement(first, len(first))
    votes: Counter[int] = Counter()
    for axis, runs in axes.items():
        votes[len(axis)] += runs
    steps = max(votes, key=lambda length: (votes[length], length))
    warning = f"The runs give {output!r} on different axes, yet are compared step by step. {reason}"
    if others := axes.total() - votes[steps]:
        warning += f" The {others:,} that do not have {steps:,} steps count as failed."
    return Placement(None, steps, (warning,))


def exact_placement(output: str, axes: RunAxes, wanted: Axis, advice: str) -> Placement:
    """Raises `InputError`, which ends in `advice`, if several runs all fall short of `wanted`."""
    refuse_unreached(output, axes, wanted, advice)
    return Placement(wanted, len(wanted), _left_out(output, axes, wanted, advice))


def refuse_unreached(output: str, axes: RunAxes, wanted: Axis, advice: str) -> None:
    if axes.total() >= _FEWEST_TO_REFUSE and not any(_reaches(axis, wanted) for axis in axes):
        widest = max(axes, key=lambda axis: np.ptp(axis.span))
        raise InputError(
            f"{output!r} is needed from {wanted.span_label}, but no run covers that; the longest "
            f"goes from {widest.span_label}. Nothing is extrapolated. {advice}"
        )


def _left_out(output: str, axes: RunAxes, common: Axis, advice: str = "") -> tuple[str, ...]:
    short = [axis for axis in axes if not _reaches(axis, common)]
    if not short:
        return ()
    return (
        f"In {sum(axes[axis] for axis in short):,} of {axes.total():,} runs, {output!r} does not "
        f"cover {common.span_label}; one goes from {short[0].span_label}. Nothing is "
        f"extrapolated, so they count as failed. {advice}".strip(),
    )


def _reaches(axis: Axis, wanted: Axis) -> bool:
    return axis.kind == wanted.kind and bool(axis.covers(np.array(wanted.span)).all())


def _are_alike(one: Axis, other: Axis) -> bool:
    if one == other:
        return True
    if (len(one), one.kind) != (len(other), other.kind):
        return False
    return bool(np.abs(one.places - other.places).max() <= _ROUNDING * np.ptp(one.span))


def _shared_places(axes: Sequence[Axis], low: float, high: float) -> Floats | None:
    """As when runs write at fixed intervals and end at different times."""
    shared, most = axes[0].places, 0
    for axis in axes:
        own = axis.places[(axis.places >= low) & (axis.places <= high)]
        shared, most = np.intersect1d(shared, own), max(most, len(own))
        if len(shared) < max(_ENOUGH_SHARED * most, 3):  # The two ends alone show nothing.
            return None
    return shared
