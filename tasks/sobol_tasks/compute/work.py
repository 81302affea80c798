"""What a dispatcher needs of the runs that it is to make."""

from collections.abc import Collection, Sequence
from typing import Protocol

from sobol_tasks.compute.triage.record import NoRecord, Record
from sobol_tasks.models.messages import Batch, Outcome


class Work(Protocol):
    """More may be appended to its `rows` between two calls of `Dispatcher.run`, and in `fill`.

    A subclass with a fixed set of runs needs only `batch` and `store`.
    """

    rows: Sequence[int]
    used: Collection[str] | None

    def batch(self, rows: Sequence[int]) -> Batch: ...

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None: ...

    def record(self) -> Record:
        """Where to keep what is learnt of failures. Asked once for each dispatcher."""
        return NoRecord()

    @property
    def rows_to_come(self) -> int:
        """How many may yet be appended, for which a job queue is to keep workers."""
        return 0

    def may_grow(self) -> bool:
        """Whether `Dispatcher.run` is to come back for more rows, if a worker is free."""
        return False

    def fill(self, count: int, slots: int) -> None:
        """A slot is free and no row is waiting: append up to `count` that may be of use later."""
        return

    def forgo(self, row: int) -> bool:
        """The run was killed at a limit. Whether to do without it, unless it is appended again."""
        return False

    def should_pause(self) -> bool:
        """Whether `Dispatcher.run` is to return now, and leave its runs under way."""
        return False

    def may_start(self, started: int, slots: int, typical_run: float) -> bool:
        """Whether another run may begin. With none under way, False ends the dispatch."""
        return True

    def begin(self, rows: Sequence[int], worker: str) -> None:
        """These runs were just handed to a worker, perhaps not for the first time."""
        return

    def tick(self, slots: int, typical_run: float) -> None:
        return
