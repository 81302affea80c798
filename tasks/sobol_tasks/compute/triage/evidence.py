"""What the latest runs show of the platform: whether it works, as a whole and on each node."""

import time
from collections.abc import Collection, Sequence

from sobol_tasks.compute.triage.held import HeldFailures
from sobol_tasks.compute.triage.hosts import Hosts
from sobol_tasks.compute.triage.starts import Start
from sobol_tasks.compute.triage.streaks import SHORTEST_STREAK, Failure, Streak


class Evidence:
    """`running` are the dispatcher's batches under way, any of which may yet break a streak.

    The pool `has_fixed_hosts` if its workers are on known nodes, and no queue chooses for each run.
    """

    def __init__(self, held: HeldFailures) -> None:
        self._held = held
        self.streak, self.hosts = Streak(), Hosts()
        self.running: Collection[Start] = ()
        self.has_fixed_hosts = False

    def fail(self, failure: Failure) -> None:
        self.streak.add(failure)
        self.hosts.fail(failure)

    def succeed(self, host: str, runs: Sequence[str], started: float) -> None:
        self.streak.break_at(started)
        self.hosts.succeed(host, runs, started)

    def mark_streaks(self, host: str) -> None:
        """After a failure there."""
        self.streak.mark(self._running_since(None), self._held.long_streak)
        if self.hosts.usable - {host}:
            self.hosts.nodes[host].mark(self._running_since(host), self._held.long_streak)

    def is_alarming(self, host: str | None = None) -> bool:
        """Whether a streak must be explained before more runs start: anywhere, or on that host."""
        streak = self.streak if host is None else self.hosts.nodes[host]
        if len(streak.failures) < SHORTEST_STREAK:
            return False
        return streak.is_alarming(self._running_since(host), self._held.long_streak, time.time())

    def may_streak_break(self) -> bool:
        """Whether a run that started since its first failure is still under way."""
        first = min(failure.started for failure in self.streak.failures)
        return any(start.time >= first for start in self.running)

    def is_probe_due(self) -> bool:
        """With no run to test by, new ones do that: one at a time, at doubling intervals."""
        first = min(failure.started for failure in self.streak.failures)
        last = max(failure.ended for failure in self.streak.failures)
        if any(start.time >= last for start in self.running):
            return False
        return not self.running or time.time() >= last + (last - first)

    def suspect_hosts(self) -> set[str]:
        """Those with a streak, if some other has fewer failures in a row."""
        worse, nodes = self.hosts.worse_than_the_best(), self.hosts.nodes
        return {host for host in worse if len(nodes[host].failures) >= SHORTEST_STREAK}

    def is_witnessed(self, failure: Failure) -> bool:
        """To store it takes a witness on its own node, as long as that is still making runs."""
        if self.streak.last_success < failure.ended:
            return False
        node = self.hosts.nodes[failure.host]
        if node.last_success >= failure.ended or self._held.needs_repeat(failure):
            return True
        if failure.host and any(start.host == failure.host for start in self.running):
            return False
        if self.has_fixed_hosts and not node.succeeded and self.hosts.usable - {failure.host}:
            failure.is_void = True
        return True

    def predates_outage(self, failure: Failure, test: Failure) -> bool:
        """Whether it is unlike the failed test, and a run that began after it is still going on."""
        is_outlived = any(start.time >= failure.ended for start in self.running)
        return is_outlived and failure.is_familiar and failure.kind != test.kind

    def _running_since(self, host: str | None) -> list[float]:
        return sorted(start.time for start in self.running if host in (None, start.host))
