"""Real runs at the ends of the near-optimal ranges: a profile of the objective, on its model.

Each run holds one input just inside an untested end, and the others where the objective is then
predicted to be best. If it is within the cut-off, the end is tested. If not, the model that is
fitted with it moves the end inwards, and the end comes up again.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.answer.predicted_set import END_TOLERANCE, extremes, tested_ends
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.search.candidates import is_new
from sobol_core.calibration.search.ego import EXACT_FIT
from sobol_core.calibration.search.state import SearchState
from sobol_core.loop.history import Block, Stop, single_threaded

# Unless asked for more: two tries at each of an input's two ends.
_RUNS_AN_INPUT = 4
# Blocks grow so that there are about this many: each costs a fit and a search for the ends.
_BLOCKS = 8
# An exact fit ends on slopes from far off, which can hide a trade-off from linearised ranges. It
# would be among the widest of them, so those get this many runs.
_RUNS_FOR_STALE_SLOPES = 8


class _End(NamedTuple):
    """The `side` is 0 for low and 1 for high, or a category. A test runs the input at `aim`."""

    column: int
    side: int
    aim: float
    gap: float


def is_due_early(found: Findings) -> bool:
    """Whether the search is down to the runs that `range_runs` sets aside: half at most."""
    settings, history = found.settings, found.history
    aside = min(settings.range_runs or 0, settings.max_runs // 2) - _tests_proposed(found)
    return 0 < settings.max_runs - history.runs - len(found.runs.pending) <= aside


def end_runs(found: Findings, stop: Stop | None) -> Block | None:
    """The next runs, if any are wanted and allowed. `stop` is how the search has converged."""
    settings, runs, history = found.settings, found.runs, found.history
    allowed = _allowed(found, stop)
    left = min(
        allowed - _tests_proposed(found), settings.max_runs - history.runs - len(runs.pending)
    )
    if left <= 0 or not (predicted := found.predicted):
        return None
    if settings.range_runs is None and predicted.cutoff.confidence is None:
        return None
    wanted = min(allowed, _RUNS_AN_INPUT * runs.domain.dimension)
    size = min(settings.batch * math.ceil(wanted / _BLOCKS / settings.batch), left)
    tries = Counter(end for block in history.blocks for end in SearchState.of(block).ends)
    good, taken = runs.coordinates[predicted.good], runs.taken
    state, chosen = SearchState.after(history), np.empty((0, runs.domain.dimension))
    members = predicted.members
    ends = sorted(_untested(runs.domain, members, good), key=lambda end: -end.gap)
    # Those furthest from a real run go first. Given runs enough, all get a try before a second.
    if not found.is_linearised or allowed >= len(ends):
        ends.sort(key=lambda end: tries[end.column, end.side])
    for end in ends:
        if len(chosen) == size:
            break
        if _is_reached(end, members, np.concatenate([runs.pending, chosen])):
            continue
        with single_threaded():
            point = predicted.best_at(end.column, end.aim)
        if is_new(point, np.concatenate([taken, chosen])) and runs.allowed.holds(point[None])[0]:
            chosen, state.ends = np.vstack([chosen, point]), (*state.ends, (end.column, end.side))
    return Block(runs.domain.decode(chosen), state.to_data()) if len(chosen) else None


def _tests_proposed(found: Findings) -> int:
    """Those that are still being run count too."""
    return sum(len(SearchState.of(block).ends) for block in found.history.blocks)


def _allowed(found: Findings, stop: Stop | None) -> int:
    if found.settings.range_runs is not None:
        return found.settings.range_runs
    if found.settings.alternation or found.runs.objective.doubts:
        return 0
    if stop == EXACT_FIT:
        # Data without noise have no confidence region whose every end is worth a run.
        return _RUNS_FOR_STALE_SLOPES if found.is_linearised else 0
    is_fit = isinstance(found.runs.objective, SquaresFit)
    return _RUNS_AN_INPUT * found.runs.domain.dimension if is_fit else 0


def _untested(domain: Domain, members: Floats, good: Floats) -> Iterator[_End]:
    ends, reached, tested = extremes(members), extremes(good), tested_ends(members, good)
    for column, axis in enumerate(domain.axes):
        if column in domain.unordered:
            for value in np.setdiff1d(members[:, column], good[:, column]).tolist():
                yield _End(column, round(value * (axis.levels - 1)), value, 1.0)
            continue
        # Halfway into the tolerance, the prediction may be as wrong either way.
        inwards = END_TOLERANCE / 2 * np.ptp(members[:, column]) * domain.smooth[column]
        for side in np.flatnonzero(~tested[:, column]).tolist():
            end = ends[side, column]
            aim = end - inwards if side else end + inwards
            yield _End(column, side, aim, abs(end - reached[side, column]))


def _is_reached(end: _End, members: Floats, chosen: Floats) -> bool:
    """Inputs that trade off reach their ends together, so one run may test several."""
    width = np.ptp(members[:, end.column])
    return bool((np.abs(chosen[:, end.column] - end.aim) <= END_TOLERANCE / 2 * width).any())
