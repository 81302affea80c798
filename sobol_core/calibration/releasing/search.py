"""A search after screening: its turns with the releases, and which inputs it calibrates.

The search itself knows nothing of this. It is shown its own blocks since its inputs last changed,
and gets all other runs as stored ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.choice import build_search
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.releasing.blocks import (
    first_tests_block,
    first_tuning_block,
    next_block,
    opening_block,
)
from sobol_core.calibration.releasing.schedule import (
    has_opened,
    is_midway,
    runs_left,
    set_aside,
    size_of_tests,
    size_of_tuning,
)
from sobol_core.calibration.screening.outcome import after_group_tests, after_releases
from sobol_core.calibration.screening.release import (
    MOVES,
    Release,
    is_release,
    past_releases,
)
from sobol_core.calibration.screening.selection import InputSelection, Screen
from sobol_core.calibration.search.ego import EXACT_FIT, Ego
from sobol_core.loop.history import Block, History, Stop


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
        if has_opened(releases):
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
            return opening_block(self.screen, found)
        is_open = releases and not (releases[-1].tuned and self._is_on_target(releases[-1]))
        if is_open and (block := next_block(found, releases)):
            return block
        if not self.may_release:
            return self._search(found, releases, held=0)
        tuning = size_of_tuning(self.screen, found, releases)
        if not (size := tuning or size_of_tests(self.screen, found, releases)):
            return self._search(found, releases, held=0)
        proposal = self._search(found, releases, held=size + set_aside(found))
        if proposal == EXACT_FIT or (isinstance(proposal, Stop) and proposal.by == "target"):
            return proposal
        is_due = isinstance(proposal, Stop) or is_midway(found, releases)
        if is_due and found.is_feasible and (size := min(size, runs_left(found))) >= MOVES:
            begin = first_tuning_block if tuning else first_tests_block
            if block := begin(self.screen, found, releases, size):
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
        if has_opened(releases):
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
