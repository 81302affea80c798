"""Finding a node that fails the runs which others finish."""

import math
from collections import defaultdict
from collections.abc import Collection

from sobol_tasks.compute.triage.streaks import Failure, Streak

# So many of the runs that a node failed in a row must have succeeded on another.
_FINISHED_ELSEWHERE = 2
# The chance of as many failures in a row on a node that is like the others. It is small because
# every run gives a node the occasion, and a model may fail at random wherever it runs.
_SIGNIFICANCE = 1e-4


class Node(Streak):
    """`others_worked_at` is when a run that succeeded elsewhere first started in this streak."""

    def __init__(self) -> None:
        super().__init__()
        self.succeeded = self.failed = 0
        self.others_worked_at = math.inf


class Hosts:
    """`usable` are those that a run may go to: the workers', or those that jobs have had."""

    def __init__(self) -> None:
        self.nodes: defaultdict[str, Node] = defaultdict(Node)
        self.usable: set[str] = set()
        self._failing: set[str] = set()
        self._failed_runs: dict[str, list[Failure]] = {}

    def fail(self, failure: Failure) -> None:
        node = self.nodes[failure.host]
        node.failed += 1
        node.add(failure)
        self._failing.add(failure.host)

    def await_elsewhere(self, failure: Failure) -> None:
        """Its run is to be made again."""
        self._failed_runs.setdefault(failure.run, []).append(failure)

    def succeed(self, host: str, runs: Collection[str], started: float) -> None:
        node = self.nodes[host]
        node.succeeded += len(runs)
        node.break_at(started)
        if not node.failures:
            node.others_worked_at = math.inf
            self._failing.discard(host)
        for name in self._failing - {host}:
            other = self.nodes[name]
            if other.failures and other.failures[0].ended <= started:
                other.others_worked_at = min(other.others_worked_at, started)
        for run in runs if self._failed_runs else ():
            for failure in self._failed_runs.pop(run, ()):
                failure.has_finished_elsewhere = failure.host != host

    def excuse_all(self) -> None:
        """In an outage: failures on several nodes at once say nothing against any."""
        if len(self._failing) > 1:
            for name in self._failing:
                self.nodes[name].failures, self.nodes[name].others_worked_at = [], math.inf
            self._failing.clear()

    def bad(self) -> list[str]:
        return [name for name in sorted(self._failing) if name and self._is_bad(name)]

    def worse_than_the_best(self) -> set[str]:
        """Those with more failures in a row than some usable node has."""
        lengths = {name: len(self.nodes[name].failures) for name in self.usable | self._failing}
        least = min((lengths[name] for name in self.usable), default=math.inf)
        return {name for name, length in lengths.items() if length > least}

    def _is_bad(self, name: str) -> bool:
        node = self.nodes[name]
        if sum(failure.has_finished_elsewhere for failure in node.failures) < _FINISHED_ELSEWHERE:
            return False
        # An outage that has just ended would explain all but a failure after others' recovery.
        if node.failures[-1].started < node.others_worked_at:
            return False
        others = [other for other in self.nodes.values() if other is not node]
        failed = sum(other.failed for other in others)
        share = (failed + 1) / (failed + sum(other.succeeded for other in others) + 2)
        return bool(share ** len(node.failures) < _SIGNIFICANCE)
