"""The near-optimal set of a fit of many inputs, from its linearised residuals.

With the Jacobian J and H = J'J, the points that exceed the least sum of squares by at most R form
an ellipsoid. Input i reaches sqrt(R C_ii) from its centre, where C is the inverse of H, and the
others move along column i of C (Bates and Watts, 1988). The ellipsoid is cut to the searched ranges
one input at a time, which errs on the wide side.

A run that tests an end also corrects it. What the linear model misses there is taken to grow with
the square of the way to that run, and the other inputs make up for as much of it as they can.
Where it grows faster, as for an input that acts only above a threshold, that puts the end too near.
A run at or beyond it that is well within the cut-off shows this, and moves the end out again.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.answer.cutoff import Cutoff
from sobol_core.calibration.answer.failing_edge import edge_doubt
from sobol_core.calibration.answer.near_optimal import NearOptimalSet, is_poor
from sobol_core.calibration.answer.predicted_set import tested_ends
from sobol_core.calibration.answer.ranges import WIDE, how_to_test
from sobol_core.calibration.least_squares.evidence import Verdict, judge
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.search.posterior import TINY

# Crossing the whole domain costs this share of the rise, so that C exists where slopes are flat.
_RIDGE = 1e-3
# For the inputs that follow one to its end, crossing a range costs this share. They would else
# run far along a flat valley for next to no gain, and such a valley is seldom straight.
_DAMPING = 0.3
# Shares of the way to a bound at which a corrected end is sought: half a percent apart.
_WAYS = np.geomspace(1e-9, 1, 4000)
# What one run missed is not extrapolated beyond this many times the way to it.
_FURTHEST = 1.5
# A run that is well within the cut-off puts an end at most this many times as far out as itself.
_MOST_STRETCH = 2.0
# Each pass holds the inputs that have left their ranges, and few leave after the first ones.
_MOST_PASSES = 6
# Enough points for the report's figure. Those outside the set are drawn in by halves.
_SAMPLE, _HALVINGS = 128, 30


class _Bend(NamedTuple):
    """Of the run that is `reach` from the centre in one input, and whose residuals are off by e.

    The other inputs make up for e by the `shift`. With r at the centre, `cross` is 2 r'e and
    `left` is the part of e'e that no shift removes.
    """

    reach: float
    shift: Floats
    cross: float
    left: float

    def growth(self, moves: Floats) -> Floats:
        return np.minimum(moves / self.reach, _FURTHEST) ** 2


class LinearisedSet:
    """Around the run `best`. `tests` has the runs that were made for each (input, side).

    `good` are the real runs in the set, the best first, and `members` coordinates at its ends.
    """

    def __init__(
        self,
        misfits: Misfits,
        best: int,
        cutoff: Cutoff,
        tests: Mapping[tuple[int, int], Sequence[int]],
    ) -> None:
        self.misfits, self.cutoff, self.runs, self._tests = misfits, cutoff, misfits.runs, tests
        good = self.runs.ranked(self.runs.exact & (self.runs.losses <= cutoff.loss))
        self.good: Integers = np.array([best, *good[good != best]])
        self._origin = self.runs.coordinates[best]
        self._residuals, self._slopes = misfits.tangent(best)
        level = float(misfits.objective.to_squares(cutoff.loss))
        damping = _DAMPING * max(level - float(self._residuals @ self._residuals), TINY)
        # The best run is not the centre if regularisation or the budget has held the search back.
        self._centre = misfits.linear_bottom(best, np.sqrt(damping), self._origin)
        self._least = self._residuals + self._slopes @ (self._centre - self._origin)
        gradient, rise = self._slopes.T @ self._least, max(level - self._least @ self._least, TINY)
        is_pressed = np.where(gradient > 0, self._centre <= 0, self._centre >= 1)
        curvatures, axes = _curvatures(self._slopes, 2 * np.abs(gradient) * is_pressed, rise)
        self._variances = (1 / curvatures) @ axes**2
        self._covariance = (axes.T / (curvatures + damping)) @ axes
        # Along flat valleys the ellipsoid's own centre is further on, and a little lower.
        along = axes @ (gradient * ~is_pressed)
        self._offsets = -(along / curvatures) @ axes
        self._rise = rise + along**2 @ (1 / curvatures)
        self._bends = {end: self._bend(*end, own[-1]) for end, own in tests.items()}
        self._ends = np.empty((2, len(self._centre)))
        for side, column in np.ndindex(self._ends.shape):
            end, (run, shown) = self._end(column, side), self._shown_end(column, side, level)
            if shown > end if side else shown < end:
                end, self._bends[column, side] = shown, self._bend(column, side, run)
            self._ends[side, column] = end

    @cached_property
    def members(self) -> Floats:
        ends, good = self._ends, self.runs.coordinates[self.good]
        points = [self._along(column, end) for side in ends for column, end in enumerate(side)]
        return np.vstack([good, np.clip(points, *ends)])

    def best_at(self, column: int, value: float) -> Floats:
        """The point that is predicted to fit best with one input at `value`."""
        point = free = self._along(column, value)
        held = np.arange(len(point)) == column
        for _ in range(_MOST_PASSES):
            if not (beyond := ~held & ((point < 0) | (point > 1))).any():
                break
            held |= beyond
            among, moves = self._covariance[np.ix_(held, held)], (np.clip(point, 0, 1) - free)[held]
            point = free + self._covariance[:, held] @ np.linalg.lstsq(among, moves)[0]
        point[column] = value
        return np.clip(point, 0, 1)

    def near_optimal(
        self, settings: CalibrationSettings, rng: np.random.Generator
    ) -> NearOptimalSet:
        runs, sample = self.runs, self._sample(rng)
        points = np.concatenate([runs.points[self.good], runs.domain.decode(self.members)])
        doubts = tuple(filter(None, [self._edge_doubt(), self._bend_doubt(settings)]))
        return NearOptimalSet(self.cutoff, self.good, points, sample, self._losses(sample), doubts)

    def _bend(self, column: int, side: int, run: int) -> _Bend | None:
        step = self.runs.coordinates[run] - self._centre
        if (step[column] if side else -step[column]) <= 0:
            return None
        missed = self.misfits.residuals(np.array([run]))[0] - self._least - self._slopes @ step
        pull = self._slopes.T @ missed
        shift = -self._covariance @ pull
        return _Bend(step[column], shift, 2 * self._least @ missed, missed @ missed + pull @ shift)

    def _end(self, column: int, side: int) -> float:
        centre, variance = self._centre[column], self._variances[column]
        offset = self._offsets[column]
        if (bend := self._bends.get((column, side))) is None:
            reach = np.sqrt(self._rise * variance)
            return float(np.clip(centre + offset + (reach if side else -reach), 0, 1))
        moves = _WAYS * (side - centre)
        growth = bend.growth(moves)
        rises = (moves - offset - growth * bend.shift[column]) ** 2 / variance
        is_over = rises + growth * (bend.cross + growth * bend.left) > self._rise
        return float(centre + moves[is_over.argmax() if is_over.any() else -1])

    def _shown_end(self, column: int, side: int, level: float) -> tuple[int, float]:
        """The furthest run in the set, and where a parabola through it reaches the cut-off.

        That is no more than halfway to a test beyond it, so that further tests bisect the gap.
        """
        runs, sign, centre = self.runs, 1 if side else -1, self._centre[column]
        moves = sign * (runs.coordinates[:, column] - centre)
        run, least = int(self.good[moves[self.good].argmax()]), self._least @ self._least
        squares = self.misfits.objective.to_squares(runs.losses[run])
        share = np.clip((squares - least) / max(level - least, TINY), _MOST_STRETCH**-2, 1)
        tried = moves[list(self._tests.get((column, side), ()))]
        halfway = (moves[run] + tried[tried > moves[run]].min(initial=np.inf)) / 2
        return run, float(np.clip(centre + sign * min(moves[run] / np.sqrt(share), halfway), 0, 1))

    def _along(self, column: int, value: float) -> Floats:
        """As `best_at`, whatever the ranges of the other inputs."""
        point, covariances = self._centre, self._covariance[column]
        if bend := self._bends.get((column, int(value > point[column]))):
            point = point + bend.growth(value - point[[column]]) * bend.shift
        return np.asarray(point + (value - point[column]) * covariances / covariances[column])

    def _losses(self, points: Floats) -> Floats:
        residuals = self._residuals + (points - self._origin) @ self._slopes.T
        return np.asarray(self.misfits.objective.to_loss((residuals**2).sum(axis=1)))

    def _sample(self, rng: np.random.Generator) -> Floats:
        """Points on the ways to the ends, a few of those ways at a time."""
        ways = self.members[rng.integers(len(self.members), size=(3, _SAMPLE))] - self._centre
        steps = np.einsum("ws,wsd->sd", rng.random((3, _SAMPLE)), ways)
        for _ in range(_HALVINGS):
            points = np.clip(self._centre + steps, 0, 1)
            if not (is_over := self._losses(points) > self.cutoff.loss).any():
                break
            steps[is_over] /= 2
        return points

    def _edge_doubt(self) -> str | None:
        misfits = self.misfits
        if not (viability := misfits.viability):
            return None
        # What regularisation holds back is no doing of the runs that fail.
        bottom = misfits.linear_bottom(self.good[0], misfits.stiffness, misfits.start)
        way = np.array([self._origin, bottom])
        return edge_doubt(self.runs, viability, way, self._losses(way), self.cutoff.loss)

    def _bend_doubt(self, settings: CalibrationSettings) -> str | None:
        """Runs have tried ends that are still untested, and were far over the cut-off there.

        A wide range claims nothing, and has a warning of its own. An exact fit's ranges only tell
        the inputs that are pinned down from the others, which such a run does not call in question.
        """
        runs, cutoff, best = self.runs, self.cutoff.loss, self.good[0]
        is_open = ~tested_ends(self.members, runs.coordinates[self.good])
        is_open &= np.ptp(self.members, axis=0) <= WIDE
        tried = [own[-1] for (column, side), own in self._tests.items() if is_open[side, column]]
        loss = runs.losses[best]
        worst = runs.losses[tried].max(initial=loss)
        if not is_poor(runs, loss, cutoff, worst) or judge(self.misfits, best) is Verdict.EXACT:
            return None
        sign = runs.objective.sign
        return (
            "The near-optimal ranges take the model as linear around the best run, which it is "
            f"not: a run that was to stay within {sign * cutoff:.4g} gave {sign * worst:.4g}. The "
            f"untested ends may be far off. {how_to_test(settings)}; or calibrate fewer inputs."
        )


def _curvatures(slopes: Floats, pressures: Floats, rise: float) -> tuple[Floats, Floats]:
    """The eigenvalues of H, and its eigenvectors as rows.

    An input that is pressed against a bound with the slope g can move by R / g at most. Within
    that, a parabola through both ends lies under the line, and stands in for it.
    """
    added = pressures * np.maximum(pressures / rise, 1) + _RIDGE * rise / len(pressures)
    # The decomposition of J itself keeps the digits that H would lose.
    stacked = np.vstack([slopes, np.diag(np.sqrt(added))])
    _, singular, axes = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    return singular**2, axes
