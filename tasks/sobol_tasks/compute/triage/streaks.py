"""Failures that are not stored yet, and those of them that came in a row."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from sobol_tasks.models.messages import Outcome
from sobol_tasks.models.setbacks import Cause, Setback

# So many failures in a row are a streak, if none is of a kind that the model is known to have.
SHORTEST_STREAK = 4
# A model that fails in a third of its space does so eight times in a row once in 10,000 runs.
FIRST_LONG_STREAK = 8
# A run is past the point where a streak's runs failed once it has taken this many times as long,
_OUTLIVING_FACTOR = 3
# and this many seconds more, which a loaded machine may take to start it.
_OUTLIVING_SECONDS = 30.0


@dataclass(eq=False)
class Failure:
    """`started` and `ended` are in seconds since the epoch.

    `repeats` counts the times that its run had failed so before and was made again as a check. It
    `is_sampled` once others like it are being repeated in its stead, and `is_void` once one of them
    has then succeeded.
    """

    row: int
    run: str
    attempt: int
    outcome: Outcome
    error: str
    kind: str
    started: float
    ended: float
    is_adopted: bool = False
    is_familiar: bool = False
    repeats: int = 0
    is_in_streak: bool = False
    is_sampled: bool = False
    is_void: bool = False
    is_held: bool = True
    has_finished_elsewhere: bool = False

    @property
    def host(self) -> str:
        return self.outcome.host

    def setback(self, cause: Cause) -> Setback:
        where = self.host, self.outcome.job
        duration = self.outcome.duration
        return Setback(self.run, self.attempt, cause, self.error, *where, duration, self.kind)


class Streak:
    """The failures of runs that started after the last to have succeeded.

    The order is that of starting, since quick failures end before slow successes do. `running` are
    the times at which the runs under way started, sorted. `long` failures of any kind are a streak.
    """

    def __init__(self) -> None:
        self.failures: list[Failure] = []
        self.last_success = -math.inf

    def add(self, failure: Failure) -> None:
        if failure.started >= self.last_success:
            self.failures.append(failure)

    def break_at(self, started: float) -> None:
        """A run that started then has succeeded."""
        self.last_success = max(self.last_success, started)
        self.failures = [failure for failure in self.failures if failure.started > started]

    def mark(self, running: Sequence[float], long: int) -> None:
        """Flag the stretches that no run under way can still break."""
        if len(self.failures) >= SHORTEST_STREAK:
            for stretch in self._stretches(running):
                if _is_streak(stretch, long):
                    for failure in stretch:
                        failure.is_in_streak = True

    def is_alarming(self, running: Sequence[float], long: int, now: float) -> bool:
        """Whether to start no more runs until it is explained."""
        if len(self.failures) < SHORTEST_STREAK:
            return False
        longest = max(failure.ended - failure.started for failure in self.failures)
        outlived = now - _OUTLIVING_FACTOR * longest - _OUTLIVING_SECONDS
        since = max((started for started in running if started < outlived), default=-math.inf)
        latest = [failure for failure in self.failures if failure.started > since]
        return _is_streak(latest, long) and any(failure.is_held for failure in latest)

    def _stretches(self, running: Sequence[float]) -> Iterator[list[Failure]]:
        ordered = sorted(self.failures, key=lambda failure: failure.started)
        for _, stretch in groupby(ordered, lambda failure: bisect_left(running, failure.started)):
            yield list(stretch)


def _is_streak(failures: Sequence[Failure], long: int) -> bool:
    strange = sum(not failure.is_familiar for failure in failures)
    return len(failures) >= long or strange >= SHORTEST_STREAK
