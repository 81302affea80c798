"""A calibration's near-optimal set, widened to what the kriging under it supports."""

from dataclasses import dataclass, replace

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.answer.cutoff import Cutoff
from sobol_core.calibration.answer.failing_edge import edge_doubt
from sobol_core.calibration.answer.predicted_set import PredictedSet, extremes, tested_ends
from sobol_core.calibration.answer.range_error import prediction_errors, with_hidden_noise
from sobol_core.calibration.answer.ranges import WIDE, how_to_test
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.search.candidates import neighbours

# The kriging is poor if an end of the set may be over the cut-off by this many margins. Nearer
# than that, a range around a quadratic minimum is right to within a factor of two.
_POOR = 2.0
# A set in doubt takes in what is within this many standard errors of the cut-off or a failing edge.
_STANDARD_ERRORS = 2.0
# Widened ranges under this share of the searched ones still pin the inputs down,
_NARROW = 0.05
# if the error is also under this share of the gain from a typical run, as for an exact fit.
_SLIGHT = 1e-3
# A range under this share of the searched one is a single value, up to rounding.
_NO_WIDTH = 1e-12


@dataclass(frozen=True, eq=False)
class NearOptimalSet:
    """`good` are the real runs in the set, the best first, and `points` whole points that span it.

    `sample` holds coordinates that are spread through it, and `predicted` their losses.
    """

    cutoff: Cutoff
    good: Integers
    points: Floats
    sample: Floats
    predicted: Floats
    doubts: tuple[str, ...]


def near_optimal_set(
    runs: KnownRuns,
    found: PredictedSet,
    loss: float,
    settings: CalibrationSettings,
    rng: np.random.Generator,
) -> NearOptimalSet:
    """`loss` is that of the best run."""
    domain, cutoff, region, good = runs.domain, found.cutoff, found.region, found.good
    posterior, sample, members, run = region.posterior, found.sample, found.members, int(good[0])
    lowest, noisy = posterior.from_loss(loss), settings.noisy
    at_edge = None
    if region.viability and domain.smooth.any():
        way = np.array([runs.coordinates[run], region.descend(runs.coordinates[run])])
        losses = posterior.to_loss(posterior.predict(way).mean)
        at_edge = edge_doubt(runs, region.viability, way, losses, cutoff.loss)
    doubts = [at_edge] if at_edge else []

    def errors(points: Floats) -> Floats:
        return prediction_errors(posterior, points, lowest, region.level)

    ends = members[np.concatenate([members.argmin(axis=0), members.argmax(axis=0)])]
    # A real run vouches for a tested end, whatever the kriging's error there. A noisy one cannot.
    tested = tested_ends(members, runs.coordinates[good]) & (not noisy)
    open_ends = ends[~tested.ravel()] if not tested.all() else runs.coordinates[[run]]
    at_ends = errors(open_ends)
    worst = posterior.to_loss(posterior.predict(open_ends).mean + at_ends).max()
    is_unsure = is_poor(runs, loss, cutoff.loss, worst)
    if is_unsure or noisy:
        wider = replace(region, level=region.level + _STANDARD_ERRORS * np.median(at_ends))
        added = wider.members(np.vstack([ends, sample]), rng)[1]
        limits = np.where(tested, extremes(members), domain.box)
        members = np.concatenate([members, domain.snap(np.clip(added, *limits))])
    widest = np.ptp(members, axis=0).max()
    is_slight = widest < _NARROW and worst - loss < _SLIGHT * (runs.typical - loss)
    # Declared noise blurs any kriging; that is a doubt only once it decides the verdict.
    if is_unsure and (widest > WIDE if noisy else not is_slight):
        doubts.append(
            "The kriging under the near-optimal ranges is too poor to place their ends. Judged by "
            "held-out runs near the cut-off, a point that it puts within "
            f"{runs.objective.sign * cutoff.loss:.4g} may really give "
            f"{runs.objective.sign * worst:.4g}. The ranges are widened for that, and their width "
            f"may be the kriging's alone. {how_to_test(settings)}; or calibrate fewer inputs."
        )
    if not noisy and (smooth := with_hidden_noise(posterior, lowest, region.level)):
        doubts.append(
            "Neighbouring runs differ as if the objective were noisy or rough, so the best run may "
            "be merely lucky, and the ranges are widened for that. Set noisy = true."
        )
        middle = runs.coordinates[good]
        level = smooth.predict(middle[:1]).mean[0] + region.level - lowest
        blurred = replace(region, posterior=smooth, level=level + np.sqrt(smooth.noise))
        members = np.concatenate([members, blurred.members(middle, rng)[1]])
    if at_edge:
        # The optimum lies on the edge, whose place is itself only estimated.
        beyond = replace(region, least_score=-_STANDARD_ERRORS)
        members = np.concatenate([members, beyond.members(np.vstack([ends, sample]), rng)[1]])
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
    predicted = posterior.to_loss(posterior.predict(sample).mean)
    return NearOptimalSet(cutoff, good, points, sample, predicted, tuple(doubts))


def is_poor(runs: KnownRuns, loss: float, cutoff: float, worst: float) -> bool:
    """Whether a prediction is, if a point that it puts within the `cutoff` may give `worst`."""
    return worst - cutoff > _POOR * (cutoff - loss) + _NO_WIDTH * runs.scale(loss)


def _bracketed(runs: KnownRuns, members: Floats) -> tuple[Floats, list[str]]:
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
