"""Giving idle workers the runs that the next blocks will probably ask for."""

import contextvars
import math
import sys
import threading
from collections import deque
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.block_work import BlockWork, WorkContext, traceable
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.compute.triage.limits import is_at_limit
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.models.messages import Outcome

if TYPE_CHECKING:
    from sobol_tasks.compute.dispatch import Dispatcher

# How far runs may get ahead of the open block, which bounds those that go unused. With lognormal
# times of log-sd 0.7, one run in a thousand takes about seven times the mean.
RUNS_AHEAD_PER_SLOT = 8
# Storing one run and starting the next gives up the interpreter's lock dozens of times. Beside a
# thread that computes, each costs a switch interval, whose default of 5 ms would leave slots idle.
_SWITCH_SECONDS = 2e-4


class AheadWork(BlockWork):
    """The work of block after block, so that runs ahead stay under way from one to the next.

    Whether a run was needed is decided when it ends. If not, it is kept apart from the others.
    """

    def __init__(
        self, evaluator: WorkContext, analysis: Analysis, opened: OpenBlock, rows: list[int]
    ) -> None:
        super().__init__(evaluator, analysis, opened, rows)
        self.rows: list[int] = list(self.rows)
        self._row_of = {opened.keys[row]: row for row in rows}
        self._handed_over = set(rows)
        # The open block's runs that were missing, and those of them that still are.
        self._asked, self._needed = len(rows), set(rows)
        self._planned: deque[int] = deque()
        self._planned_for = 0  # Slots.
        self._background: threading.Thread | None = None
        self._is_recalled = self._is_ending = False
        self._awaited: set[int] = set()  # At the end, those whose jobs are yet to be found again.
        # What came of the dispatch in the background.
        self.is_under_way = True
        self._error: BaseException | None = None

    @property
    def is_done(self) -> bool:
        return not self._needed

    @property
    def unfinished(self) -> int:
        return len(self.rows) - self.stored

    @property
    def rows_to_come(self) -> int:
        return len(self._planned)

    def extend(self, opened: OpenBlock) -> None:
        """Go on to the next block, some of whose runs may be under way."""
        self.watch, self.used = self.analysis.watch, self._used_outputs()
        rows = self._numbered(opened.part(self._in_order(opened.missing())))
        self._hand_over([row for row in rows if row not in self._handed_over])
        self._asked, self._needed = len(rows), set(rows)
        self._planned, self._planned_for = deque(), 0

    def fill(self, count: int, slots: int) -> None:
        """A model that has never worked is not paid for more runs than its block needs."""
        if self.opened.runs.has_success:
            count = min(count, math.ceil(len(self._planned) / slots))
            self._hand_over([self._planned.popleft() for _ in range(count)])

    def forgo(self, row: int) -> bool:
        """A run that the queue kills must not end a study that might never have asked for it."""
        if row in self._needed:
            return False
        self._handed_over.remove(row)
        self.stored += 1
        return True

    def should_pause(self) -> bool:
        if self._background:
            return self._is_recalled
        return self.is_done and not self._is_ending

    def may_start(self, started: int, slots: int, typical_run: float) -> bool:
        if self._is_ending:
            return bool(self._awaited)
        waiting = len(self.rows) - started
        return super().may_start(self._asked - waiting, slots, typical_run)

    def begin(self, rows: Sequence[int], worker: str) -> None:
        self._awaited.difference_update(rows)
        super().begin(rows, worker)

    def tick(self, slots: int, typical_run: float) -> None:
        # The method is asked only on the driver's own thread, where nothing else computes.
        if slots > self._planned_for and not (self._background or self._is_ending):
            self._plan(slots)
        super().tick(slots, typical_run)

    def go_on_in_background(self, dispatcher: "Dispatcher") -> None:
        """Keep the workers busy while the driver estimates and proposes, until `recall`."""

        def turn() -> None:
            usual = sys.getswitchinterval()
            sys.setswitchinterval(_SWITCH_SECONDS)
            try:
                self.is_under_way = dispatcher.run(self)
            except BaseException as error:
                self.is_under_way, self._error = False, error
            finally:
                sys.setswitchinterval(usual)

        self._is_recalled = False
        context = contextvars.copy_context()
        self._background = threading.Thread(target=context.run, args=(turn,), daemon=True)
        self._background.start()

    def recall(self, dispatcher: "Dispatcher") -> None:
        """Raises what the dispatcher raised meanwhile."""
        if self._background:
            self._is_recalled = True
            dispatcher.wake()
            self._background.join()
            self._background = None
        if self._error:
            raise self._error

    def keep_only(self, begun: Collection[str]) -> None:
        """For a new dispatch, which is to wait for the jobs of the runs with these names."""
        runs, keys = self.opened.runs, self.opened.keys
        unmade = (row for row in self.opened.missing() if keys[row] not in runs.ahead.keys)
        self.rows = [row for row in unmade if run_name(keys[row]) in begun]
        self.stored, self._awaited, self._handed_over = 0, set(self.rows), set(self.rows)

    def finish(self, dispatcher: "Dispatcher") -> None:
        """Wait for the runs under way, and start no other."""
        self._is_ending = True
        self._planned.clear()
        dispatcher.run(self)

    def _plan(self, slots: int) -> None:
        likely = self.analysis.likely_runs(RUNS_AHEAD_PER_SLOT * slots)
        standing = likely.runs.setbacks.standing
        killed = {run for run, setback in standing.items() if is_at_limit(setback)}
        allowed = [row for row, key in enumerate(likely.keys) if run_name(key) not in killed]
        rows = self._numbered(likely.part(allowed))
        self._planned = deque(row for row in rows if row not in self._handed_over)
        self._planned_for = slots

    def _numbered(self, runs: OpenBlock) -> list[int]:
        """The rows of these distinct runs in `opened`, which gains those that it lacks."""
        new = runs.part([row for row, key in enumerate(runs.keys) if key not in self._row_of])
        self._row_of.update((key, row) for row, key in enumerate(new.keys, len(self.opened.keys)))
        self.opened = joined([self.opened, new])
        return [self._row_of[key] for key in runs.keys]

    def _hand_over(self, rows: list[int]) -> None:
        self.rows += rows
        self._handed_over.update(rows)

    def _keep(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        ended = dict(zip(rows, outcomes, strict=True))
        ahead = {row: ended.pop(row) for row in rows if row not in self._needed}
        if ahead:
            self.opened.store_ahead(list(ahead), list(ahead.values()))
            for row, outcome in traceable(list(ahead), list(ahead.values())):
                self._see_off(row, outcome._replace(error=self.opened.runs.fault_in(outcome)))
        if ended:
            self._needed.difference_update(ended)
            super()._keep(list(ended), list(ended.values()))

    def _show(self, slots: int, typical_run: float) -> None:
        if not (self._background or self._is_ending):
            super()._show(slots, typical_run)
