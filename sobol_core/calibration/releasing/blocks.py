"""The blocks of a release: where their runs lie, and which changes in the loss are to count."""

import math

import numpy as np

from sobol_core.calibration.answer.cutoff import Cutoff, near_optimal_cutoff
from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.releasing.schedule import (
    group_count,
    has_opened,
    is_least_squares,
    opening_runs_left,
    runs_left,
)
from sobol_core.calibration.screening.release import (
    MOVES,
    Release,
    ReleaseState,
    first_tests,
    moves_since_opening,
)
from sobol_core.calibration.screening.selection import Screen
from sobol_core.calibration.screening.tuning import Tuning
from sobol_core.calibration.search.ego import MAX_CALIBRATED_INPUTS
from sobol_core.calibration.search.state import SearchState
from sobol_core.loop.history import Block, generator, single_threaded

# The slopes of least squares take a run for each new input, and this share of the runs left.
_SLOPES_SHARE = 0.7
# An input whose index is the threshold moves the loss by about its root, in typical changes. One
# move at one point may show only this share of that.
_LEAST_SHOWN = 0.1
# Tuning learns between blocks, which are of at least this many runs: smaller ones gain no more.
_TUNING_BLOCK = 4
# In a fit, one more input gains this share of a confidence region's margin by chance alone: about
# two variances (Akaike, 1974), of the 11 that five inputs have.
_CHANCE_GAIN = 0.2


def opening_block(screen: Screen, found: Findings) -> Block:
    runs, report = found.runs, found.selection.report
    base = runs.lowest(runs.succeeded)
    assert report
    assert base is not None
    units, least = screen.ranked_units(report), _least_change(found, base)
    count = min(group_count(found), opening_runs_left(found) // MOVES)
    tests = first_tests(runs, base, units, count, _rng(found), fall=least, rise=least)
    room = MAX_CALIBRATED_INPUTS - len(screen.included)
    state = ReleaseState(tests=tests, margin=least, room=room, opening=True)
    return state.block(tests.points, SearchState.after(found.history).to_data(), {})


def first_tests_block(screen: Screen, found: Findings, releases: list[Release], size: int) -> Block:
    """Where intervals have shown the inputs to be minor, only a large gain overrules them."""
    assert found.best
    runs, base, cutoff = found.runs, found.best.run, _cutoff(found)
    margin = _margin(found, cutoff)
    rise = _least_change(found, base) if has_opened(releases) else None
    units, rng = screen.units(runs.domain.fixed), _rng(found)
    tests = first_tests(runs, base, units, size // MOVES, rng, fall=margin, rise=rise)
    room, slopes = _room(found), int(_SLOPES_SHARE * (runs_left(found) - size))
    if rise is not None and _falls_short(found, cutoff) and slopes >= len(tests.groups[0]):
        # Halving a group would cost as much as measuring the slope of each of its members.
        tests = tests.model_copy(update={"rise": min(rise, margin), "may_halve": False})
        room = min(room, slopes)
    taken = releases[-1].taken if releases else ()
    state = ReleaseState(tests=tests, margin=margin, room=room, taken=taken)
    search_state = SearchState.after(found.history)
    search_state.round = found.states[base - runs.reused].round if runs.own[base] else 0
    return state.block(tests.points, search_state.to_data(), runs.constants)


def first_tuning_block(
    screen: Screen, found: Findings, releases: list[Release], size: int
) -> Block | None:
    assert found.best
    runs, cutoff = found.runs, _cutoff(found)
    margin = _margin(found, cutoff)
    tuning = Tuning(
        base=runs.points[found.best.run].tolist(),
        loss=found.best.loss,
        units=tuple(screen.units(runs.domain.fixed)),
        least=_CHANCE_GAIN * margin if cutoff.confidence else 0.0,
        planned=size,
    )
    state = ReleaseState(tests=tuning, margin=margin, room=_room(found), taken=releases[-1].taken)
    return _tuning_block(found, releases, state, tuning)


def _tuning_block(
    found: Findings, releases: list[Release], state: ReleaseState, tuning: Tuning
) -> Block | None:
    """The next block of a tuning; None if it has no runs left, or nothing new to try."""
    left = min(tuning.planned - tuning.made, runs_left(found))
    if (count := min(max(found.settings.batch, _TUNING_BLOCK), left)) <= 0:
        return None
    moves = moves_since_opening(releases)
    with single_threaded():
        points = tuning.points(found.runs.domain.space, moves, count, state.room, _rng(found))
    state = state.model_copy(update={"tests": tuning})
    search_state = SearchState.after(found.history).to_data()
    return state.block(points, search_state, {}) if len(points) else None


def next_block(found: Findings, releases: list[Release]) -> Block | None:
    """The next block of a release that is under way."""
    history, release = found.history, releases[-1]
    if release.end < history.step:
        return None
    state = release.state
    if isinstance(state.tests, Tuning):
        tuning = state.tests.model_copy(update={"made": release.runs})
        return _tuning_block(found, releases, state, tuning)
    left = opening_runs_left(found) if state.opening else runs_left(found)
    if not (tests := state.tests.narrowed(release.suspects, left)):
        return None
    state, constants = state.model_copy(update={"tests": tests}), history.blocks[-1].constants
    return state.block(tests.points, SearchState.after(history).to_data(), constants)


def _least_change(found: Findings, base: int) -> float:
    """The change in the loss at the run `base` that marks an input as one that matters."""
    runs = found.runs
    typical = max(runs.typical - runs.losses[base], 0.0)
    return _LEAST_SHOWN * math.sqrt(found.settings.threshold) * typical


def _rng(found: Findings) -> np.random.Generator:
    return generator(found.ego.seed, "release", found.history.step)


def _cutoff(found: Findings) -> Cutoff:
    assert found.best
    return near_optimal_cutoff(found.runs, *found.best, found.settings.margin)


def _margin(found: Findings, cutoff: Cutoff) -> float:
    """A pattern in the residuals may be the fixed inputs' doing, and must not widen it."""
    assert found.best
    return (cutoff.loss if cutoff.unwidened is None else cutoff.unwidened) - found.best.loss


def _falls_short(found: Findings, cutoff: Cutoff) -> bool:
    """Whether a least-squares search has left more than noise in the residuals."""
    is_patterned = cutoff.unwidened is not None and cutoff.unwidened < cutoff.loss
    return is_least_squares(found) and (bool(cutoff.misfit) or is_patterned)


def _room(found: Findings) -> int:
    """For more inputs. Under alternation, a search on more would begin its rounds anew."""
    return 0 if found.settings.alternation else MAX_CALIBRATED_INPUTS - found.runs.domain.dimension
