"""A job that makes one run, and the files through which it and any driver talk.

The driver writes the task. Whoever first creates the claim owns the run: the job when it starts, or
a driver that withdraws it. So a job that a driver has lost track of can be made harmless without
finding it. The job's last act is to write its receipt.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sobol_tasks.files.writing import drafted
from sobol_tasks.models.messages import Outcome, as_lengths

JOBS_FOLDER = "jobs"
_ORIGIN = "# submitted from "


@dataclass(eq=False)
class Job:
    """Its row of the ledger. `attempt` is the run's first, and `model` is a fingerprint.

    `walltime` and `memory` are what it asked for. `missed` is the time since which the queue has
    not listed it.
    """

    name: str
    run: str
    attempt: int
    model: str
    cluster: str
    walltime: float | None
    memory: int
    queue_id: str | None = None
    missed: float | None = None


class Claim(NamedTuple):
    """Who took the run. All is empty if it was withdrawn, or while the claim is being written."""

    queue_id: str = ""
    host: str = ""


class JobReceipt(NamedTuple):
    """`elapsed` is the job's own time, and `was_ended` says that the queue cut its run off.

    With a `refusal`, no run was made, and it says why. `is_input_error` tells the study's fault
    from the platform's, and `is_stale` that the job did not find the files it was submitted for.
    """

    outcome: Outcome
    elapsed: float
    refusal: str = ""
    is_input_error: bool = False
    is_stale: bool = False
    was_ended: bool = False

    @property
    def is_finished(self) -> bool:
        """Whether the run came to its own end, well or badly."""
        return not (self.refusal or self.outcome.interrupted)


class JobFiles:
    def __init__(self, folder: Path, name: str) -> None:
        self.task, self.script, self.log, self.claim, self.receipt, self._withdrawal = (
            folder / f"{name}.{suffix}"
            for suffix in ("task", "sh", "log", "claim", "receipt", "withdrawn")
        )

    def origin_line(self) -> str:
        """A comment for the job's script, by which `is_copy` knows."""
        return _ORIGIN + json.dumps(str(self.script.parent))

    def is_copy(self) -> bool:
        """Whether the job still reports to another folder, of which this one is a copy."""
        with suppress(OSError, ValueError):
            line = self.script.read_text(errors="replace").rpartition(f"\n{_ORIGIN}")[2]
            origin = Path(json.loads(line.partition("\n")[0]), self.script.name)
            return origin.exists() and not origin.parent.samefile(self.script.parent)
        return False

    def take(self, claim: Claim) -> bool:
        """Whether the run was still to be had."""
        try:
            with self.claim.open("x") as stream:
                json.dump(claim, stream)
        except FileExistsError:
            return False
        return True

    def withdraw(self) -> bool:
        """Whether the job had not begun, in which case it now never will."""
        with suppress(FileNotFoundError):  # Without the folder, no job finds its task either.
            if not self.take(Claim()):
                return self._withdrawal.exists()
            self._withdrawal.touch()
        return True

    def read_claim(self) -> Claim | None:
        """None unless the job has begun."""
        if self._withdrawal.exists():
            return None
        try:
            return Claim(*json.loads(self.claim.read_text()))
        except OSError:
            return None
        except (ValueError, TypeError):
            return Claim()

    def write_receipt(self, receipt: JobReceipt) -> None:
        outcome = receipt.outcome._asdict() | {"values": receipt.outcome.values.hex()}
        with drafted(self.receipt) as draft:
            draft.write_text(json.dumps(receipt._asdict() | {"outcome": outcome}))

    def read_receipt(self) -> JobReceipt | None:
        try:
            stored = json.loads(self.receipt.read_text())
            outcome = stored["outcome"] | {
                "lengths": as_lengths(stored["outcome"]["lengths"]),
                "values": bytes.fromhex(stored["outcome"]["values"]),
                "scalars": tuple(map(tuple, stored["outcome"]["scalars"])),
            }
            return JobReceipt(**stored | {"outcome": Outcome(**outcome)})
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def remove(self, *, keep_log: bool) -> None:
        """The task goes first, so that a late job which finds no claim has nothing to run."""
        paths = [self.task, self.script, self.receipt, self._withdrawal, self.claim]
        with suppress(OSError):
            if not keep_log or not self.log.stat().st_size:
                paths.append(self.log)
        for path in paths:
            with suppress(OSError):
                path.unlink()
