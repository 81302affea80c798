"""Proof in `runs/` that a run finished, for a driver that was not there to hear of it."""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sobol_tasks.files.writing import drafted
from sobol_tasks.models.messages import Lengths, Outcome, as_lengths
from sobol_tasks.models.processes import this_host, this_job

RUNS_FOLDER = "runs"
# A quicker function is cheaper to call again than to write a file for.
WORTH_KEEPING = 1.0


class Receipt(NamedTuple):
    """How a solver ended. `timeout` is the limit in seconds, if it was killed for exceeding it."""

    exit: int = 0
    duration: float = 0.0
    timeout: float | None = None
    host: str = ""
    job: str = ""


class _KeptOutcome(NamedTuple):
    """The keys of a function's receipt. `values` are in hexadecimal."""

    lengths: Lengths
    values: str
    time: float
    error: str = ""
    scalars: tuple[tuple[str, float], ...] = ()
    host: str = ""
    job: str = ""


def attempt_folder(runs: Path, name: str, attempt: int) -> Path:
    return runs / f"{name}-{attempt}"


def write_receipt(path: Path, receipt: Receipt) -> None:
    _write(path, {key: value for key, value in receipt._asdict().items() if value is not None})


def read_receipt(path: Path) -> Receipt | None:
    stored = _read(path)
    return None if stored is None else Receipt(**stored)


def keep_outcome(runs: Path, name: str, attempt: int, outcome: Outcome) -> None:
    """Leave a slow function's outputs behind until the driver has stored them."""
    if outcome.duration >= WORTH_KEEPING and outcome.values:
        kept = _KeptOutcome(
            outcome.lengths,
            outcome.values.hex(),
            outcome.duration,
            outcome.error,
            outcome.scalars,
            this_host(),
            this_job(),
        )
        with suppress(OSError):  # The outcome is still on its way to the driver.
            runs.mkdir(parents=True, exist_ok=True)
            _write(_outcome_file(runs, name, attempt), kept._asdict())


def kept_outcome(runs: Path, name: str, attempt: int) -> Outcome | None:
    if (stored := _read(_outcome_file(runs, name, attempt))) is None:
        return None
    kept = _KeptOutcome(**stored)
    values, scalars = bytes.fromhex(kept.values), tuple((n, value) for n, value in kept.scalars)
    return Outcome(
        as_lengths(kept.lengths),
        values,
        kept.error,
        duration=kept.time,
        scalars=scalars,
        host=kept.host,
        job=kept.job,
    )


def shows_log(outcome: Outcome) -> bool:
    """A failed run's log is stored. A slow one's may be shown in Prefect."""
    return bool(outcome.error) or outcome.duration >= WORTH_KEEPING


def tidy_up(runs: Path, name: str, first_attempt: int, outcome: Outcome, keep: str) -> None:
    """Remove what a stored run no longer needs. `keep` is the `keep_folders` setting."""
    if not outcome.attempt and outcome.duration >= WORTH_KEEPING:
        _outcome_file(runs, name, first_attempt).unlink(missing_ok=True)
    if keep == "none" or (keep == "failed" and not outcome.error):
        for attempt in range(1, outcome.attempt + 1):
            shutil.rmtree(attempt_folder(runs, name, attempt), ignore_errors=True)


def has_attempt(runs: Path, name: str, attempt: int) -> bool:
    folder, kept = attempt_folder(runs, name, attempt), _outcome_file(runs, name, attempt)
    return folder.exists() or kept.exists()


def discard_attempt(runs: Path, name: str, attempt: int) -> None:
    shutil.rmtree(attempt_folder(runs, name, attempt), ignore_errors=True)
    _outcome_file(runs, name, attempt).unlink(missing_ok=True)


def _outcome_file(runs: Path, name: str, attempt: int) -> Path:
    return attempt_folder(runs, name, attempt).with_suffix(".json")


def _write(path: Path, data: object) -> None:
    with drafted(path) as draft:
        draft.write_text(json.dumps(data))


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None
