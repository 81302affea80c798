"""What the loop on the ledger asks of a stage."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Generic, TypeVar

from pydantic import JsonValue

from sobol_core.arrays import Floats
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.usage import Usage
from sobol_core.results.stage import StageResult

Result = TypeVar("Result", bound=StageResult)


class LoopStage(ABC, Generic[Result]):
    """A method, with what is kept and shown of its answers. `runs` counts distinct runs.

    `stopping` holds the keys of its section that only say when it stops.
    """

    name: ClassVar[str]
    # A search may spend many runs where the model fails, and is given up on later.
    is_search: ClassVar[bool] = False
    # Whether it proposes whenever a worker is free, given `History.pending`.
    is_asynchronous = False
    # Whether it defines `likely_points`. All its blocks must have the same level and constants.
    runs_ahead = False
    budget: int
    stopping: Mapping[str, JsonValue]
    usage: Usage

    @abstractmethod
    def propose(self, history: History) -> Block | Stop: ...

    @abstractmethod
    def result(self, history: History, runs: int, stop: Stop | None) -> Result:
        """Its part of the results; `stop` is None while it is running."""

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        """As in `SensitivityMethod.likely_points`."""
        return proposed.points[:0]

    def may_stop_by(self, stop: Stop) -> bool:
        """Whether the study still allows an end of this kind."""
        return True

    def has_answer_from_others(self, result: Result) -> bool:
        """Whether other stages' runs give it an answer, should all of its own have failed."""
        return False

    def convergence(self, history: History, runs: int) -> JsonValue:
        """Stored with each block."""
        return {"runs": runs}

    def diagnostics(self, history: History) -> JsonValue:
        """Stored at the end, for the report."""
        return None

    def surrogate(self, history: History) -> JsonValue:
        """Stored at the end, to predict with."""
        return None

    def runs_needed(self, result: Result) -> int | None:
        """A forecast of the further runs, for the time left."""
        return None

    def progress(self, result: Result) -> str:
        """A few words for the line of progress."""
        return ""

    def rows(self, result: Result) -> Sequence[Mapping[str, object]]:
        """A table for Prefect's page of the run."""
        return ()
