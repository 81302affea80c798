"""A search after screening: when it releases the fixed inputs, and which it then calibrates.

The search itself knows nothing of this. It is shown its own blocks since its inputs last changed,
and gets all other runs as stored ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sobol_core.calibration.answer.cutoff import Cutoff, near_optimal_cutoff
from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.choice import build_search
from sobol_core.calibration.least_squares.search import LeastSquaresSearch
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.screening.outcome import after_group_tests, after_releases
from sobol_core.calibration.screening.release import (
    MOVES,
    Release,
    ReleaseState,
    first_tests,
    is_release,
    moves_since_opening,
    past_releases,
)
from sobol_core.calibration.screening.selection import InputSelection, Screen
from sobol_core.calibration.screening.tuning import Tuning
from sobol_core.calibration.search.ego import EXACT_FIT, MAX_CALIBRATED_INPUTS, Ego
from sobol_core.calibration.search.state import SearchState
from sobol_core.loop.history import Block, History, Stop, generator, single_threaded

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
# Its slopes take a run for each new input, and may have this share of the runs that are left.
_SLOPES_SHARE = 0.7
# An input whose index is the threshold moves the loss by about its root, in typical changes. One
# move at one point may show only this share of that.
_LEAST_SHOWN = 0.1
# Tuning takes at most this share of the budget, and so many runs for each fixed input or group.
_TUNING_SHARE, _TUNING_RUNS = 1 / 3, 2
# It learns between blocks, which are of at least this many runs: smaller ones gain no more.
_TUNING_BLOCK = 4
# In about this many runs it gains the largest change that a group has shown, so that change must
# beat what the search has gained in as many.
_RECENT_RUNS = 12
# A change of under this share of the near-optimal margin is not worth more calibrated inputs.
_LEAST_GAIN = 0.03
# In a fit, one more input gains this share of a confidence region's margin by chance alone: about
# two variances (Akaike, 1974), of the 11 that five inputs have.
_CHANCE_GAIN = 0.2


@dataclass(frozen=True, eq=False)
class ReleasingSearch:
    """`first` searches the `selection`, and has the `stored` runs, the screening's first.

    Unless it `may_release`, that is all. After a brief screening it `opens` with group tests.
    """

    first: Ego
    screen: Screen
    selection: InputSelection
    stored: Sequence[History]
    may_release: bool
    opens: bool
    _searches: dict[tuple[int, ...], Ego] = field(default_factory=dict)

    def findings(self, history: History) -> Findings:
        selection = self.selection
        if not (releases := self._releases(history)):
            return Findings(self.first, selection, history)
        if _has_opened(releases):
            selection = after_group_tests(selection, self.stored[0].runs)
        columns = self._columns(history, releases)
        selection = after_releases(selection, self.screen.space, columns, releases, history)
        return Findings(self._search_on(columns), selection, history)

    def tuned(self, found: Findings) -> Findings | None:
        """With the tuned inputs as calibrated ones; None unless a tuning has beaten the search."""
        tunings = [release for release in self._releases(found.history) if release.tuned]
        best = min(tunings, key=lambda release: release.lowest, default=None)
        if not (best and found.best and best.lowest < found.best.loss):
            return None
        search = self._search_on(tuple(sorted({*found.runs.domain.columns, *best.tuned})))
        return Findings(search, found.selection, found.history)

    def propose(self, found: Findings) -> Block | Stop:
        history, releases = found.history, self._releases(found.history)
        if self.opens and not history.blocks:
            return self._opening(found)
        if releases and (block := self._continued(found, releases)):
            return block
        tuning = self._size_of_tuning(found, releases)
        if not (size := tuning or self._size_of_tests(found, releases)):
            return self._search(found, releases, held=0)
        proposal = self._search(found, releases, held=size + _set_aside(found))
        if proposal == EXACT_FIT or (isinstance(proposal, Stop) and proposal.by == "target"):
            return proposal
        is_due = isinstance(proposal, Stop) or _is_midway(found, releases)
        if is_due and found.is_feasible and (size := min(size, _runs_left(found))) >= MOVES:
            begin = self._tuning if tuning else self._tests
            if block := begin(found, releases, size):
                return block
        return self._search(found, releases, held=0) if isinstance(proposal, Stop) else proposal

    def can_wait(self, history: History, block: Block) -> bool:
        """Whether other runs may go first: not before a release, nor a search on new inputs."""
        last = self._releases(history)[-1:]
        return not (is_release(block) or any(r.columns and r.end == history.step for r in last))

    def _releases(self, history: History) -> list[Release]:
        def read() -> list[Release]:
            runs = self.first.runs(history)
            losses = np.where(runs.feasible, runs.losses, np.nan)[runs.own]
            return past_releases(self.screen.space, history, losses)

        has_any = self.selection.report and any(map(is_release, history.blocks))
        return history.memo(self, read) if has_any else []

    def _columns(self, history: History, releases: Sequence[Release]) -> tuple[int, ...]:
        columns, taken = set(self.selection.columns), set(releases[-1].taken)
        if _has_opened(releases):
            opening, taken = releases[0], taken - releases[0].columns
            # If the search's first runs all fail, the values that it has fixed may be the cause.
            design = history.blocks[opening.end : opening.end + 1]
            if opening.columns and all(block.succeeded.any() for block in design):
                columns = self.screen.included | opening.columns
        if self._is_on_target(releases[-1]):
            # The search then sees that run as its own best, and stops.
            taken.update(releases[-1].tuned)
        return tuple(sorted(columns | taken))

    def _is_on_target(self, release: Release) -> bool:
        target = self.first.settings.target
        return target is not None and release.lowest <= self.first.objective.sign * target

    def _search_on(self, columns: tuple[int, ...]) -> Ego:
        if columns not in self._searches:
            first = self.first
            domain = Domain(self.screen.space, columns, first.domain.start)
            search = build_search(first.settings, domain, first.objective, first.seed, self.stored)
            self._searches[columns] = search
        return self._searches[columns]

    def _search(self, found: Findings, releases: Sequence[Release], held: int) -> Block | Stop:
        """The search's own proposal, with `held` runs of the budget kept back."""
        history, ego = found.history, found.ego
        if not releases and not held:
            return ego.propose(history)
        begin = max((release.end for release in releases if release.columns), default=0)
        earlier, since = history.blocks[:begin], history.blocks[begin:]
        blocks = tuple(block for block in since if not is_release(block))
        own = History(blocks, history.layout, pending=history.pending)
        others = History((*earlier, *filter(is_release, since)), history.layout)
        if (budget := found.settings.max_runs - held - others.runs) <= 0:
            return Stop("budget")
        initial = found.settings.initial_runs if all(map(is_release, earlier)) else None
        settings = found.settings.model_copy(update={"max_runs": budget, "initial_runs": initial})
        stored = [*self.stored, others]
        return build_search(settings, ego.domain, ego.objective, ego.seed, stored).propose(own)

    def _size_of_tests(self, found: Findings, releases: Sequence[Release]) -> int:
        """The runs that the next group tests would begin with; 0 if none are called for."""
        if not self.may_release or (releases and _still_holds(releases[-1], found)):
            return 0
        affordable = int(_RELEASE_SHARE * found.settings.max_runs) // MOVES
        fixed = self.screen.units(found.runs.domain.fixed)
        return MOVES * min(_groups(found), affordable, len(fixed))

    def _size_of_tuning(self, found: Findings, releases: list[Release]) -> int:
        """The runs that it would take; 0 unless it promises more than the search does.

        It is repeated only from a better run, as after `max_runs` was raised.
        """
        if len(releases) < 2 or not _has_opened(releases) or _is_least_squares(found):
            return 0
        if (
            releases[-1].is_tuning
            and found.best
            and releases[-1].state.tests.loss <= found.best.loss
        ):
            return 0
        fixed = found.runs.domain.fixed
        changes = moves_since_opening(releases).within(fixed).changes
        promise = np.fmax.reduce(np.abs(changes), initial=0.0)
        if promise <= max(_recent_gain(found.runs), _LEAST_GAIN * releases[-1].state.margin):
            return 0
        affordable = int(_TUNING_SHARE * found.settings.max_runs)
        return min(affordable, _TUNING_RUNS * len(self.screen.units(fixed)))

    def _opening(self, found: Findings) -> Block:
        runs, report = found.runs, self.selection.report
        base = runs.lowest(runs.succeeded)
        assert report
        assert base is not None
        units, least = self.screen.ranked_units(report), self._least_change(runs, base)
        count = min(_groups(found), int(_OPENING_SHARE * found.settings.max_runs) // MOVES)
        tests = first_tests(runs, base, units, count, self._rng(found), fall=least, rise=least)
        room = MAX_CALIBRATED_INPUTS - len(self.screen.included)
        state = ReleaseState(tests=tests, margin=least, room=room, opening=True)
        return state.block(tests.points, SearchState.after(found.history).to_data(), {})

    def _tests(self, found: Findings, releases: list[Release], size: int) -> Block:
        """Where intervals have shown the inputs to be minor, only a large gain overrules them."""
        assert found.best
        runs, base, cutoff = found.runs, found.best.run, _cutoff(found)
        margin = _margin(found, cutoff)
        rise = self._least_change(runs, base) if _has_opened(releases) else None
        units, rng = self.screen.units(runs.domain.fixed), self._rng(found)
        tests = first_tests(runs, base, units, size // MOVES, rng, fall=margin, rise=rise)
        room, slopes = _room(found), int(_SLOPES_SHARE * (_runs_left(found) - size))
        if rise is not None and _falls_short(found, cutoff) and slopes >= len(tests.groups[0]):
            # Halving a group would cost as much as measuring the slope of each of its members.
            tests = tests.model_copy(update={"rise": min(rise, margin), "may_halve": False})
            room = min(room, slopes)
        taken = releases[-1].taken if releases else ()
        state = ReleaseState(tests=tests, margin=margin, room=room, taken=taken)
        search_state = SearchState.after(found.history)
        search_state.round = found.states[base - runs.reused].round if runs.own[base] else 0
        return state.block(tests.points, search_state.to_data(), runs.constants)

    def _tuning(self, found: Findings, releases: list[Release], size: int) -> Block | None:
        assert found.best
        runs, cutoff = found.runs, _cutoff(found)
        margin = _margin(found, cutoff)
        tuning = Tuning(
            base=runs.points[found.best.run].tolist(),
            loss=found.best.loss,
            units=tuple(self.screen.units(runs.domain.fixed)),
            least=_CHANCE_GAIN * margin if cutoff.confidence else 0.0,
            planned=size,
        )
        state = ReleaseState(
            tests=tuning, margin=margin, room=_room(found), taken=releases[-1].taken
        )
        return self._tuning_block(found, releases, state, tuning)

    def _tuning_block(
        self, found: Findings, releases: list[Release], state: ReleaseState, tuning: Tuning
    ) -> Block | None:
        """The next block of a tuning; None if it has no runs left, or nothing new to try."""
        left = min(tuning.planned - tuning.made, _runs_left(found))
        if (count := min(max(found.settings.batch, _TUNING_BLOCK), left)) <= 0:
            return None
        moves = moves_since_opening(releases)
        with single_threaded():
            points = tuning.points(self.screen.space, moves, count, state.room, self._rng(found))
        state = state.model_copy(update={"tests": tuning})
        search_state = SearchState.after(found.history).to_data()
        return state.block(points, search_state, {}) if len(points) else None

    def _continued(self, found: Findings, releases: list[Release]) -> Block | None:
        """The next block of a release that is under way."""
        history, release, left = found.history, releases[-1], _runs_left(found)
        if release.end < history.step:
            return None
        state = release.state
        if isinstance(state.tests, Tuning):
            tuning = state.tests.model_copy(update={"made": release.runs})
            is_done = self._is_on_target(release)
            return None if is_done else self._tuning_block(found, releases, state, tuning)
        if state.opening:
            left = min(left, int(_OPENING_SHARE * found.settings.max_runs) - history.runs)
        if not (tests := state.tests.narrowed(release.suspects, left)):
            return None
        state, constants = state.model_copy(update={"tests": tests}), history.blocks[-1].constants
        return state.block(tests.points, SearchState.after(history).to_data(), constants)

    def _least_change(self, runs: KnownRuns, base: int) -> float:
        """The change in the loss at the run `base` that marks an input as one that matters."""
        typical = max(runs.typical - runs.losses[base], 0.0)
        return _LEAST_SHOWN * math.sqrt(self.first.settings.threshold) * typical

    def _rng(self, found: Findings) -> np.random.Generator:
        return generator(self.first.seed, "release", found.history.step)


def _has_opened(releases: Sequence[Release]) -> bool:
    return bool(releases) and releases[0].state.opening


def _is_midway(found: Findings, releases: Sequence[Release]) -> bool:
    if len(releases) != 1 or not _has_opened(releases):
        return False
    opening = releases[0].runs
    due = _MIDWAY * (found.settings.max_runs - opening)
    if _is_least_squares(found):
        due = min(due, _DESCENT_RUNS * (found.runs.domain.dimension + 1))
    return found.history.runs - opening >= due


def _still_holds(release: Release, found: Findings) -> bool:
    """Whether it found nothing to take up, at a point that is still nearly as good as the best."""
    if release.state.opening or release.columns or not found.best:
        return False
    return release.state.tests.loss - found.best.loss <= release.state.margin


def _cutoff(found: Findings) -> Cutoff:
    assert found.best
    return near_optimal_cutoff(found.runs, *found.best, found.settings.margin)


def _margin(found: Findings, cutoff: Cutoff) -> float:
    """A pattern in the residuals may be the fixed inputs' doing, and must not widen it."""
    assert found.best
    return (cutoff.loss if cutoff.unwidened is None else cutoff.unwidened) - found.best.loss


def _is_least_squares(found: Findings) -> bool:
    return isinstance(found.ego, LeastSquaresSearch)


def _falls_short(found: Findings, cutoff: Cutoff) -> bool:
    """Whether a least-squares search has left more than noise in the residuals."""
    is_patterned = cutoff.unwidened is not None and cutoff.unwidened < cutoff.loss
    return _is_least_squares(found) and (bool(cutoff.misfit) or is_patterned)


def _room(found: Findings) -> int:
    """For more inputs. Under alternation, a search on more would begin its rounds anew."""
    return 0 if found.settings.alternation else MAX_CALIBRATED_INPUTS - found.runs.domain.dimension


def _groups(found: Findings) -> int:
    """A cluster runs a whole batch in the time of one run."""
    return max(_GROUPS, found.settings.batch // MOVES)


def _set_aside(found: Findings) -> int:
    """The runs that `range_runs` still claims."""
    settings = found.settings
    return max(min(settings.range_runs or 0, settings.max_runs // 2) - found.range_runs, 0)


def _runs_left(found: Findings) -> int:
    return found.settings.max_runs - found.history.runs - _set_aside(found)


def _recent_gain(runs: KnownRuns) -> float:
    best = np.fmin.accumulate(np.where(runs.exact, runs.losses, np.inf))[-_RECENT_RUNS:]
    return float(best[0] - best[-1])
