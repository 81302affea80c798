"""What a dispatcher needs of the place where runs are made."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.messages import Batch, Outcome, Recipe

# The outcomes of a batch's first runs, or why there are none. An `OSError` is a lost worker.
BatchResult = list[Outcome] | BaseException


class Limit(NamedTuple):
    """What a new job gets, in seconds or bytes, and the key of the study that raises it."""

    amount: float
    key: str


class Pool(ABC):
    """Named workers, each with slots for runs. `owner` names the driver's call."""

    largest_batch = sys.maxsize
    starts_at_once = False  # Whether a run begins when it is given, and waits in no queue.

    def __init__(self, settings: ComputeSettings) -> None:
        self.settings = settings
        self.avoided_hosts: set[str] = set()

    @abstractmethod
    def slots(self) -> dict[str, int]:
        """How many runs each living worker can hold."""

    @abstractmethod
    def start(
        self,
        worker: str,
        owner: str,
        recipe: Recipe,
        batch: Batch,
        report: Callable[[BatchResult], None],
    ) -> Callable[[], None]:
        """Begin the batch on that worker, and call `report` once, from any thread, when it ends.

        Returns what to call once the result is stored, so that the pool may forget it.
        """

    def tend(self, runs: int, busy: Mapping[str, int], long_run: float) -> set[str]:
        """Called every so often while `runs` are unfinished. Returns workers to give no more."""
        return set()

    def runs_under_way(self) -> Collection[str]:
        """The names of runs that an earlier call has left with it, which are to be started first."""
        return ()

    def keep_up(self, *, is_failing: bool) -> bool:
        """Called when all has been started that can be. False: leave it to a later call.

        `is_failing` says that the call will end with an error once the runs under way have.
        """
        return True

    def limits(self) -> Mapping[str, Limit]:
        """Those of a new job, by the `cause` of a `Kill`."""
        return {}

    def explain(self, worker: str, outcome: Outcome, seconds: float) -> Outcome:
        """The outcome of a run that was cut off after so long, with what the pool knows of why.

        Asked when a worker is lost or a run is `interrupted`, unless there is a `kill` already.
        """
        return outcome

    def host_of(self, worker: str) -> str:
        """As in `Outcome.host`. Empty if it is not known before a run begins."""
        return ""

    def avoid(self, host: str) -> None:
        """Keep new jobs off this host. The dispatcher gives its workers no more runs."""
        self.avoided_hosts.add(host)

    def rest(self) -> None:  # noqa: B027
        """Called when a block is over."""

    @abstractmethod
    def close(self, owner: str) -> None:
        """Called when the driver's call ends, however it does."""
