"""Between a dispatcher and the ledger: which outcomes to store, and which runs to make for that."""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from sobol_tasks.compute.pool import Pool
from sobol_tasks.compute.triage.evidence import Evidence
from sobol_tasks.compute.triage.held import HeldFailures
from sobol_tasks.compute.triage.limits import Kills
from sobol_tasks.compute.triage.outage import Outage, symptom
from sobol_tasks.compute.triage.record import Record
from sobol_tasks.compute.triage.starts import Start, failure_of, start_times
from sobol_tasks.compute.triage.streaks import SHORTEST_STREAK, Failure
from sobol_tasks.models.messages import Batch, Outcome, Recipe
from sobol_tasks.models.setbacks import Cause, Setback

# A block may end in familiar failures that no run is left to witness. A test run that takes more
# seconds than this is made for them only if there are so many in a row.
_CHEAP_TEST = 5.0
_WORTH_A_DEAR_TEST = 3


class Remake(NamedTuple):
    """A run to make again before any other, and if possible not on the host that failed it."""

    row: int
    host: str


class Triage:
    """For one model. With a `fatal` error no run starts, and it is raised once all have ended."""

    def __init__(self, pool: Pool, recipe: Recipe, record: Record) -> None:
        self._pool, self._recipe, self._record = pool, recipe, record
        self._held, self.kills = HeldFailures(record), Kills(pool, recipe, record)
        self._evidence = Evidence(self._held)
        self._hosts = self._evidence.hosts
        is_down = record.was_down and record.known_good(0) is not None
        self.outage = Outage(pool.settings.patience, is_down)
        self._job_hosts = record.job_hosts()
        for host in record.bad_hosts():
            pool.avoid(host)

    def begin(
        self,
        running: Collection[Start],
        store: Callable[[list[int], list[Outcome]], None],
        requeue: Callable[[list[int]], None],
    ) -> None:
        """A new dispatch. What the last one left undecided is found again in `runs/`."""
        self._held.release(self._held.failures)
        self._held.repeating.clear()
        self._evidence.running, self._store, self._requeue = running, store, requeue
        self.remakes: deque[Remake] = deque()
        self._successes: dict[int, Outcome] = {}
        self._accepted: dict[int, Outcome] = {}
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
        self._evidence.has_fixed_hosts = bool(named)
        known = self._job_hosts if self._pool.settings.jobs == "per_run" else set()
        self._hosts.usable = (named or known) - self._pool.avoided_hosts

    def is_paused(self, host: str | None = None) -> bool:
        """Whether no ordinary run may start: anywhere, or on that host."""
        if self.outage.is_on or (host and host in self._pool.avoided_hosts):
            return True
        if not self._held.failures:
            return False
        if self._evidence.is_alarming():
            if self._record.known_good(0) is not None:
                return True
            return self._pool.starts_at_once and not self._evidence.is_probe_due()
        if host and self._hosts.usable - {host}:
            return self._evidence.is_alarming(host)
        return False

    def next_remake(self, host: str) -> tuple[int, frozenset[str]] | None:
        """A row for a free slot on that host, and the hosts that its job is to keep off."""
        if not self.remakes or self.is_paused():
            return None
        worse = self._evidence.suspect_hosts()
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
        times = start_times(start, outcomes)
        for has_failed, group in groupby(range(len(outcomes)), lambda n: bool(errors[n])):
            own = list(group)
            if has_failed:
                for n in own:
                    self._hold(self._failure(start, places[n], outcomes[n], errors[n], times[n]))
                self._evidence.mark_streaks(outcomes[own[0]].host)
            else:
                self._successes.update((start.rows[places[n]], outcomes[n]) for n in own)
                runs = [start.batch.names[places[n]] for n in own]
                self._end_repeats(runs)
                self._succeed(runs, outcomes[own[-1]], times[own[-1]])
        self._review()
        self._flush()

    def take_test(self, start: Start, outcome: Outcome) -> None:
        error = self._record.errors([outcome])[0]
        started = start_times(start, [outcome])[0] or start.time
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
        predates = self._evidence.predates_outage
        spoilt = [each for each in self._held.failures if not predates(each, test)]
        self._void(self._held.release(spoilt), "outage")
        if not self.outage.failed_tests:
            self._record.say(
                f"{symptom(outcome)}. Taking this for an outage: no failure is stored, and it is "
                f"tested again for up to {self.outage.patience:g} s (compute.patience)."
            )
        self.stop(self.outage.fail_test(outcome))

    def take_kill(self, start: Start, place: int, outcome: Outcome, is_forgone: bool) -> None:
        """`is_forgone`: the work does without this run."""
        failure = self._failure(start, place, outcome, outcome.error, start.time)
        failure.is_held = False
        kill = self.kills.record(failure)
        if is_forgone:
            return
        self.stop(self.kills.error_after(kill))
        self.remakes.append(Remake(failure.row, failure.host))
        if kill.cause == "lost":
            self._hosts.fail(failure)
            self._hosts.await_elsewhere(failure)

    def is_fault_of_place(self, host: str) -> bool:
        """Whether a solver that cannot be started there could be earlier, or can be elsewhere."""
        has_worked = self._evidence.streak.last_success > -math.inf
        return has_worked or any(start.host != host for start in self._evidence.running)

    def note_interruption(self, run: str, outcome: Outcome) -> None:
        where = outcome.host, outcome.job
        self._record.add([Setback(run, 0, "lost", outcome.error, *where, outcome.duration)])

    def _failure(
        self, start: Start, place: int, outcome: Outcome, error: str, started: float | None
    ) -> Failure:
        failure = failure_of(self._record, start, place, outcome, error, started)
        failure.is_familiar = self._held.is_familiar(failure.kind)
        return failure

    def _hold(self, failure: Failure) -> None:
        self._held.repeating.pop(failure.run, None)
        if self._recipe.command and not (failure.outcome.attempt or failure.outcome.interrupted):
            self._accept([failure])  # A formula had no value, and no solver was started.
        elif self.outage.is_on or failure.host in self._pool.avoided_hosts:
            failure.is_held = False
            self._void([failure], "outage" if self.outage.is_on else "node")
        else:
            failure.is_void = self._held.deserves_another_check(failure)
            self._held.failures.append(failure)
            self._evidence.fail(failure)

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
            self._evidence.succeed(last.host, runs, started)

    def _review(self) -> None:
        for host in set(self._hosts.bad()) - self._pool.avoided_hosts:
            self._avoid(host)
        if self._held.failures:
            review = self._held.review(self._evidence.is_witnessed)
            self._accept(review.accepted)
            self._void(review.to_repeat, "repeat")

    def _is_test_due(self, is_stalled: bool) -> bool:
        if any(not start.rows for start in self._evidence.running):
            return False
        if self.outage.is_on:
            return self.outage.is_test_due
        if not self._held.failures:
            return False
        if self._evidence.is_alarming():
            return is_stalled or not self._evidence.may_streak_break()
        return is_stalled

    def _is_worth_a_test(self) -> bool:
        held, known = self._held, self._record.known_good(0)
        return known is not None and (
            known.duration <= _CHEAP_TEST
            or len(self._evidence.streak.failures) >= _WORTH_A_DEAR_TEST
            or any(each.repeats or held.needs_repeat(each) for each in held.failures)
        )

    def _accept(self, failures: Sequence[Failure]) -> None:
        self._accepted.update((failure.row, failure.outcome) for failure in failures)

    def _flush(self) -> None:
        """A success is stored apart from the failures that it clears: as the lone run it was."""
        groups, self._successes, self._accepted = (self._successes, self._accepted), {}, {}
        for outcomes in filter(None, groups):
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
