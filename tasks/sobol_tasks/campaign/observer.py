"""Who follows a campaign's single runs from outside."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from sobol_tasks.models.messages import Outcome


class SeenRun(NamedTuple):
    """`inputs` gives their values by name; few runs last long enough to be asked."""

    name: str
    inputs: Callable[[], Mapping[str, object]]


class RunObserver:
    """This one ignores all. It is called from the dispatch loop, and so must never wait."""

    def began(self, run: SeenRun) -> None:
        """The run went to a worker, perhaps not for the first time."""

    def ended(self, run: SeenRun, outcome: Outcome) -> None:
        """The run is stored. Quick runs, which travel in batches, are not told of."""

    def tick(self) -> None:
        """Called every so often. It may raise `Cancelled`."""

    def close(self) -> None:
        """The driver waits for no more runs."""
