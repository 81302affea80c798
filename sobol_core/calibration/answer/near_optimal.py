"""The set of points that are nearly as good as the best, as kriging predicts it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import Domain, Interval
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import Runs
from sobol_core.calibration.search.candidates import candidates, climb
from sobol_core.calibration.search.posterior import MOST_EXACT_RUNS, Belief, Frame, residual_belief
from sobol_core.calibration.search.viability import Viability

_WALKERS, _STEPS, _DESCENTS = 128, 40, 24
# An input is pinned down if the set spans less than this share of its range.
WIDE = 0.5
_ON_BOUND = 1e-3
# Residuals whose squares sum to this many times a typical run's would drown all the others.
_WILD = 10.0


def range_belief(runs: Runs, of_loss: Belief, noisy: bool) -> Belief:
    """The sharpest model at hand: of the residuals where there are any, else `of_loss`."""
    objective, size = runs.objective, runs.domain.dimension
    if not isinstance(objective, SquaresFit):
        return of_loss
    squares = objective.to_squares(objective.sign * runs.losses)
    tame = squares <= _WILD * objective.to_squares(objective.sign * runs.typical)
    rows = runs.thinned(runs.exact & tame, MOST_EXACT_RUNS)
    if len(rows) < size + 3:
        return of_loss
    frame = Frame(np.zeros(size), np.ones(size), runs.shifts.shape[1])
    belief = residual_belief(runs, objective, rows, frame, noisy)
    # Doubt adds to an expected sum of squares, which would shrink the set to the runs made.
    return belief.emboldened(0)


@dataclass(frozen=True, eq=False)
class Region:
    """Where the belief's mean is at most `level`, in its own scale, and runs should succeed."""

    domain: Domain
    belief: Belief
    level: float
    viability: Viability | None

    def descend(self, start: Floats) -> Floats:
        """The bottom of the predicted basin that holds `start`, whether or not runs fail there."""
        box = (np.zeros(len(start)), np.ones(len(start)))
        return climb(self._depth, self.domain, box, start[None], np.array([0.1]))[0]

    def members(self, seeds: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A sample of the set, and further members that reach each input's extremes.

        `seeds` are known to belong. Descents from elsewhere find the set's other islands.
        """
        domain, size = self.domain, self.domain.dimension
        box = (np.zeros(size), np.ones(size))
        found = candidates(domain, box, seeds, rng)
        if domain.smooth.any():
            spread = found[: len(found) // 2]
            starts = spread[np.argsort(self.belief.predict(spread).mean)[:_DESCENTS]]
            found = np.vstack([found, *map(self.descend, starts)])
        found = np.concatenate([seeds, found[self.holds(found)]])
        walkers = found[np.linspace(0, len(found) - 1, _WALKERS).astype(int)]
        visited = [found]
        for _ in range(_STEPS):
            walkers = self._walk(walkers, rng)
            visited.append(walkers)
        members = np.concatenate(visited)
        extremes = [
            self._push(members[np.argmax(sign * members[:, column])], column, sign)
            for column in np.flatnonzero(domain.smooth).tolist()
            for sign in (-1, 1)
        ]
        return np.unique(np.concatenate(visited[-11::10]), axis=0), np.vstack([members, *extremes])

    def holds(self, points: Floats, allowance: Floats | float = 0.0) -> Any:
        inside = self.belief.predict(points).mean <= self.level + allowance
        if self.viability is None:
            return inside
        return inside & (self.viability.score(points)[0] > 0)

    def _depth(self, points: Floats, gradients: bool) -> tuple[Floats, Floats | None]:
        at = self.belief.predict(points, gradients)
        return -at.mean, None if at.mean_slopes is None else -at.mean_slopes

    def _walk(self, walkers: Floats, rng: np.random.Generator) -> Floats:
        """Steps along differences between walkers follow a valley; steps in one input open it."""
        count, size = walkers.shape
        sizes = 10 ** rng.uniform(-1.5, 0, (count, 1))
        along = sizes * (walkers[rng.permutation(count)] - walkers[rng.permutation(count)])
        across = 10 ** rng.uniform(-4, 0, (count, 1)) * rng.standard_normal((count, size))
        across = np.where(self.domain.smooth, across, rng.uniform(-1, 1, (count, size)))
        across *= np.arange(size) == rng.integers(size, size=(count, 1))
        moved = walkers + np.where(rng.random((count, 1)) < 0.6, along, across)
        inside = ((moved >= 0) & (moved <= 1)).all(axis=1)
        moved = self.domain.snap(moved)
        return np.where((inside & self.holds(moved))[:, None], moved, walkers)

    def _push(self, member: Floats, column: int, sign: int) -> Floats:
        """Members on the way from this one to the set's end in one input."""
        direction = -sign * (np.arange(len(member)) == column)
        smooth = self.domain.smooth

        def slope(x: Floats) -> Any:
            return self._depth(x[None], True)[1]

        end = optimize.minimize(
            lambda x: direction @ x,
            member,
            jac=lambda x: direction.astype(float),
            method="SLSQP",
            bounds=optimize.Bounds(np.where(smooth, 0, member), np.where(smooth, 1, member)),
            constraints={
                "type": "ineq",
                "fun": lambda x: self.level + self._depth(x[None], False)[0],
                "jac": slope,
            },
            options={"maxiter": 40},
        ).x
        shares = 1 - np.array([0, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.6])[:, None]
        path = self.domain.snap(member + shares * np.nan_to_num(end - member))
        return path[self.holds(path)]


def describe_ranges(domain: Domain, best: Floats, members: Floats) -> list[dict[str, Any]]:
    """Each calibrated input's range over `members`, which are whole points, as is `best`."""
    ranges = []
    places, at_best = domain.encode(members), domain.encode(best[None])[0]
    for i, (column, axis) in enumerate(zip(domain.columns, domain.axes, strict=True)):
        distribution, values = domain.space.distributions[column], members[:, column]
        row: dict[str, Any] = {
            "input": domain.names[i],
            "best": distribution.decode(best[[column]])[0],
        }
        if isinstance(axis, Interval):
            ends = distribution.decode(np.array([values.min(), values.max(), axis.low, axis.high]))
            row |= dict(zip(("low", "high", "search_low", "search_high"), ends, strict=True))
            row["identified"] = bool(np.ptp(places[:, i]) <= WIDE)
            side = "low" if at_best[i] < 0.5 else "high"
            row["on_bound"] = side if min(at_best[i], 1 - at_best[i]) < _ON_BOUND else None
        else:
            row["values"] = distribution.decode(np.unique(values))
            wide = np.ptp(places[:, i]) > (0 if i in domain.unordered else WIDE)
            row |= {"identified": not wide, "on_bound": None}
        ranges.append(row)
    return ranges


def range_warnings(ranges: list[dict[str, Any]], converged: bool) -> list[str]:
    warnings = []
    advice = (
        "Add" if converged else "The search has not converged, so raise max_runs first; then add"
    )
    loose = [
        f"{row['input']} ({', '.join(map(str, row['values']))})"
        if "values" in row
        else f"{row['input']} ({row['low']:.4g} to {row['high']:.4g})"
        for row in ranges
        if not row["identified"]
    ]
    if loose:
        warnings.append(
            f"The objective does not pin down {', '.join(loose)}: very different values do nearly "
            f"as well. {advice} observations, or fix some of these inputs."
        )
    warnings += [
        f"The best {row['input']}, {row['best']:.6g}, is on the "
        f"{'lower' if row['on_bound'] == 'low' else 'upper'} bound of its range. "
        "Widen the range if values beyond it make sense."
        for row in ranges
        if row["on_bound"] and row["identified"]
    ]
    return warnings
