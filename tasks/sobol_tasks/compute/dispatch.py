"""Keeping a pool's workers busy with the missing runs of a block, and storing each as it ends."""

import math
import queue
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from sobol_core.errors import InputError
from sobol_tasks.compute.pace import Pace
from sobol_tasks.compute.pool import BatchResult, Pool
from sobol_tasks.compute.work import Work
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Outcome, Recipe, SourcesMissing
from sobol_tasks.models.recipe import bundled

# How often a run may be cut off, with nothing else to blame, before it is stored as failed.
MOST_INTERRUPTIONS = 3
# How soon new and lost workers are noticed, and how often progress is shown.
_TEND_SECONDS = 0.5


@dataclass(eq=False)
class _Task:
    """A batch on its way. It takes up `slots` of its worker: one, or all to be alone there."""

    rows: list[int]
    worker: str
    slots: int
    is_alone: bool
    release: Callable[[], None] = field(init=False)


class Dispatcher:
    """Runs one model on one pool, and remembers its pace from block to block."""

    def __init__(self, pool: Pool, recipe: Recipe, owner: str) -> None:
        self.pool, self.recipe, self.owner = pool, recipe, owner
        self.pace = Pace(recipe.function)
        self._bundled: Recipe | None = None
        self.blind_workers: set[str] = set()  # Those that do not see the model's files.
        self._dispatch: _Dispatch | None = None

    def run(self, work: Work) -> bool:
        """Whether it came back early, with runs under way. If so, call it again."""
        self._dispatch = self._dispatch or _Dispatch(self, work)
        is_under_way = False
        try:
            is_under_way = self._dispatch.run()
        except BaseException:
            self.abandon()
            raise
        finally:
            if not is_under_way:
                self._dispatch = None
                self.pool.rest()
        return is_under_way

    def wake(self) -> None:
        """From any thread: have `run` ask its work at once whether to pause."""
        if dispatch := self._dispatch:
            dispatch.results.put(None)

    def abandon(self) -> None:
        """Store the runs that have ended, and wait for no other."""
        dispatch, self._dispatch = self._dispatch, None
        if dispatch:
            with suppress(Exception):
                dispatch.collect(0)

    def recipe_for(self, worker: str) -> Recipe:
        if self.pool.settings.shared_files and worker not in self.blind_workers:
            return self.recipe
        self._bundled = self._bundled or bundled(self.recipe)
        return self._bundled


class _Dispatch:
    """Each task is pinned to a worker with a free slot. Dask then never moves or repeats one on
    its own, and a worker's death is laid only on runs that it was really making."""

    def __init__(self, dispatcher: Dispatcher, work: Work) -> None:
        self.dispatcher, self.work = dispatcher, work
        self.pool, self.pace = dispatcher.pool, dispatcher.pace
        self.fresh: deque[int] = deque()
        self.again: deque[list[int]] = deque()
        # Runs that shared a worker when it died. Each is tried again with a worker to itself.
        self.suspects: deque[int] = deque()
        self.interruptions: Counter[int] = Counter()
        self.failures: Counter[int] = Counter()
        self.tasks: set[_Task] = set()
        self.ended: list[_Task] = []
        self.taken: Counter[str] = Counter()
        self.results: queue.SimpleQueue[tuple[_Task, BatchResult] | None] = queue.SimpleQueue()
        self.slots: dict[str, int] = {}
        self.draining: set[str] = set()
        self.received = self.unfinished = 0
        self.tended = self.long_tended = 0.0
        self.fatal: Exception | None = None

    def run(self) -> bool:
        self._receive()
        self._tend()
        self._fill()
        while self.tasks or (self.unfinished and self._may_start()):
            # Runs that have grown longer may no longer fit a worker's remaining walltime.
            is_due = time.monotonic() - self.tended > _TEND_SECONDS
            if is_due or self.pace.long_run > self.long_tended:
                self._tend()
            self._fill()
            # Only now: Dask holds a message back for 10 ms after it has sent another.
            while self.ended:
                self.ended.pop().release()
            if self.work.may_grow() and self._has_idle_slot() and self._may_start():
                return True
            if self.work.should_pause():
                return True
            self.collect(_TEND_SECONDS)
        if self.fatal:
            raise self.fatal
        return False

    def _receive(self) -> bool:
        """Whether the work has appended rows."""
        new, self.received = self.work.rows[self.received :], len(self.work.rows)
        self.fresh.extend(new)
        self.unfinished += len(new)
        return bool(new)

    @property
    def _capacity(self) -> int:
        return min(sum(self.slots.values()), self.pool.settings.workers or sys.maxsize)

    def _may_start(self) -> bool:
        started = len(self.work.rows) - len(self.fresh) - len(self.again) - len(self.suspects)
        return not self.fatal and self.work.may_start(
            started, self._capacity, self.pace.typical_run
        )

    def _has_idle_slot(self) -> bool:
        """While others work. A suspect waits for a whole worker, so no new run may go before it."""
        if self.fresh or self.again or self.suspects or not 0 < len(self.tasks) < self._capacity:
            return False
        return any(self.taken[w] < n for w, n in self.slots.items() if w not in self.draining)

    def _tend(self) -> None:
        self.slots = self.pool.slots()
        self.collect(0)
        for task in [task for task in self.tasks if task.worker not in self.slots]:
            self._settle(task, ConnectionError())
        self.tended, self.long_tended = time.monotonic(), self.pace.long_run
        wanted = self.unfinished + self.work.rows_to_come
        self.draining = self.pool.tend(wanted, +self.taken, self.long_tended)
        self.work.tick(self._capacity, self.pace.typical_run)

    def _fill(self) -> None:
        for worker, slots in self.slots.items():
            while worker not in self.draining and self.taken[worker] < slots:
                if len(self.tasks) >= self._capacity or not self._may_start():
                    return
                if self.suspects and not self.taken[worker]:
                    self._submit([self.suspects.popleft()], worker, slots)
                elif self.again:
                    self._submit(self.again.popleft(), worker, 1)
                elif self.fresh:
                    size = min(self.pace.size, math.ceil(len(self.fresh) / self._capacity))
                    self._submit([self.fresh.popleft() for _ in range(size)], worker, 1)
                elif self.suspects:
                    break
                else:
                    self.work.fill(self.pace.size, self._capacity)
                    if not self._receive():
                        return
                    self._submit([self.fresh.popleft() for _ in range(len(self.fresh))], worker, 1)

    def _submit(self, rows: list[int], worker: str, slots: int) -> None:
        task = _Task(rows, worker, slots, slots == self.slots[worker])
        task.release = self.pool.start(
            worker,
            self.dispatcher.owner,
            self.dispatcher.recipe_for(worker),
            self.work.batch(rows),
            lambda result: self.results.put((task, result)),
        )
        self.tasks.add(task)
        self.taken[worker] += slots
        self.work.begin(rows, worker)

    def collect(self, patience: float) -> None:
        with suppress(queue.Empty):
            ended = self.results.get(patience > 0, patience)
            while True:
                if ended:
                    self._settle(*ended)
                ended = self.results.get_nowait()

    def _settle(self, task: _Task, result: BatchResult) -> None:
        if task not in self.tasks:
            return
        self.tasks.remove(task)
        self.taken[task.worker] -= task.slots
        self.ended.append(task)
        if isinstance(result, list):
            self._take(task.rows, result)
        elif isinstance(result, OSError):
            self._lose(task)
        else:
            self.again.appendleft(task.rows)
            if isinstance(result, SourcesMissing):
                self.dispatcher.blind_workers.add(task.worker)
            elif isinstance(result, InputError | PlatformError):
                self.fatal = self.fatal or result  # Runs under way are paid for: let them end.
            else:
                self.fatal = self.fatal or PlatformError(
                    f"The worker at {task.worker} could not start a run: {result!r}. "
                    "It needs the same sobol-flows as the driver."
                )

    def _take(self, rows: list[int], outcomes: list[Outcome]) -> None:
        if not outcomes:
            self.again.extendleft([rows[len(rows) // 2 :], rows[: len(rows) // 2]])
            return
        self.fresh.extendleft(reversed(rows[len(outcomes) :]))
        rows = rows[: len(outcomes)]
        if outcomes[-1].interrupted and self._is_last_try(rows[-1]):
            outcomes[-1] = _given_up(outcomes[-1])
        elif outcomes[-1].interrupted:
            self.again.appendleft([rows.pop()])
            outcomes.pop()
        final = {r: o for r, o in zip(rows, outcomes, strict=True) if not self._is_retried(r, o)}
        if final:
            self._store(list(final), list(final.values()))

    def _is_retried(self, row: int, outcome: Outcome) -> bool:
        """For a function, whose timeout ends its host. A command's host retries by itself."""
        recipe = self.dispatcher.recipe
        if not outcome.fails(self.work.used) or outcome.interrupted or recipe.command:
            return False
        self.failures[row] += 1
        if self.failures[row] > recipe.retries:
            return False
        self.again.append([row])
        return True

    def _lose(self, task: _Task) -> None:
        self.draining.add(task.worker)
        if len(task.rows) > 1:
            self.again.extend([row] for row in task.rows)
        elif task.is_alone and self._is_last_try(task.rows[0]):
            self._store(task.rows, [_given_up(Outcome(error="its worker died"))])
        else:
            self.suspects.extend(task.rows)

    def _is_last_try(self, row: int) -> bool:
        self.interruptions[row] += 1
        return self.interruptions[row] >= MOST_INTERRUPTIONS

    def _store(self, rows: list[int], outcomes: list[Outcome]) -> None:
        self.pace.observe(outcomes)
        self.unfinished -= len(rows)
        self.work.store(rows, outcomes)


def _given_up(outcome: Outcome) -> Outcome:
    return outcome._replace(error=f"{outcome.error}, in each of {MOST_INTERRUPTIONS} tries")
