"""Keeping a pool's workers busy with the missing runs of a block, and storing each as it ends."""

import math
import queue
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sobol_core.errors import InputError
from sobol_tasks.compute.pace import Pace
from sobol_tasks.compute.pool import BatchResult, Pool
from sobol_tasks.compute.triage.starts import Start
from sobol_tasks.compute.triage.triage import Triage
from sobol_tasks.compute.triage.waves import Waves
from sobol_tasks.compute.work import Work
from sobol_tasks.errors import PlatformError, SolverMissing
from sobol_tasks.models.messages import Batch, Outcome, Recipe, SourcesMissing
from sobol_tasks.models.recipe import bundled

# How often a run may be cut off, with nothing else to blame, before it counts as failed.
MOST_INTERRUPTIONS = 3
# How soon new and lost workers are noticed, and how often progress is shown.
_TEND_SECONDS = 0.5


@dataclass(eq=False)
class _Task(Start):
    """A batch on its way. It takes up `slots` of its worker: one, or all to be alone there."""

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
        self._triage: Triage | None = None
        self._dispatch: _Dispatch | None = None

    def run(self, work: Work) -> bool:
        """Whether it came back early, with runs under way. If so, call it again."""
        self._triage = self._triage or Triage(self.pool, self.recipe, work.record())
        self._dispatch = self._dispatch or _Dispatch(self, work, self._triage)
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

    def __init__(self, dispatcher: Dispatcher, work: Work, triage: Triage) -> None:
        self.dispatcher, self.work, self.triage = dispatcher, work, triage
        self.pool, self.pace = dispatcher.pool, dispatcher.pace
        self.fresh: deque[int] = deque()
        self.again: deque[list[int]] = deque()
        # Runs that shared a worker when it died. Each is tried again with a worker to itself.
        self.suspects: deque[int] = deque()
        self.interruptions: Counter[int] = Counter()
        self.failures: Counter[int] = Counter()
        self.tasks: set[_Task] = set()
        triage.begin(self.tasks, self._store, self._requeue)
        self.waves = Waves()
        self.ended: list[_Task] = []
        self.taken: Counter[str] = Counter()
        self.results: queue.SimpleQueue[tuple[_Task, BatchResult] | None] = queue.SimpleQueue()
        self.slots: dict[str, int] = {}
        self.draining: set[str] = set()
        self.received = self.unfinished = 0
        self.tended = self.long_tended = 0.0

    def run(self) -> bool:
        self._receive()
        self._tend()
        self._fill()
        while self.tasks or (self.unfinished and self._goes_on()):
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
            if not self.pool.keep_up(is_failing=bool(self.triage.fatal)):
                break
            if self.tasks or self.unfinished:
                self.collect(_TEND_SECONDS)
        while self.ended:
            self.ended.pop().release()
        if self.triage.fatal:
            raise self.triage.fatal
        return False

    def _receive(self) -> bool:
        """Whether the work has appended rows."""
        new, self.received = self.work.rows[self.received :], len(self.work.rows)
        if new and (under_way := self.pool.runs_under_way()):
            names = dict(zip(new, self.work.batch(new).names, strict=True))
            new = sorted(new, key=lambda row: names[row] not in under_way)
        self.fresh.extend(new)
        self.unfinished += len(new)
        if new and self.triage.kills.is_any_at_limit:
            self.triage.stop(self.triage.kills.error_before(self.work.batch(new).names))
        return bool(new)

    @property
    def _capacity(self) -> int:
        return min(sum(self.slots.values()), self.pool.settings.workers or sys.maxsize)

    @property
    def _batch_size(self) -> int:
        return min(self.pace.size, self.pool.largest_batch)

    def _may_start(self) -> bool:
        started = len(self.work.rows) - len(self.fresh) - len(self.again) - len(self.suspects)
        # With none under way, the work is to judge the runs so far before it fills more slots.
        slots = self._capacity if self.tasks else min(self._capacity, 1)
        return not self.triage.fatal and self.work.may_start(started, slots, self.pace.typical_run)

    def _has_room(self) -> bool:
        if len(self.tasks) >= self._capacity:
            return False
        return not self.pool.starts_at_once or self.waves.has_room(
            self.tasks, self.pace.typical_run
        )

    def _may_check(self) -> bool:
        """Tests and repeats heed only the time, as the work may be waiting for what they decide."""
        slots = 0 if self.triage.outage.failed_tests else self._capacity
        return not self.triage.fatal and self.work.may_start(0, slots, self.pace.typical_run)

    def _goes_on(self) -> bool:
        """With no run under way."""
        return self._may_check() if self.triage.is_busy else self._may_start()

    def _has_idle_slot(self) -> bool:
        """While others work. A suspect waits for a whole worker, so no new run may go before it."""
        if self.fresh or self.again or self.suspects or not 0 < len(self.tasks) < self._capacity:
            return False
        return any(not self.triage.is_paused(self.pool.host_of(w)) for w in self._free_workers())

    def _free_workers(self) -> list[str]:
        if len(self.tasks) >= self._capacity:
            return []
        return [w for w, n in self.slots.items() if self.taken[w] < n and w not in self.draining]

    def _tend(self) -> None:
        self.slots = self.pool.slots()
        self.collect(0)
        for task in [task for task in self.tasks if task.worker not in self.slots]:
            self._settle(task, ConnectionError())
        self.tended, self.long_tended = time.monotonic(), self.pace.long_run
        self.triage.see_hosts(set(map(self.pool.host_of, self.slots)))
        wanted = self.unfinished + self.work.rows_to_come
        if self.triage.fatal or self.triage.outage.is_on:  # New jobs would have nothing to do.
            wanted = max(len(self.tasks), 0 if self.triage.fatal else 1)
        self.draining = self.pool.tend(wanted, +self.taken, self.long_tended)
        self.work.tick(self._capacity, self.pace.typical_run)

    def _fill(self) -> None:
        self._start_checks(is_stalled=False)
        self._start_runs()
        if self.triage.is_busy and not (self.tasks or self.triage.fatal) and self._free_workers():
            self.triage.settle_without_test()
            self._start_checks(is_stalled=False)
            self._start_runs()
            self._start_checks(is_stalled=True)

    def _start_checks(self, is_stalled: bool) -> None:
        for worker in self._free_workers() if self.triage.is_busy and self._may_check() else ():
            host = self.pool.host_of(worker)
            while self.taken[worker] < self.slots[worker] and len(self.tasks) < self._capacity:
                if remake := self.triage.next_remake(host):
                    row, hosts = remake
                    self._submit([row], worker, 1, replace(self.work.batch([row]), keep_off=hosts))
                elif test := self.triage.next_test(host, is_stalled and not self.tasks):
                    self._submit([], worker, 1, test)
                else:
                    break

    def _start_runs(self) -> None:
        for worker in self._free_workers():
            slots, host = self.slots[worker], self.pool.host_of(worker)
            while self.taken[worker] < slots and not self.triage.is_paused(host):
                if not (self._has_room() and self._may_start()):
                    return
                if self.suspects and not self.taken[worker]:
                    self._submit([self.suspects.popleft()], worker, slots)
                elif self.again:
                    self._submit(self.again.popleft(), worker, 1)
                elif self.fresh:
                    size = min(self._batch_size, math.ceil(len(self.fresh) / self._capacity))
                    self._submit([self.fresh.popleft() for _ in range(size)], worker, 1)
                elif self.suspects:
                    break
                else:
                    self.work.fill(self._batch_size, self._capacity)
                    if not self._receive():
                        return
                    self._submit([self.fresh.popleft() for _ in range(len(self.fresh))], worker, 1)

    def _submit(self, rows: list[int], worker: str, slots: int, batch: Batch | None = None) -> None:
        batch = batch or replace(self.work.batch(rows), most_failures=self.triage.most_failures)
        host, is_alone = self.pool.host_of(worker), slots == self.slots[worker]
        task = _Task(rows, batch, host, time.time(), worker, slots, is_alone)
        task.release = self.pool.start(
            worker,
            self.dispatcher.owner,
            self.dispatcher.recipe_for(worker),
            batch,
            lambda result: self.results.put((task, result)),
        )
        self.tasks.add(task)
        self.taken[worker] += slots
        if rows:
            self.waves.add(task)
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
            self._take(task, result)
        elif isinstance(result, OSError):
            self._lose(task)
        elif isinstance(result, SolverMissing) and self.triage.is_fault_of_place(task.host):
            attempt = task.batch.attempts[0]
            self._take(task, [Outcome(error=result.problem, attempt=attempt, host=task.host)])
        else:
            if task.rows:
                self.again.appendleft(task.rows)
            if isinstance(result, SourcesMissing):
                self.dispatcher.blind_workers.add(task.worker)
            elif isinstance(result, InputError | PlatformError):
                self.triage.stop(result)
            else:
                self.triage.stop(
                    PlatformError(
                        f"The worker at {task.worker} could not start a run: {result!r}. "
                        "It needs the same sobol-flows as the driver."
                    )
                )

    def _take(self, task: _Task, outcomes: list[Outcome]) -> None:
        rows = task.rows
        if not rows:
            self.triage.take_test(task, outcomes[0])
            return
        if not outcomes:
            self.again.extendleft([rows[len(rows) // 2 :], rows[: len(rows) // 2]])
            return
        self.fresh.extendleft(reversed(rows[len(outcomes) :]))
        last = len(outcomes) - 1
        outcome = self._explained(task, outcomes.pop())
        if not outcome.error:
            self.waves.succeed(task)
        if outcome.kill:
            self._take_kill(task, last, outcome)
        elif not outcome.interrupted:
            outcomes.append(outcome)
        elif self._is_last_try(rows[last]):
            outcomes.append(_given_up(outcome))
        else:
            self.triage.note_interruption(task.batch.names[last], outcome)
            self.again.appendleft([rows[last]])
        final = {n: o for n, o in enumerate(outcomes) if not self._is_retried(rows[n], o)}
        if final:
            self.triage.take(task, list(final), list(final.values()))

    def _take_kill(self, task: _Task, place: int, outcome: Outcome) -> None:
        assert outcome.kill
        is_forgone = outcome.kill.cause != "lost" and self.work.forgo(task.rows[place])
        self.unfinished -= is_forgone
        self.triage.take_kill(task, place, outcome, is_forgone)

    def _explained(self, task: _Task, outcome: Outcome) -> Outcome:
        if outcome.kill or not outcome.interrupted:
            return outcome
        return self.pool.explain(task.worker, outcome, time.time() - task.time)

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
            return
        outcome = Outcome(error="its worker died", interrupted=True, host=task.host)
        if not task.rows:
            self.triage.take_test(task, outcome)
        elif (outcome := self._explained(task, outcome)).kill:
            self._take_kill(task, 0, outcome)
        elif task.is_alone and self._is_last_try(task.rows[0]):
            self.triage.take(task, [0], [_given_up(outcome)])
        else:
            self.triage.note_interruption(task.batch.names[0], outcome)
            self.suspects.extend(task.rows)

    def _is_last_try(self, row: int) -> bool:
        self.interruptions[row] += 1
        return self.interruptions[row] >= MOST_INTERRUPTIONS

    def _requeue(self, rows: list[int]) -> None:
        """Their failures were the platform's, so they get all their tries again."""
        for row in rows:
            del self.failures[row], self.interruptions[row]
        self.fresh.extendleft(reversed(rows))

    def _store(self, rows: list[int], outcomes: list[Outcome]) -> None:
        self.pace.observe(outcomes)
        self.unfinished -= len(rows)
        self.work.store(rows, outcomes)


def _given_up(outcome: Outcome) -> Outcome:
    return outcome._replace(error=f"{outcome.error}, in each of {MOST_INTERRUPTIONS} tries")
