"""A calibration's near-optimal ranges, widened to what the kriging under them supports."""

from dataclasses import dataclass, replace

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.answer.failing_edge import edge_doubt
from sobol_core.calibration.answer.near_optimal import WIDE, Region
from sobol_core.calibration.answer.range_error import prediction_errors, with_hidden_noise
from sobol_core.calibration.problem.runs import Runs
from sobol_core.calibration.search.candidates import neighbours
from sobol_core.calibration.search.margins import Level
from sobol_core.calibration.search.posterior import Belief
from sobol_core.calibration.search.viability import Viability

# The kriging is poor if an end of the set may be over the cut-off by this many margins. Nearer
# than that, a range around a quadratic minimum is right to within a factor of two.
_POOR = 2.0
# A poor kriging's set takes in what is within this many standard errors of the cut-off.
_STANDARD_ERRORS = 2.0
# Widened ranges under this share of the searched ones still pin the inputs down,
_NARROW = 0.05
# if the error is also under this share of the gain from a typical run, as for an exact fit.
_SLIGHT = 1e-3
# A range under this share of the searched one is a single value, up to rounding.
_NO_WIDTH = 1e-12


@dataclass(frozen=True, eq=False)
class NearOptimal:
    """`good` are the real runs in the set, the best first, and `points` whole points that span it.

    `sample` holds coordinates that are spread through it, and `predicted` their losses.
    """

    level: Level
    good: Integers
    points: Floats
    sample: Floats
    predicted: Floats
    doubts: tuple[str, ...]


def near_optimal_set(
    runs: Runs,
    belief: Belief,
    best: tuple[int, float],
    level: Level,
    noisy: bool,
    rng: np.random.Generator,
) -> NearOptimal:
    """`best` is the best run and its loss."""
    domain, (run, loss) = runs.domain, best
    region = Region(domain, belief, belief.from_loss(level.loss), Viability.learn(runs))
    good = np.flatnonzero(runs.current & runs.succeeded)
    good = good[np.argsort(runs.losses[good], kind="stable")]
    if noisy:
        good = good[belief.predict(runs.coordinates[good]).mean <= region.level]
    else:
        good = good[runs.losses[good] <= level.loss]
    good = np.array([run, *good[good != run]])
    doubts = [doubt] if (doubt := edge_doubt(runs, region, run)) else []
    sample, members = region.members(runs.coordinates[good], rng)

    def errors(points: Floats) -> Floats:
        return prediction_errors(belief, points, belief.from_loss(loss), region.level)

    ends = members[np.concatenate([members.argmin(axis=0), members.argmax(axis=0)])]
    at_ends = errors(ends)
    worst = belief.to_loss(belief.predict(ends).mean + at_ends).max()
    is_poor = worst - level.loss > _POOR * (level.loss - loss) + _NO_WIDTH * runs.scale(loss)
    if is_poor or noisy:
        wider = replace(region, level=region.level + _STANDARD_ERRORS * np.median(at_ends))
        members = np.concatenate([members, wider.members(np.vstack([ends, sample]), rng)[1]])
    widest = np.ptp(members, axis=0).max()
    is_slight = widest < _NARROW and worst - loss < _SLIGHT * (runs.typical - loss)
    # Declared noise blurs any kriging; that is a doubt only once it decides the verdict.
    if is_poor and (widest > WIDE if noisy else not is_slight):
        doubts.append(
            "The kriging under the near-optimal ranges is too poor to place their ends. Judged by "
            "held-out runs near the cut-off, a point that it puts within "
            f"{runs.objective.sign * level.loss:.4g} may really give "
            f"{runs.objective.sign * worst:.4g}. The ranges are widened for that, and their width "
            "may be the kriging's alone. Raise max_runs, with tolerance = 0, or calibrate fewer "
            "inputs."
        )
    if not noisy and (smooth := with_hidden_noise(belief, belief.from_loss(loss), region.level)):
        doubts.append(
            "Neighbouring runs differ as if the objective were noisy or rough, so the best run may "
            "be merely lucky, and the ranges are widened for that. Set noisy = true."
        )
        middle = runs.coordinates[good]
        cut_off = smooth.predict(middle[:1]).mean[0] + region.level - belief.from_loss(loss)
        blurred = replace(region, belief=smooth, level=cut_off + np.sqrt(smooth.noise))
        members = np.concatenate([members, blurred.members(middle, rng)[1]])
    if len(beside := neighbours(domain, runs.coordinates[[run]])):
        # A discrete input is held to one value only if the next ones are surely worse.
        members = np.vstack(
            [members, beside[region.holds(beside, _STANDARD_ERRORS * errors(beside))]]
        )
    members, collapsed = _bracketed(runs, members)
    if collapsed:
        doubts.append(
            f"The kriging finds no value of {', '.join(collapsed)} but the best that does nearly "
            "as well, so the range reaches to the neighbouring runs instead. The objective may be "
            "rough or noisy there: set noisy = true, or give a wider margin."
        )
    points = np.concatenate([runs.points[good], domain.decode(members)])
    predicted = belief.to_loss(belief.predict(sample).mean)
    return NearOptimal(level, good, points, sample, predicted, tuple(doubts))


def _bracketed(runs: Runs, members: Floats) -> tuple[Floats, list[str]]:
    """Stretch a real input's range of no width to the next values that were run, or its bounds."""
    collapsed = []
    for i, axis in enumerate(runs.domain.axes):
        if np.isinf(axis.levels) and np.ptp(members[:, i]) <= _NO_WIDTH:
            tried, value = runs.coordinates[runs.current, i], members[0, i]
            ends = members[[0, 0]]
            ends[0, i] = tried[tried < value - _NO_WIDTH].max(initial=0)
            ends[1, i] = tried[tried > value + _NO_WIDTH].min(initial=1)
            members = np.concatenate([members, ends])
            collapsed.append(runs.domain.names[i])
    return members, collapsed
