"""Where the constraints should hold: exactly for those on inputs, by kriging for the others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.problem.allowed import AllowedRegion
from sobol_core.calibration.problem.descent import Limits
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.search.candidates import Scores
from sobol_core.calibration.search.fitting import (
    TrainingSet,
    can_fit,
    shared_kriging,
    warped_posterior,
)
from sobol_core.calibration.search.posterior import TINY, Frame
from sobol_core.calibration.search.state import WarmStart
from sobol_core.calibration.search.viability import hazard
from sobol_core.calibration.search.warping import candidate_warps
from sobol_core.surrogates.kriging.model import Kriging

# Excesses are cut off at this many times their median size, so a penalty of 1e30 hides nothing.
_CAP = 300.0
# Of a series, besides each run's worst step: those nearest to the edge in the best run.
_MOST_STEPS = 50
# A climb is turned back from this far inside a constraint on inputs, in units of its usual change,
_INPUT_CLEARANCE = 1e-3
# by a penalty that reaches 1 in the log of the score at the edge itself.
_STEEPNESS = 1 / _INPUT_CLEARANCE**2


class Excesses(NamedTuple):
    """Normal distributions (k, s) of what is positive where s limits are violated.

    Their gradients are (k, s, d), and (k, s, 0) unless they were asked for.
    """

    mean: Floats
    sd: Floats
    mean_slopes: Floats
    sd_slopes: Floats


@dataclass(frozen=True, eq=False)
class ExcessKriging:
    """Of one constraint on outputs: a column for each step of a series, and else just one.

    The values are warped, and shifted so that the constraint's edge stays at 0.
    """

    frame: Frame
    model: Kriging
    warp: str

    @classmethod
    def fit(
        cls, data: TrainingSet, excesses: Floats, noisy: bool, start: WarmStart | None, refit: bool
    ) -> Self:
        """Of `excesses` (runs, s). Unless it is to `refit`, it takes the `start` as it is."""
        apart = data.uncrowded()
        cap = _CAP * np.median(np.abs(excesses[apart])) or np.inf
        excesses = np.clip(excesses, -cap, cap)
        # With the edge among the values, no warp has its pole short of it.
        warps = candidate_warps(np.append(excesses, 0.0), mild=data.is_local)
        is_usable = start and start.warp in warps and len(start.hyper.lengths) == data.width
        if noisy or not can_fit(excesses[apart].max(axis=1)):
            apart = np.arange(len(excesses))
        if start and is_usable and not refit:
            hyper, name = start.hyper, start.warp
        elif excesses.shape[1] == 1:
            posterior = warped_posterior(data.part(apart), excesses[apart, 0], warps, noisy, start)
            hyper, name = posterior.model.hyper, posterior.warp_name
        else:
            hyper, name = (
                shared_kriging(data.part(apart), excesses[apart], noisy, start).hyper,
                "linear",
            )
        values = warps[name](excesses) - warps[name](np.zeros(1))
        return cls(data.frame, Kriging(data.points, values, hyper), name)

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(hyper=self.model.hyper, warp=self.warp)

    @property
    def noise(self) -> Floats:
        """The standard deviations (s,) that one more run at the same point would not remove."""
        return np.sqrt(self.model.variance * self.model.hyper.nugget)

    def predict(self, coordinates: Floats, gradients: bool = False) -> Excesses:
        model, inside = self.model, self.frame.enter(coordinates)
        if not gradients:
            mean, variance = model.predict_with_variance(inside)
            none = np.empty((*mean.shape, 0))
            return Excesses(mean, np.sqrt(variance + self._blur), none, none)
        functions, slopes = model.basis.with_gradients(inside)
        sd = np.sqrt(
            model.system.remaining_variance(functions)[:, None] * model.variance + self._blur
        )
        d_share = -2 * np.einsum("nk,knd->kd", model.system.dual(functions), slopes)
        d_sd = (model.variance / (2 * sd))[..., None] * d_share[:, None]
        d_mean = self.frame.slopes(model.weights.T @ slopes)
        return Excesses(functions @ model.weights, sd, d_mean, self.frame.slopes(d_sd))

    def limits(self, point: Floats) -> tuple[Floats, Floats]:
        """The means (s,) at one point, and their gradients (s, d)."""
        functions, slopes = self.model.basis.with_gradients(self.frame.enter(point[None]))
        weights = self.model.weights
        return functions[0] @ weights, self.frame.slopes(weights.T @ slopes[0])

    def assuming(self, coordinates: Floats) -> Self:
        inside = self.frame.enter(coordinates)
        return replace(self, model=self.model.conditioned(inside, self.model.predict(inside)))

    def error_near(self, point: Floats, count: int) -> float:
        """The typical leave-one-out error over the runs nearest to `point`, in their own spread."""
        rows, held_out = self.frame.nearest(self.model, point, count), self.model.leave_one_out()
        spread = np.ptp(held_out.values[rows], axis=0).max() + TINY
        return float(np.median(np.abs(held_out.residuals[rows]).max(axis=1)) / spread)

    @cached_property
    def _blur(self) -> Floats:
        """Rounding keeps the variance at a run from meaning anything under this."""
        return self.model.variance * np.finfo(float).eps + TINY


def fit_constraints(
    runs: KnownRuns,
    data: TrainingSet,
    numbers: list[int],
    noisy: bool,
    starts: dict[str, WarmStart],
    refit: bool = True,
) -> dict[int, ExcessKriging]:
    """Krigings of the constraints with these `numbers`, but for any that every run gave alike."""
    krigings = {}
    for number in numbers:
        excesses = telling_steps(runs, number, data.rows)
        if can_fit(excesses.max(axis=1)) or (excesses.shape[1] > 1 and np.ptp(excesses, 0).any()):
            start = starts.get(runs.constraints.all[number].text)
            krigings[number] = ExcessKriging.fit(data, excesses, noisy, start, refit)
    return krigings


def telling_steps(runs: KnownRuns, number: int, rows: Integers) -> Floats:
    """Each step is smooth where the worst of them has kinks, so steps are modelled one by one.

    Runs that differ in their number of steps leave only the worst to go by.
    """
    inequality = runs.constraints.all[number]
    each = [inequality.excess(runs.sides(run)[number]) for run in rows.tolist()]
    if {len(steps) for steps in each} != {len(each[0])} or len(each[0]) == 1:
        return runs.excesses[rows][:, [number]]
    table = np.array(each)
    # A step that no input moves, such as the initial state, is no limit on them.
    table = table[:, moves] if (moves := np.ptp(table, axis=0) > 0).any() else table
    best = table[np.lexsort((runs.losses[rows], runs.violations[rows]))[0]]
    return table[:, np.union1d(table.argmax(axis=1), np.argsort(-best)[:_MOST_STEPS])]


@dataclass(frozen=True, eq=False)
class Feasibility:
    """`krigings` are by the number of their constraint."""

    allowed: AllowedRegion
    krigings: dict[int, ExcessKriging]

    def assuming(self, coordinates: Floats) -> Self:
        """As if these points had been run, and had come out as predicted."""
        if not len(coordinates):
            return self
        return replace(
            self, krigings={n: k.assuming(coordinates) for n, k in self.krigings.items()}
        )

    def holds(self, coordinates: Floats, standard_errors: float = 0.0) -> Booleans:
        """Where all are predicted to hold, with so many standard errors to spare."""
        holds = self.allowed.holds(coordinates)
        for kriging in self.krigings.values():
            at = kriging.predict(coordinates)
            holds &= (at.mean + standard_errors * at.sd <= 0).all(axis=1)
        return holds

    def standard_errors(self, point: Floats) -> Floats:
        """Of each of the `limits` on outputs."""
        each = (kriging.predict(point[None]).sd[0] for kriging in self.krigings.values())
        return np.concatenate([np.empty(0), *each])

    def limits(self, margins: Floats | float = 0.0) -> Limits:
        """For a descent that is to stay inside the predicted edges by `margins`."""

        def limits(point: Floats) -> tuple[Floats, Floats]:
            each = [(np.empty(0), np.empty((0, len(point))))]
            each += [kriging.limits(point) for kriging in self.krigings.values()]
            values, slopes = (np.concatenate(part) for part in zip(*each, strict=True))
            if self.allowed.is_whole:
                return values + margins, slopes
            exact, exact_slopes = self.allowed.limits(point)
            return np.append(values + margins, exact), np.vstack([slopes, exact_slopes])

        return limits

    def log_weight(self, coordinates: Floats, gradients: bool = False) -> Scores:
        """The log of the chance that all hold (Schonlau et al., 1998), less a penalty on inputs.

        The steps of a series move together, so only the one most at risk counts.
        """
        weight, slopes = np.zeros(len(coordinates)), np.zeros(coordinates.shape)
        for kriging in self.krigings.values():
            at = kriging.predict(coordinates, gradients)
            worst = np.arange(len(coordinates)), (at.mean / at.sd).argmax(axis=1)
            z = -at.mean[worst] / at.sd[worst]
            weight += special.log_ndtr(z)
            if gradients:
                d_z = -(at.mean_slopes[worst] + z[:, None] * at.sd_slopes[worst])
                slopes += (hazard(z) / at.sd[worst])[:, None] * d_z
        if not self.allowed.is_whole:
            if gradients:
                excesses, d_excesses = self.allowed.with_slopes(coordinates)
            else:
                excesses = self.allowed.excesses(coordinates)
            over = np.maximum(excesses + _INPUT_CLEARANCE, 0)
            weight -= _STEEPNESS * (over**2).sum(axis=1)
            if gradients:
                slopes -= 2 * _STEEPNESS * np.einsum("kc,kcd->kd", over, d_excesses)
        return weight, slopes if gradients else None


def global_feasibility(
    runs: KnownRuns, noisy: bool, starts: dict[str, WarmStart], refit: bool = True
) -> Feasibility:
    """From all runs, as the global kriging of the loss is."""
    numbers = [number for number, each in enumerate(runs.constraints.all) if each.outputs]
    data = TrainingSet.of_all(runs)
    return Feasibility(runs.allowed, fit_constraints(runs, data, numbers, noisy, starts, refit))


def judged_feasible(runs: KnownRuns, feasibility: Feasibility, rows: Integers) -> Booleans:
    """Under noise a run may be feasible by luck, so the krigings must agree with it."""
    return runs.feasible[rows] & feasibility.holds(runs.coordinates[rows], standard_errors=1.0)
