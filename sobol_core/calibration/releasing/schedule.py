"""When a search releases the fixed inputs, and how many of its runs that may take."""

from collections.abc import Sequence

import numpy as np

from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.least_squares.search import LeastSquaresSearch
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.screening.release import (
    MOVES,
    Release,
    moves_since_opening,
)
from sobol_core.calibration.screening.selection import Screen

# A release begins with this many groups: about as many as there are inputs to be found.
_GROUPS = 4
# Those first tests take at most this share of the budget, so a very small one has no release.
_RELEASE_SHARE = 0.1
# Where many inputs matter, halving does not pay: the opening tests end at this share of the budget.
_OPENING_SHARE = 0.5
# They can miss an input, so a release comes after this share of the rest, in time to act on it.
_MIDWAY = 0.4
# Least squares descends in so many runs for each input and one more. It would then put a misfit
# down to its basin, so the release comes no later.
_DESCENT_RUNS = 4
# Tuning takes at most this share of the budget, and so many runs for each fixed input or group.
_TUNING_SHARE, _TUNING_RUNS = 1 / 3, 2
# In about this many runs it gains the largest change that a group has shown, so that change must
# beat what the search has gained in as many.
_RECENT_RUNS = 12
# A change of under this share of the near-optimal margin is not worth more calibrated inputs.
_LEAST_GAIN = 0.03


def size_of_tests(screen: Screen, found: Findings, releases: Sequence[Release]) -> int:
    """The runs that the next group tests would begin with; 0 if none are called for."""
    if releases and _still_holds(releases[-1], found):
        return 0
    affordable = int(_RELEASE_SHARE * found.settings.max_runs) // MOVES
    fixed = screen.units(found.runs.domain.fixed)
    return MOVES * min(group_count(found), affordable, len(fixed))


def size_of_tuning(screen: Screen, found: Findings, releases: list[Release]) -> int:
    """The runs that it would take; 0 unless it promises more than the search does.

    It is repeated only from a better run, as after `max_runs` was raised.
    """
    if len(releases) < 2 or not has_opened(releases) or not _may_tune(found):
        return 0
    last = releases[-1]
    if last.is_tuning and found.best and last.state.tests.loss <= found.best.loss:
        return 0
    fixed = found.runs.domain.fixed
    changes = moves_since_opening(releases).within(fixed).changes
    promise = np.fmax.reduce(np.abs(changes), initial=0.0)
    if promise <= max(_recent_gain(found.runs), _LEAST_GAIN * last.state.margin):
        return 0
    affordable = int(_TUNING_SHARE * found.settings.max_runs)
    return min(affordable, _TUNING_RUNS * len(screen.units(fixed)))


def opening_runs_left(found: Findings) -> int:
    return min(runs_left(found), int(_OPENING_SHARE * found.settings.max_runs) - found.history.runs)


def has_opened(releases: Sequence[Release]) -> bool:
    return bool(releases) and releases[0].state.opening


def is_midway(found: Findings, releases: Sequence[Release]) -> bool:
    if len(releases) != 1 or not has_opened(releases):
        return False
    opening = releases[0].runs
    due = _MIDWAY * (found.settings.max_runs - opening)
    if is_least_squares(found):
        due = min(due, _DESCENT_RUNS * (found.runs.domain.dimension + 1))
    return found.history.runs - opening >= due


def is_least_squares(found: Findings) -> bool:
    return isinstance(found.ego, LeastSquaresSearch)


def group_count(found: Findings) -> int:
    """A cluster runs a whole batch in the time of one run."""
    return max(_GROUPS, found.settings.batch // MOVES)


def set_aside(found: Findings) -> int:
    """The runs that `range_runs` still claims."""
    settings = found.settings
    return max(min(settings.range_runs or 0, settings.max_runs // 2) - found.range_runs, 0)


def runs_left(found: Findings) -> int:
    return found.settings.max_runs - found.history.runs - set_aside(found)


def _may_tune(found: Findings) -> bool:
    """Not against a pull towards the start, nor where least squares can tell what is noise."""
    objective = found.runs.objective
    has_likelihood = isinstance(objective, SquaresFit) and objective.has_likelihood
    return not (found.settings.regularisation or (is_least_squares(found) and has_likelihood))


def _still_holds(release: Release, found: Findings) -> bool:
    """Whether it found nothing to take up, at a point that is still nearly as good as the best."""
    if release.state.opening or release.columns or not found.best:
        return False
    return release.state.tests.loss - found.best.loss <= release.state.margin


def _recent_gain(runs: KnownRuns) -> float:
    best = np.fmin.accumulate(np.where(runs.exact, runs.losses, np.inf))[-_RECENT_RUNS:]
    return float(best[0] - best[-1])
