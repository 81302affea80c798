"""What a dispatcher needs of the place where runs are made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.messages import Batch, Outcome, Recipe

# The outcomes of a batch's first runs, or why there are none. An `OSError` is a lost worker.
BatchResult = list[Outcome] | BaseException


class Pool(ABC):
    """Named workers, each with slots for runs. `owner` names the driver's call."""

    def __init__(self, settings: ComputeSettings) -> None:
        self.settings = settings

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

    def tend(self, runs: int, busy: Mapping[str, int], longest_run: float) -> set[str]:
        """Called every so often while `runs` are unfinished. Returns workers to give no more."""
        return set()

    def rest(self) -> None:  # noqa: B027
        """Called when a block is over."""

    @abstractmethod
    def close(self, owner: str) -> None:
        """Called when the driver's call ends, however it does."""
