"""Telling from its values whether a table is a Saltelli design in SALib's order."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sobol_core.arrays import Booleans, Floats

# With fewer, A and B cannot be compared as samples.
_FEWEST_BASE_POINTS = 4
# The chance that a true design is turned down because A and B seem to differ in distribution.
_FALSE_ALARM_RATE = 1e-4
# Halfway between the rank correlations of independent ends and of one-at-a-time steps.
_MOST_CORRELATION = 0.5
# Base points. More would only slow the tests down.
_MOST_TESTED = 5000


@dataclass(frozen=True)
class SaltelliDesign:
    """Each base point has the rows A, AB_1 .. AB_F, then BA_1 .. BA_F if `mirrored`, then B.

    `factors` holds the columns that each AB takes from B.
    """

    factors: tuple[frozenset[int], ...]
    mirrored: bool

    @property
    def slots(self) -> int:
        return 2 + len(self.factors) * (1 + self.mirrored)

    def stacked(self, rows: Floats) -> Floats:
        """(base points, slots, columns), without the rows of an unfinished last base point."""
        return _stacked(rows, self.slots)


def recognise(points: Floats) -> SaltelliDesign | None:
    """The design, if every value of every row is what it prescribes."""
    if np.isnan(points).any():
        return None
    for slots in range(4, min(2 * points.shape[1] + 2, len(points) // _FEWEST_BASE_POINTS) + 1):
        start = points[:slots]
        if not ((start == start[0]) | (start == start[-1])).all():
            continue
        rows = _stacked(points, slots)
        from_a, from_b = ((rows[:, 1:-1] == rows[:, [end]]).all(axis=0) for end in (0, -1))
        design = _design_of(from_b) if (from_a != from_b).all() else None
        if design and _are_two_samples(rows[:_MOST_TESTED, 0], rows[:_MOST_TESTED, -1]):
            return design
    return None


def _stacked(rows: Floats, slots: int) -> Floats:
    return rows[: len(rows) - len(rows) % slots].reshape(-1, slots, rows.shape[1])


def _design_of(from_b: Booleans) -> SaltelliDesign | None:
    half = len(from_b) // 2
    mirrored = half > 1 and np.array_equal(from_b[:half], ~from_b[half:])
    hybrids = from_b[:half] if mirrored else from_b
    if not ((hybrids.sum(axis=0) == 1).all() and hybrids.any(axis=1).all()):
        return None
    return SaltelliDesign(tuple(frozenset(np.flatnonzero(h).tolist()) for h in hybrids), mirrored)


def _are_two_samples(a: Floats, b: Floats) -> bool:
    """Grids and one-at-a-time steps can have the same pattern, but not with independent ends.

    A short Sobol' sequence has a few correlated columns, so the median column is judged.
    """
    if (np.ptp(a, axis=0) == 0).any() or (np.ptp(b, axis=0) == 0).any():
        return False
    correlations = stats.pearsonr(stats.rankdata(a, axis=0), stats.rankdata(b, axis=0)).statistic
    chances = stats.ks_2samp(a, b, method="asymp").pvalue
    return bool(
        np.median(np.abs(correlations)) < _MOST_CORRELATION
        and chances.min() > _FALSE_ALARM_RATE / a.shape[1]
    )
