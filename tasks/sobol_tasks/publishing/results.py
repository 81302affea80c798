"""`results.json`, made from the ledger alone."""

import json
import os
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError
from sobol_core.loop.returned import scalar_warning
from sobol_tasks.errors import disk_full, is_disk_full
from sobol_tasks.ledger.calls import Call, all_calls
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.failures import common_errors
from sobol_tasks.ledger.runs import CURRENT
from sobol_tasks.ledger.scalars import stored_scalars
from sobol_tasks.ledger.summaries import published

RESULTS_FORMAT = 1
RESULTS_FILE, REPORT_FILE = "results.json", "report.html"
STAGES = ("sweep", "sensitivity", "calibration")


def latest_call(ledger: Ledger) -> Call:
    calls = all_calls(ledger)
    if not calls:
        raise InputError(
            "this campaign has not begun; start it with `sobol run`.", file=ledger.folder
        )
    return calls[-1]


def read_results(ledger: Ledger) -> dict[str, Any]:
    call = latest_call(ledger)
    stored = {
        (case, stage): ledger.parse(summary)
        for case, stage, summary in ledger.rows(
            "SELECT case_name, current.stage, summary FROM current JOIN analyses ON id = analysis"
        )
    }
    cases: dict[str, dict[str, Any]] = {}
    warnings, statuses = list(call.plan["warnings"]), set()
    generations = [model["generation"] for model in call.plan["models"]]
    scalars = [scalar for number in generations for scalar in stored_scalars(ledger, number)]
    warnings += sorted(scalar_warning(scalar.output) for scalar in scalars)
    for case, planned in call.plan["cases"].items():
        cases[case] = {}
        for stage, waiting in planned["stages"].items():
            summary = cases[case][stage] = published(stored.get((case, stage)) or waiting)
            if call.error and summary["status"] == "running":
                summary["status"] = "failed"
            # A sweep has no tolerance to miss, so its end says nothing beside other stages.
            if (stage, summary["status"]) != ("sweep", "budget") or len(planned["stages"]) == 1:
                statuses.add(summary["status"])
            warnings += [f"{case}: {text}" if case else text for text in summary["warnings"]]
    total, new, failed = ledger.rows(
        f"SELECT count(*), total(call = ?), total(status = 'failed') FROM runs WHERE {CURRENT}",
        call.id,
    )[0]
    return {
        "format": RESULTS_FORMAT,
        "status": next(s for s in ("failed", "running", "budget", "converged") if s in statuses),
        "error": call.error if "failed" in statuses else None,
        "runs": {"total": total, "new": int(new), "failed": int(failed)},
        "failures": [
            {"error": kind["error"], "count": kind["count"]}
            for kind in (common_errors(ledger, generations) if failed else ())
        ],
        "warnings": list(dict.fromkeys(warnings)),
        **cases.get("", {"cases": cases}),
        "provenance": provenance(call),
    }


def provenance(call: Call) -> dict[str, Any]:
    """Nothing here depends on when or where the campaign ran, so equal studies compare equal."""
    plan = call.plan
    return {
        "study": plan["study"],
        "seed": plan["seed"],
        "model": plan["models"][0]["fingerprint"],
        "versions": call.versions,
    }


def results_text(results: dict[str, Any]) -> str:
    return json.dumps(results, indent=1, allow_nan=False) + "\n"


def write_whole(path: Path, text: str) -> None:
    """So that a reader, or a kill, never meets half a file."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        if is_disk_full(error):
            raise disk_full(path.parent) from None
        raise InputError(f"cannot be written: {error.strerror}.", file=path) from None
