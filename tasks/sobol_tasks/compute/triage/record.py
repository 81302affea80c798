"""What triage reads and writes of one model's campaign."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.setbacks import Setback


class KnownGood(NamedTuple):
    """A stored run that succeeded, as a batch of its next attempt, and how long it took."""

    batch: Batch
    duration: float


class Record(Protocol):
    """It outlasts the call, so that a driver may be killed at any point."""

    @property
    def standing(self) -> Mapping[str, Setback]:
        """Each run's latest setback, by its name."""

    @property
    def was_down(self) -> bool:
        """Whether the latest test run failed."""

    def repeats(self, run: str) -> int:
        """How often it has been made again as a check."""

    def errors(self, outcomes: Sequence[Outcome]) -> list[str]:
        """Why each would be stored as failed; empty for one that would not."""

    def kind(self, error: str, log: str) -> str:
        """The same for failures that differ only in numbers: a line for each of the two."""

    def known_good(self, turn: int) -> KnownGood | None:
        """One of the quickest, another for each `turn`."""

    def add(self, setbacks: Sequence[Setback]) -> None: ...

    def verdicts(self) -> dict[str, bool]:
        """Whether the failures of each kind were last found to be the model's."""

    def set_verdict(self, kind: str, is_models: bool) -> None: ...

    def job_hosts(self) -> set[str]:
        """Where jobs have made runs of late."""

    def bad_hosts(self) -> set[str]: ...

    def add_bad_host(self, host: str, error: str) -> None: ...

    def say(self, text: str) -> None:
        """Tell the user now."""


class NoRecord(Record):
    """For runs that are not stored: every failure is passed on as it comes."""

    @property
    def standing(self) -> Mapping[str, Setback]:
        return {}

    @property
    def was_down(self) -> bool:
        return False

    def repeats(self, run: str) -> int:
        return 0

    def errors(self, outcomes: Sequence[Outcome]) -> list[str]:
        return [""] * len(outcomes)

    def kind(self, error: str, log: str) -> str:
        return error

    def known_good(self, turn: int) -> None:
        return None

    def add(self, setbacks: Sequence[Setback]) -> None:
        return

    def verdicts(self) -> dict[str, bool]:
        return {}

    def set_verdict(self, kind: str, is_models: bool) -> None:
        return

    def job_hosts(self) -> set[str]:
        return set()

    def bad_hosts(self) -> set[str]:
        return set()

    def add_bad_host(self, host: str, error: str) -> None:
        return

    def say(self, text: str) -> None:
        return
