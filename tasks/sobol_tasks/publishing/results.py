"""`results.json`, made from the ledger alone."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import JsonValue

from sobol_core.loop.returned import scalar_warning
from sobol_core.presentation.stages import view_class
from sobol_tasks.ledger.calls import Call, latest_call
from sobol_tasks.ledger.counts import count_runs
from sobol_tasks.ledger.current import current_summaries
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.failures import common_errors
from sobol_tasks.ledger.scalars import stored_scalars
from sobol_tasks.ledger.summaries import published
from sobol_tasks.publishing.setbacks import bad_host_warnings

# Raised only if a key is removed or changes its meaning.
RESULTS_FORMAT = 1
RESULTS_FILE = "results.json"
REPORT_FILE = "report.html"
# A campaign has the first of these that any of its stages has.
_STATUS_ORDER = ("failed", "running", "budget", "converged")


def read_results(ledger: Ledger) -> dict[str, Any]:
    """Each stage's part is passed on as it was stored, whichever release stored it."""
    call, stored = latest_call(ledger), current_summaries(ledger)
    cases: dict[str, dict[str, object]] = {}
    warnings, statuses = list(call.plan["warnings"]), set()
    generations = [model["generation"] for model in call.plan["models"]]
    scalars = [scalar for number in generations for scalar in stored_scalars(ledger, number)]
    warnings += sorted(scalar_warning(scalar.output) for scalar in scalars)
    warnings += bad_host_warnings(ledger)
    for case, planned in call.plan["cases"].items():
        cases[case] = {}
        for stage, waiting in planned["stages"].items():
            summary = cases[case][stage] = published(stored.get((case, stage)) or waiting)
            if call.error and summary["status"] == "running":
                summary["status"] = "failed"
            # With no aim to miss, the end of a stage says nothing beside other stages.
            counts = view_class(stage).has_aim or len(planned["stages"]) == 1
            if counts or summary["status"] != "budget":
                statuses.add(summary["status"])
            warnings += [f"{case}: {text}" if case else text for text in summary["warnings"]]
    runs = count_runs(ledger, call.id)
    return {
        "format": RESULTS_FORMAT,
        "status": next(s for s in _STATUS_ORDER if s in statuses),
        "error": call.error if "failed" in statuses else None,
        "runs": runs.to_data(),
        "failures": [
            {"error": kind.error, "count": kind.count}
            for kind in (common_errors(ledger, generations) if runs.failed else ())
        ],
        "warnings": list(dict.fromkeys(warnings)),
        **cases.get("", {"cases": cases}),
        "provenance": provenance(call),
    }


def stages_by_case(ledger: Ledger) -> Mapping[str, Mapping[str, Any]]:
    """The results of each case. A study without cases has the one case with no name."""
    results = read_results(ledger)
    return results.get("cases", {"": results})


def provenance(call: Call) -> dict[str, JsonValue]:
    """Nothing here depends on when or where the campaign ran, so equal studies compare equal."""
    plan = call.plan
    return {
        "study": plan["study"],
        "seed": plan["seed"],
        "model": plan["models"][0]["fingerprint"],
        "versions": dict(call.versions),
    }


def results_text(results: Mapping[str, object]) -> str:
    return json.dumps(results, indent=1, allow_nan=False) + "\n"
