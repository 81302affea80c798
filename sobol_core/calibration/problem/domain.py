"""Where the optimiser searches: the calibrated inputs, in the coordinates of its kriging."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.fractions import sums_to_one
from sobol_core.inputs.parsing import Constant
from sobol_core.inputs.space import InputSpace

# A distribution without a bound is searched up to this probability from that end.
_TAIL = 1e-3
_LOGARITHMIC = ("loguniform", "reciprocal", "lognorm")
# An integer with more values than this is climbed like a real number, then rounded.
_FEW_LEVELS = 30
# Scoring every point of a finite domain this small costs about as much as sampling it.
_LARGEST_GRID = 2048

# The lower and upper corners (d,) of a part of the unit cube.
Box = tuple[Floats, Floats]


def box_around(centre: Floats, reach: Floats) -> Box:
    return np.maximum(centre - reach, 0), np.minimum(centre + reach, 1)


class Interval:
    """A real or whole number, mapped to [0, 1]; by its logarithm if log-uniform or lognormal.

    It has `levels` values from `low` to `high`: infinitely many if it is real.
    """

    def __init__(self, distribution: Distribution, *starts: float) -> None:
        support, tails = distribution.support, distribution.ppf(np.array([_TAIL, 1 - _TAIL]))
        ends = np.where(np.isfinite(support), support, tails)
        logarithmic = distribution.family in _LOGARITHMIC and ends[0] >= 0
        if logarithmic and ends[0] == 0:
            ends[0] = tails[0]
        self.low, self.high = float(min(ends[0], *starts)), float(max(ends[1], *starts))
        self.logarithmic, self.whole = logarithmic and self.low > 0, distribution.is_discrete
        self.levels = self.high - self.low + 1 if self.whole else math.inf
        # A distribution may list its values, and leave holes between them.
        self._listed = getattr(distribution.frozen.dist, "xk", None)
        self._origin, end = self._warped(np.array([self.low, self.high]))
        self._length = end - self._origin or 1.0

    def encode(self, values: Floats) -> Floats:
        return (self._warped(values) - self._origin) / self._length

    def decode(self, coordinates: Floats) -> Floats:
        values = self._origin + self._length * coordinates
        values = np.exp(values) if self.logarithmic else values
        values = np.where(coordinates >= 1, self.high, np.where(coordinates <= 0, self.low, values))
        if self._listed is not None:
            values = self._listed[np.abs(values[:, None] - self._listed).argmin(axis=1)]
        # Adding 0 turns the -0 of rounding into 0, which is the same run.
        return np.clip(np.round(values) + 0.0 if self.whole else values, self.low, self.high)

    def spread(self, unit: Floats) -> Floats:
        """Coordinates that cover the axis evenly, from uniform numbers."""
        if not self.whole:
            return unit
        return self.encode(np.minimum(self.low + np.floor(unit * self.levels), self.high))

    def _warped(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 1e-300)) if self.logarithmic else values


class Labels:
    """A categorical input. Labels that are all numbers are ordered; others are all equally far."""

    def __init__(self, labels: Sequence[Constant]) -> None:
        self.levels, self.low, self.high = len(labels), 0, len(labels) - 1
        self.ordered = all(type(label) in (int, float) for label in labels)
        self._positions = np.argsort(labels) if self.ordered else np.arange(len(labels))

    def encode(self, values: Floats) -> Floats:
        return np.argsort(self._positions)[values.astype(int)] / (self.levels - 1)

    def decode(self, coordinates: Floats) -> Floats:
        ranks = np.round(np.clip(coordinates, 0, 1) * (self.levels - 1)).astype(int)
        return self._positions[ranks].astype(float)

    def spread(self, unit: Floats) -> Floats:
        return np.minimum(np.floor(unit * self.levels), self.levels - 1) / (self.levels - 1)


def starting_point(space: InputSpace, guess: Mapping[str, object]) -> Floats:
    """The nominal point, overridden by the user's guess."""
    point = space.nominal
    for name, value in guess.items():
        with located(f"start.{name}"):
            if name not in space.names:
                raise InputError(f"this is no varying input. {suggest(name, space.names)}")
            column = space.names.index(name)
            point[column] = space.distributions[column].encode(value)
            low, high = space.distributions[column].support
            if not low <= point[column] <= high:
                raise InputError(f"{value:g} is outside the input's range, {low:g} to {high:g}.")
    for factor in space.factors:
        if factor.kind == "ordered" and (np.diff(point[list(factor.columns)]) < 0).any():
            raise InputError(
                f"the starting values of the ordered group {factor.name!r} must ascend; "
                "give one for each member.",
                "start",
            )
    for columns, fractions in space.fractions:
        is_unnamed = np.array([space.names[column] not in guess for column in columns])
        point[columns] = fractions.nearest(point[None, columns], is_unnamed)[0]
        if not sums_to_one(point[columns]):
            listed = ", ".join(space.names[column] for column in columns)
            raise InputError(f"make the starting values of {listed} sum to 1.", "start")
    return point


def _axis(distribution: Distribution, *starts: float) -> Interval | Labels:
    labels = distribution.labels
    return Interval(distribution, *starts) if labels is None else Labels(labels)


class Domain:
    """The unit cube of the d calibrated `columns`. Every other input keeps its value in `start`.

    Points (n, inputs) are whole and physical; coordinates (n, d) lie in the cube. Along its axes,
    `unordered` lists the categories without an order, `smooth` marks those that can be climbed,
    `ascending` lists the members of each ordered group, and `fractions` those that sum to 1.
    """

    def __init__(self, space: InputSpace, columns: Sequence[int], start: Floats) -> None:
        self.space, self.columns, self.start = space, list(columns), start
        self.names = [space.names[column] for column in columns]
        self.fixed = [column for column in range(space.dimension) if column not in columns]
        self.dimension = len(self.columns)
        self.box: Box = (np.zeros(self.dimension), np.ones(self.dimension))
        self.axes = [_axis(space.distributions[column], start[column]) for column in columns]
        self.unordered = [
            i for i, axis in enumerate(self.axes) if isinstance(axis, Labels) and not axis.ordered
        ]
        self.smooth: Booleans = np.array(
            [isinstance(axis, Interval) and axis.levels > _FEW_LEVELS for axis in self.axes]
        )
        self.ascending = [
            [self.columns.index(column) for column in factor.columns]
            for factor in space.factors
            if factor.kind == "ordered" and factor.columns[0] in columns
        ]
        self.fractions = [
            ([self.columns.index(column) for column in own], fractions)
            for own, fractions in space.fractions
            if own[0] in columns
        ]
        # Sorting a group's coordinates must sort its values, so its members share one axis.
        for members in self.ascending:
            starts = start[self.columns][members]
            shared = _axis(space.distributions[columns[members[0]]], *starts)
            for member in members:
                self.axes[member] = shared

    def encode(self, points: Floats) -> Floats:
        return np.column_stack(
            [axis.encode(points[:, c]) for c, axis in zip(self.columns, self.axes, strict=True)]
        )

    def decode(self, coordinates: Floats) -> Floats:
        """Whole points of the input space, with ordered groups ascending and fractions closed."""
        points = np.tile(self.start, (len(coordinates), 1))
        for i, (column, axis) in enumerate(zip(self.columns, self.axes, strict=True)):
            points[:, column] = axis.decode(coordinates[:, i])
        for members in self.ascending:
            columns = [self.columns[member] for member in members]
            points[:, columns] = np.sort(points[:, columns], axis=1)
        for members, fractions in self.fractions:
            columns = [self.columns[member] for member in members]
            points[:, columns] = fractions.nearest(points[:, columns])
        return points

    def closed(self, coordinates: Floats) -> Floats:
        """With only its fractions snapped."""
        closed = coordinates.copy()
        for members, fractions in self.fractions:
            values = fractions.nearest(fractions.low + fractions.widths * coordinates[:, members])
            closed[:, members] = (values - fractions.low) / fractions.widths
        return closed

    def slopes_before_closing(self, coordinates: Floats, slopes: Floats) -> Floats:
        """The chain rule through `closed`, for `slopes` at its result.

        What one fraction gains, the others lose, but for those that closing pushed onto a bound.
        """
        closed, slopes = self.closed(coordinates), slopes.copy()
        for members, fractions in self.fractions:
            before, after = coordinates[:, members], closed[:, members]
            shift = np.sign((after - before) @ fractions.widths)[:, None]
            is_free = ~(((after <= 0) & (shift < 0)) | ((after >= 1) & (shift > 0)))
            normal, own = is_free * fractions.widths, is_free * slopes[:, members]
            length = np.maximum((normal**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
            slopes[:, members] = own - normal * (own * normal).sum(axis=1, keepdims=True) / length
        return slopes

    def snap(self, coordinates: Floats) -> Floats:
        """The nearest coordinates that stand for a point that can be run."""
        is_box = not (self.ascending or self.fractions)
        if is_box and all(math.isinf(axis.levels) for axis in self.axes):
            return np.clip(coordinates, 0, 1)
        return self.encode(self.decode(coordinates))

    def spread(self, unit: Floats) -> Floats:
        return self.snap(np.column_stack([a.spread(unit[:, i]) for i, a in enumerate(self.axes)]))

    @cached_property
    def grid(self) -> Floats | None:
        """Every point of a small finite domain."""
        if math.prod(axis.levels for axis in self.axes) > _LARGEST_GRID:
            return None
        levels = [np.linspace(0, 1, int(axis.levels)) for axis in self.axes]
        return np.unique(self.snap(np.array(list(product(*levels)))), axis=0)

    def contains(self, points: Floats) -> Booleans:
        inside = np.ones(len(points), dtype=bool)
        for column, axis in zip(self.columns, self.axes, strict=True):
            values = points[:, column]
            inside &= (axis.low <= values) & (values <= axis.high)
            if math.isfinite(axis.levels):
                inside &= values % 1 == 0
        for members in self.ascending:
            inside &= (np.diff(points[:, self.columns][:, members], axis=1) >= 0).all(axis=1)
        for members, fractions in self.fractions:
            inside &= fractions.contains(points[:, self.columns][:, members])
        return inside
