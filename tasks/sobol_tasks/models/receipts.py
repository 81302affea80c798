"""Proof in `runs/` that a run finished, for a driver that was not there to hear of it."""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from sobol_tasks.files.writing import drafted
from sobol_tasks.models.messages import Outcome

RUNS_FOLDER = "runs"
# A quicker function is cheaper to call again than to write a file for.
WORTH_KEEPING = 1.0


def attempt_folder(runs: Path, name: str, attempt: int) -> Path:
    return runs / f"{name}-{attempt}"


def write_receipt(path: Path, facts: dict[str, Any]) -> None:
    with drafted(path) as draft:
        draft.write_text(json.dumps(facts))


def read_receipt(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None


def keep_outcome(runs: Path, name: str, attempt: int, outcome: Outcome) -> None:
    """Leave a slow function's outputs behind until the driver has stored them."""
    if outcome.duration >= WORTH_KEEPING and outcome.values:
        with suppress(OSError):  # The outcome is still on its way to the driver.
            runs.mkdir(parents=True, exist_ok=True)
            facts = {"lengths": outcome.lengths, "values": outcome.values.hex()}
            more = {"time": outcome.duration, "error": outcome.error, "scalars": outcome.scalars}
            write_receipt(_outcome_file(runs, name, attempt), facts | more)


def kept_outcome(runs: Path, name: str, attempt: int) -> Outcome | None:
    facts = read_receipt(_outcome_file(runs, name, attempt))
    if facts is None:
        return None
    lengths = tuple(map(tuple, facts["lengths"]))
    values, scalars = bytes.fromhex(facts["values"]), tuple(map(tuple, facts.get("scalars", ())))
    return Outcome(lengths, values, facts.get("error", ""), duration=facts["time"], scalars=scalars)


def tidy_up(runs: Path, name: str, first_attempt: int, outcome: Outcome, keep: str) -> None:
    """Remove what a stored run no longer needs. `keep` is the `keep_folders` setting."""
    if not outcome.attempt and outcome.duration >= WORTH_KEEPING:
        _outcome_file(runs, name, first_attempt).unlink(missing_ok=True)
    if keep == "none" or (keep == "failed" and not outcome.error):
        for attempt in range(1, outcome.attempt + 1):
            shutil.rmtree(attempt_folder(runs, name, attempt), ignore_errors=True)


def _outcome_file(runs: Path, name: str, attempt: int) -> Path:
    return attempt_folder(runs, name, attempt).with_suffix(".json")
