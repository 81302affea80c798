"""Why the stored runs failed."""

import re
from collections.abc import Collection
from typing import Any

from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.keys import run_name
from sobol_tasks.ledger.runs import CURRENT
from sobol_tasks.models.receipts import RUNS_FOLDER, attempt_folder

_MOST_KINDS = 10
_DECIMAL = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def common_errors(ledger: Ledger, generations: Collection[int]) -> list[dict[str, Any]]:
    """The commonest errors, each with one run's log. Errors that differ in a number are one."""
    kinds: dict[str, dict[str, Any]] = {}
    for generation, key, error, log, attempt in ledger.scan_runs(
        "generation, key, error, log, attempt", f"status = 'failed' AND {CURRENT}"
    ):
        if generation in generations:
            folder = attempt_folder(ledger.folder / RUNS_FOLDER, run_name(key), attempt)
            example = {"error": error, "count": 0, "log": log, "folder": folder}
            kinds.setdefault(_DECIMAL.sub("", error), example)["count"] += 1
    commonest = sorted(kinds.values(), key=lambda kind: -kind["count"])[:_MOST_KINDS]
    return [
        kind | {"folder": str(kind["folder"]) if kind["folder"].is_dir() else ""}
        for kind in commonest
    ]


def explain_failures(ledger: Ledger, generation: int) -> str:
    errors = common_errors(ledger, [generation])
    lines = [f"The first {sum(kind['count'] for kind in errors)} runs all failed."]
    lines += [f"  {kind['count']} x {kind['error']}" for kind in errors[:3]]
    if errors and errors[0]["log"]:
        lines += ["The end of one's log:", *(f"  {s}" for s in errors[0]["log"].splitlines()[-15:])]
    if errors and errors[0]["folder"]:
        lines.append(f"Its folder: {errors[0]['folder']}")
    return "\n".join([*lines, "Fix the cause and run again; `sobol check` tries a single run."])
