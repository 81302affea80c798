"""Shares that sum to 1, each within its range: a slice through a box."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate

from sobol_core.arrays import Booleans, Floats
from sobol_core.inputs.distributions import Distribution

# Beyond this, the tail of the distribution of a sum underflows.
MOST_FRACTIONS = 50
# Distribution functions are tabulated at this many places, which leaves errors of about 1e-7.
_GRID = 4097
# A sum this near to 1 is 1, up to rounding.
_ROUNDING = 1e-12
# The same for shares that were printed with four digits or so.
_PRINTED = 1e-3
# Each halves the bracket, so these reach the last place of a double.
_BISECTIONS = 70


@dataclass(frozen=True, eq=False)
class Fractions:
    """The uniform distribution on {x: low <= x <= high, sum x = 1}, for k members.

    Members are drawn in turn, each from its distribution given those before it (Rosenblatt, 1952).
    With r left to share, the density of the next one's share y is that of the sum of the later
    ones at r - y. The last takes the rest, so k - 1 numbers make a point.
    """

    low: Floats
    high: Floats

    @classmethod
    def of(cls, members: Iterable[Distribution]) -> "Fractions":
        return cls(*np.array([member.support for member in members]).T)

    @property
    def widths(self) -> Floats:
        return self.high - self.low

    def from_unit(self, unit: Floats) -> Floats:
        """Independent uniforms (n, k) to shares (n, k). The last column is not used."""
        shares, left = np.empty(unit.shape), np.full(len(unit), self._total)
        for member, (grid, cdf) in enumerate(self._later_sums):
            least, most, top, bottom = self._reach(member, left)
            rest = np.interp(top - unit[:, member] * (top - bottom), cdf, grid)
            shares[:, member] = np.clip(left - rest, least, most)
            left = left - shares[:, member]
        shares[:, -1] = left
        values = self.high - shares if self._is_mirrored else self.low + shares
        return np.clip(values, self.low, self.high)

    def to_unit(self, values: Floats) -> Floats:
        """The inverse, with 0.5 in the last column."""
        shares = self.high - values if self._is_mirrored else values - self.low
        unit, left = np.full(values.shape, 0.5), np.full(len(values), self._total)
        for member, (grid, cdf) in enumerate(self._later_sums):
            _, _, top, bottom = self._reach(member, left)
            left = left - shares[:, member]
            spans = top > bottom
            unit[spans, member] = (top - np.interp(left, grid, cdf))[spans] / (top - bottom)[spans]
        return np.clip(unit, 0, 1)

    def contains(self, values: Floats) -> Booleans:
        return np.asarray(np.abs(values.sum(axis=1) - 1) <= _PRINTED)

    def nearest(self, values: Floats, movable: Booleans | bool = True) -> Floats:
        """The nearest shares that sum to 1, with distances measured in each member's range.

        They are `values` + t widths^2, cut off at the bounds, for one t in each row.
        """
        pull = self.widths**2 * movable
        values = np.clip(values, self.low, self.high)

        def moved(t: Floats) -> Floats:
            return np.clip(values + t[:, None] * pull, self.low, self.high)

        below, above = np.outer([-1, 1], np.full(len(values), 1 / self.widths.min()))
        for _ in range(_BISECTIONS):
            middle = (below + above) / 2
            is_short = moved(middle).sum(axis=1) < 1
            below, above = np.where(is_short, middle, below), np.where(is_short, above, middle)
        # A point that is already there stays the same run, to the last bit.
        return np.where(sums_to_one(values)[:, None], values, moved(above))

    @cached_property
    def _is_mirrored(self) -> bool:
        """Shares are counted from the nearer bounds, as the upper tail of a sum is lost in 1."""
        return bool(self.high.sum() - 1 < 1 - self.low.sum())

    @cached_property
    def _total(self) -> float:
        return float(min(self.high.sum() - 1, 1 - self.low.sum()))

    @cached_property
    def _later_sums(self) -> list[tuple[Floats, Floats]]:
        """For each member but the last, the distribution function of the sum of the later ones.

        It is tabulated up to the total only, and scaled to end at 1.
        """
        widths = self.widths
        tables = [(np.array([0, widths[-1]]), np.array([0.0, 1.0]))]
        for member in range(len(widths) - 2, 0, -1):
            grid = np.linspace(0, min(self._total, widths[member:].sum()), _GRID)
            density = np.interp(grid, *tables[0]) - np.interp(grid - widths[member], *tables[0])
            cdf = integrate.cumulative_trapezoid(density, initial=0)
            tables.insert(0, (grid, cdf / cdf[-1]))
        return tables

    def _reach(self, member: int, left: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The member's least and largest share, and the later ones' distribution function there."""
        grid, cdf = self._later_sums[member]
        most = np.clip(left, 0, self.widths[member])
        least = np.clip(left - self.widths[member + 1 :].sum(), 0, most)
        return least, most, np.interp(left - least, grid, cdf), np.interp(left - most, grid, cdf)


def sums_to_one(values: Floats) -> Booleans:
    return np.asarray(np.abs(values.sum(axis=-1) - 1) <= _ROUNDING)
