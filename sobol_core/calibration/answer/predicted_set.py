"""The near-optimal set as the kriging predicts it, before any allowance for the kriging's error."""

from dataclasses import dataclass, replace

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.answer.cutoff import Cutoff, near_optimal_cutoff
from sobol_core.calibration.answer.sublevel_set import SublevelSet
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.search.candidates import SAME_PLACE
from sobol_core.calibration.search.ego import Incumbent
from sobol_core.calibration.search.feasibility import Feasibility
from sobol_core.calibration.search.fitting import MOST_EXACT_RUNS, SPARE_RUNS, residual_posterior
from sobol_core.calibration.search.posterior import Frame, LossPosterior
from sobol_core.calibration.search.viability import Viability
from sobol_core.surrogates.kriging.model import Kriging

# An end is tested by a real run in the set within this share of the range's width of it. A run
# aimed at the end itself would land outside the set every other time.
END_TOLERANCE = 0.05
# Residuals whose squares sum to this many times a typical run's would drown all the others.
_WILD = 10.0
# A typical run may be wild itself, so it counts as at most this many times the data's size.
_FAR = 100.0


@dataclass(frozen=True, eq=False)
class PredictedSet:
    """`good` are the real runs in the `region`, the best first.

    `sample` holds coordinates that are spread through it, and `members` also reach its ends.
    """

    cutoff: Cutoff
    region: SublevelSet
    good: Integers
    sample: Floats
    members: Floats

    def best_at(self, column: int, value: float) -> Floats:
        """The best point with one input at `value`. Of those alike, where the kriging is surer."""
        region, members, posterior = self.region, self.members, self.region.posterior
        model = Kriging(posterior.model.points, posterior.model.values, posterior.model.hyper)
        wary = replace(region, posterior=replace(posterior, model=model))
        distances = np.abs(members[:, column] - value)
        near = members[distances <= distances.min() + END_TOLERANCE * np.ptp(members[:, column])]
        start = near[wary.posterior.predict(near).mean.argmin()]
        point = wary.profile(start, column, value)
        is_free = not (region.viability or region.feasibility)
        return point if is_free or region.holds(point[None])[0] else start


def predicted_set(
    runs: KnownRuns,
    of_loss: LossPosterior,
    feasibility: Feasibility | None,
    best: Incumbent,
    settings: CalibrationSettings,
    rng: np.random.Generator,
) -> PredictedSet:
    cutoff = near_optimal_cutoff(runs, best.run, best.loss, settings.margin)
    posterior = _of_residuals(runs, settings.noisy) or of_loss
    level = posterior.from_loss(cutoff.loss)
    region = SublevelSet(runs.domain, posterior, level, Viability.learn(runs), feasibility)
    good = runs.ranked(runs.current & runs.feasible)
    if settings.noisy:
        good = good[posterior.predict(runs.coordinates[good]).mean <= level]
        good = good[feasibility.holds(runs.coordinates[good])] if feasibility else good
    else:
        good = good[runs.losses[good] <= cutoff.loss]
    good = np.array([best.run, *good[good != best.run]])
    return PredictedSet(cutoff, region, good, *region.members(runs.coordinates[good], rng))


def extremes(coordinates: Floats) -> Floats:
    """The lowest and the highest value (2, d) of each input."""
    return np.array([coordinates.min(axis=0), coordinates.max(axis=0)])


def tested_ends(members: Floats, good: Floats) -> Booleans:
    """Which of the set's ends (2, d) one of the `good` runs is at. Both are coordinates."""
    gaps = np.abs(extremes(members) - extremes(good))
    return gaps <= END_TOLERANCE * np.ptp(members, axis=0) + SAME_PLACE


def _of_residuals(runs: KnownRuns, noisy: bool) -> LossPosterior | None:
    """A sharper model than that of the loss, where there are residuals and runs enough."""
    objective = runs.objective
    if not isinstance(objective, SquaresFit):
        return None
    squares, best = objective.to_squares(runs.losses), runs.lowest(runs.exact)
    assert best is not None
    yardstick = max(objective.size_of_data(runs.source(best).layout), squares[best])
    tame = squares <= _WILD * min(objective.to_squares(runs.typical), _FAR * yardstick)
    rows = runs.thinned(runs.exact & tame, MOST_EXACT_RUNS)
    if len(rows) < runs.domain.dimension + SPARE_RUNS:
        return None
    frame = Frame(*runs.domain.box, runs.shifts.shape[1])
    # A solver that prints few digits is rough among the runs that crowd around the best one, and
    # a kriging that passes through those is wrong everywhere else.
    choices = [True] if noisy else [False, True]
    fits = [residual_posterior(runs, objective, rows, frame, noise) for noise in choices]
    # Variance adds to an expected sum of squares, which would shrink the set to the runs made.
    return max(fits, key=lambda fit: fit.model.log_likelihood).with_exploration_weight(0)
