"""Between a dispatcher and the ledger: which outcomes to store, and which runs to make for that."""

import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from typing import NamedTuple

from sobol_tasks.compute.pool import Pool
from sobol_tasks.compute.triage.held import HeldFailures
from sobol_tasks.compute.triage.hosts import Hosts
from sobol_tasks.compute.triage.limits import is_at_limit, limit_error, loss_error, would_recur
from sobol_tasks.compute.triage.outage import Outage, symptom
from sobol_tasks.compute.triage.record import Record
from sobol_tasks.compute.triage.streaks import SHORTEST_STREAK, Failure, Streak
from sobol_tasks.models.messages import Batch, Outcome, Recipe
from sobol_tasks.models.setbacks import Cause, Setback

# A block may end in familiar failures that no run is left to witness. A test run that takes more
# seconds than this is made for them only if there are so many in a row.
_CHEAP_TEST = 5.0
_WORTH_A_DEAR_TEST = 3
# A run whose job is lost this often in one call ends the call.
_MOST_LOSSES = 5


@dataclass(eq=False)
class Start:
    """A batch under way. It has no `rows` if it is a test. `host` may not be known yet."""

    rows: list[int]
    batch: Batch
    host: str
    time: float


class Remake(NamedTuple):
    """A run to make again before any other, and if possible not on the host that failed it."""

    row: int
    host: str


class Triage:
    """For one model. With a `fatal` error no run starts, and it is raised once all have ended."""

    running: Collection[Start]

    def __init__(self, pool: Pool, recipe: Recipe, record: Record) -> None:
        self._pool, self._recipe, self._record = pool, recipe, record
        self._held, self._streak, self._hosts = HeldFailures(record), Streak(), Hosts()
        is_down = record.was_down and record.known_good(0) is not None
        self.outage = Outage(pool.settings.patience, is_down)
        self._losses: Counter[str] = Counter()
        self._job_hosts, self._has_fixed_hosts = record.job_hosts(), False
        self.has_kills = any(is_at_limit(each) for each in record.standing.values())
        for host in record.bad_hosts():
            pool.avoid(host)

    def begin(
        self,
        store: Callable[[list[int], list[Outcome]], None],
        requeue: Callable[[list[int]], None],
    ) -> None:
        """A new dispatch. What the last one left undecided is found again in `runs/`."""
        self._held.release(self._held.failures)
        self._held.repeating.clear()
        self._store, self._requeue = store, requeue
        self.remakes: deque[Remake] = deque()
        self._to_store: dict[int, Outcome] = {}
        self.fatal: Exception | None = None

    def stop(self, error: Exception | None) -> None:
        self.fatal = self.fatal or error

    @property
    def is_busy(self) -> bool:
        return bool(self._held.failures or self.remakes or self.outage.is_on)

    @property
    def most_failures(self) -> int:
        """How many in a row a host may see before it should hand the rest of its batch back."""
        return self._held.long_streak if self._held.has_familiar else SHORTEST_STREAK

    def see_hosts(self, hosts: Collection[str]) -> None:
        """Those of the pool's workers, each empty if the queue will choose."""
        named = set(hosts) - {""}
        if named <= self._pool.avoided_hosts and self._pool.settings.cluster == "local":
            self._pool.avoided_hosts -= named  # No other worker can be asked for.
        self._has_fixed_hosts = bool(named)
        known = self._job_hosts if self._pool.settings.jobs == "per_run" else set()
        self._hosts.usable = (named or known) - self._pool.avoided_hosts

    def refuse_killed(self, names: Sequence[str]) -> None:
        """End the call if one of these runs would only be killed again."""
        standing = self._record.standing
        for name in names:
            if name in standing:
                self._stop_at_limit(standing[name])

    def is_paused(self, host: str | None = None) -> bool:
        """Whether no ordinary run may start: anywhere, or on that host."""
        if self.outage.is_on or (host and host in self._pool.avoided_hosts):
            return True
        if not self._held.failures:
            return False
        if self._is_alarming(self._streak, None):
            return self._record.known_good(0) is not None
        if host and self._hosts.usable - {host}:
            return self._is_alarming(self._hosts.nodes[host], host)
        return False

    def next_remake(self, host: str) -> tuple[int, frozenset[str]] | None:
        """A row for a free slot on that host, and the hosts that its job is to keep off."""
        if not self.remakes or self.outage.is_on or self._is_alarming(self._streak, None):
            return None
        worse = {h for h in self._hosts.worse_than_the_best() if self._has_streak(h)}
        for remake in self.remakes:
            choices = (worse | {remake.host}, worse)
            off = next((each for each in choices if self._hosts.usable - each), set())
            if not host or host not in off | self._pool.avoided_hosts:
                self.remakes.remove(remake)
                return remake.row, frozenset(off - {""})
        return None

    def next_test(self, host: str, is_stalled: bool) -> Batch | None:
        """A test run for a free slot, if one is due. `is_stalled`: nothing runs, or can start."""
        if not self._is_test_due(is_stalled):
            return None
        off = frozenset(self._hosts.worse_than_the_best() - {""})
        known = self._record.known_good(self.outage.failed_tests)
        if known is None or (host and host in off | self._pool.avoided_hosts):
            return None
        self._record.add([Setback(known.batch.names[0], known.batch.attempts[0], "open test")])
        return replace(known.batch, retries=0, keep_off=off)

    def settle_without_test(self) -> None:
        """With nothing running: accept the failures that no test could clear, or is worth."""
        held = self._held
        if not self.remakes:
            held.repeating.clear()  # Any left were cut off, and wait among the ordinary runs.
            self._review()
        if not self.remakes and self._record.known_good(0) is None:
            self._void(held.worth_repeating_blindly(self._hosts.usable), "repeat")
        if held.failures and not self.remakes and not self._is_worth_a_test():
            self._accept(held.release(held.failures))
        self._flush()

    def take(self, start: Start, places: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        """The final outcomes of the runs at these places of a batch that has ended."""
        errors = self._record.errors(outcomes)
        times = _start_times(start, outcomes)
        for has_failed, group in groupby(range(len(outcomes)), lambda n: bool(errors[n])):
            own = list(group)
            if has_failed:
                for n in own:
                    self._hold(self._failure(start, places[n], outcomes[n], errors[n], times[n]))
                self._mark_streaks(outcomes[own[0]].host)
            else:
                self._to_store.update((start.rows[places[n]], outcomes[n]) for n in own)
                runs = [start.batch.names[places[n]] for n in own]
                self._end_repeats(runs)
                self._succeed(runs, outcomes[own[-1]], times[own[-1]])
        self._review()
        self._flush()

    def take_test(self, start: Start, outcome: Outcome) -> None:
        error = self._record.errors([outcome])[0]
        started = _start_times(start, [outcome])[0] or start.time
        test = self._failure(start, 0, outcome, error, started)
        test.is_held = False
        self._record.add([test.setback("test")])
        if not error:
            if self.outage.is_on:
                self._record.say("The outage is over.")
            self.outage.is_on = False
            self._succeed([test.run], outcome, started)
            self._review()
            self._flush()
            return
        outcome = outcome._replace(error=error)
        self._hosts.excuse_all()
        self._hosts.fail(test)
        spoilt = [each for each in self._held.failures if not self._predates(each, test)]
        self._void(self._held.release(spoilt), "outage")
        if not self.outage.failed_tests:
            self._record.say(
                f"{symptom(outcome)}. Taking this for an outage: no failure is stored, and it is "
                f"tested again for up to {self.outage.patience:g} s (compute.patience)."
            )
        self.stop(self.outage.fail_test(outcome))

    def take_kill(self, start: Start, place: int, outcome: Outcome, is_forgone: bool) -> None:
        assert outcome.kill
        cause, allowed = outcome.kill
        failure = self._failure(start, place, outcome, outcome.error, start.time)
        failure.is_held = False
        if cause == "lost" and self._pool.settings.jobs != "per_run":
            failure.attempt = 0  # Its solver may yet finish, and leave a receipt to adopt.
        if allowed is None and cause in (limits := self._pool.limits()):
            allowed = limits[cause].amount
        kill = failure.setback(cause)._replace(allowed=allowed, timeout=self._recipe.timeout)
        self._record.add([kill])
        self.has_kills |= is_at_limit(kill)
        if is_forgone:
            return
        self._stop_at_limit(kill)
        self.remakes.append(Remake(failure.row, failure.host))
        if cause == "lost":
            self._hosts.fail(failure)
            self._hosts.await_elsewhere(failure)
            self._losses[kill.run] += 1
            if self._losses[kill.run] >= _MOST_LOSSES:
                self.stop(loss_error(kill, _MOST_LOSSES))

    def note_interruption(self, run: str, outcome: Outcome) -> None:
        where = outcome.host, outcome.job
        self._record.add([Setback(run, 0, "lost", outcome.error, *where, outcome.duration)])

    def _failure(
        self, start: Start, place: int, outcome: Outcome, error: str, started: float | None
    ) -> Failure:
        """With no time for its start, it was adopted, and may be as recent as any."""
        run, kind = start.batch.names[place], self._record.kind(error, outcome.log)
        attempt = max(outcome.attempt, start.batch.attempts[place])
        started = start.time if started is None else started
        ended = started + outcome.duration if len(start.batch) > 1 else time.time()
        row = start.rows[place] if start.rows else -1
        ended = min(outcome.ended, time.time()) or ended
        failure = Failure(row, run, attempt, outcome, error, kind, started, ended)
        failure.is_adopted = ended < start.time
        if (earlier := self._record.standing.get(run)) and earlier.cause == "repeat":
            repeats = self._record.repeats(run)
            failure.repeats = repeats if repeats > 1 or earlier.kind == kind else 0
        failure.is_familiar = self._held.is_familiar(kind)
        return failure

    def _hold(self, failure: Failure) -> None:
        self._held.repeating.pop(failure.run, None)
        if self._recipe.command and not (failure.outcome.attempt or failure.outcome.interrupted):
            self._accept([failure])  # A formula had no value, and no solver was started.
        elif self.outage.is_on or failure.host in self._pool.avoided_hosts:
            failure.is_held = False
            self._void([failure], "outage" if self.outage.is_on else "node")
        else:
            self._held.failures.append(failure)
            self._streak.add(failure)
            self._hosts.fail(failure)

    def _end_repeats(self, runs: Sequence[str]) -> None:
        """These runs have succeeded."""
        standing = self._record.standing
        for run in runs if standing else ():
            self._held.repeating.pop(run, None)
            if (earlier := standing.get(run)) and earlier.cause == "repeat":
                self._held.disprove(earlier.kind)

    def _succeed(self, runs: Sequence[str], last: Outcome, started: float | None) -> None:
        if last.job:
            self._job_hosts.add(last.host)
        if started is not None:
            self._streak.break_at(started)
            self._hosts.succeed(last.host, runs, started)

    def _mark_streaks(self, host: str) -> None:
        self._streak.mark(self._running_since(None), self._held.long_streak)
        if self._hosts.usable - {host}:
            self._hosts.nodes[host].mark(self._running_since(host), self._held.long_streak)

    def _review(self) -> None:
        for host in set(self._hosts.bad()) - self._pool.avoided_hosts:
            self._avoid(host)
        if self._held.failures:
            busy = {start.host for start in self.running}
            review = self._held.review(lambda failure: self._is_witnessed(failure, busy))
            self._accept(review.accepted)
            self._void(review.to_repeat, "repeat")

    def _is_witnessed(self, failure: Failure, busy_hosts: set[str]) -> bool:
        """To store it takes a witness on its own node, as long as that is still making runs."""
        if self._streak.last_success < failure.ended:
            return False
        node = self._hosts.nodes[failure.host]
        if node.last_success >= failure.ended or self._held.needs_repeat(failure):
            return True
        if failure.host and failure.host in busy_hosts:
            return False
        if self._has_fixed_hosts and not node.succeeded and self._hosts.usable - {failure.host}:
            failure.is_void = True
        return True

    def _predates(self, failure: Failure, test: Failure) -> bool:
        """Whether it is unlike the outage's failures, and a run that began after it is going on."""
        is_outlived = any(start.time >= failure.ended for start in self.running)
        return is_outlived and failure.is_familiar and failure.kind != test.kind

    def _is_test_due(self, is_stalled: bool) -> bool:
        if any(not start.rows for start in self.running):
            return False
        if self.outage.is_on:
            return self.outage.is_test_due
        if not self._held.failures:
            return False
        if self._is_alarming(self._streak, None):  # Runs that are under way may yet break it.
            first = min(failure.started for failure in self._streak.failures)
            return is_stalled or all(start.time < first for start in self.running)
        return is_stalled

    def _is_worth_a_test(self) -> bool:
        held, known = self._held, self._record.known_good(0)
        return known is not None and (
            known.duration <= _CHEAP_TEST
            or len(self._streak.failures) >= _WORTH_A_DEAR_TEST
            or any(each.repeats or held.needs_repeat(each) for each in held.failures)
        )

    def _is_alarming(self, streak: Streak, host: str | None) -> bool:
        if len(streak.failures) < SHORTEST_STREAK:
            return False
        return streak.is_alarming(self._running_since(host), self._held.long_streak, time.time())

    def _has_streak(self, host: str) -> bool:
        return len(self._hosts.nodes[host].failures) >= SHORTEST_STREAK

    def _running_since(self, host: str | None) -> list[float]:
        return sorted(start.time for start in self.running if host in (None, start.host))

    def _accept(self, failures: Sequence[Failure]) -> None:
        self._to_store.update((failure.row, failure.outcome) for failure in failures)

    def _flush(self) -> None:
        outcomes, self._to_store = self._to_store, {}
        if outcomes:
            self.outage.note_progress()
            self._store(list(outcomes), list(outcomes.values()))

    def _void(self, failures: Sequence[Failure], cause: Cause) -> None:
        """The record comes first: it is what keeps their receipts from being adopted."""
        if failures:
            self._record.add([failure.setback(cause) for failure in failures])
        for failure in failures:
            self._hosts.await_elsewhere(failure)
        if cause == "repeat":
            self.remakes.extend(Remake(failure.row, failure.host) for failure in failures)
        else:
            self._requeue([failure.row for failure in failures])

    def _avoid(self, host: str) -> None:
        error = self._hosts.nodes[host].failures[-1].error.partition("\n")[0]
        self._record.add_bad_host(host, error)
        self._record.say(
            f"The node {host} fails runs that others finish, and gets no more: {error}"
        )
        self._pool.avoid(host)
        self._hosts.usable.discard(host)
        own = [failure for failure in self._held.failures if failure.host == host]
        self._void(self._held.release(own), "node")

    def _stop_at_limit(self, kill: Setback) -> None:
        limits = self._pool.limits()
        if would_recur(kill, limits, self._recipe.timeout):
            self.stop(limit_error(kill, limits, self._recipe.key))


def _start_times(start: Start, outcomes: Sequence[Outcome]) -> list[float | None]:
    """None for runs that came back sooner than they could have been made, and so were adopted."""
    if outcomes[0].ended:
        return [min(outcome.ended, time.time()) - outcome.duration for outcome in outcomes]
    if len(start.batch) == 1 and start.time + outcomes[0].duration > time.time():
        return [None]
    durations = (outcome.duration for outcome in outcomes[:-1])
    return list(accumulate(durations, initial=start.time))
