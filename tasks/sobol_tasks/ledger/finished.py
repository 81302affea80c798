"""Finding the stages that have finished, which stay so while their settings do."""

import json
from collections.abc import Mapping
from typing import Any

from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_tasks.ledger.blocks import identity_digest
from sobol_tasks.ledger.calls import CallPlan, latest_plan
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.summaries import Finish, finish_of, stop_of, with_finish


def deciding_settings(plan: CallPlan, case: str, stage: str) -> dict[str, Any]:
    """The parts of a call's plan that may move the end of that stage."""
    sections = plan["cases"][case]["settings"]
    settings = {stage: sections.get(stage)}
    if stage == "calibration":
        settings["sensitivity"] = sections.get("sensitivity")
    elif stage == "sensitivity" and (calibration := sections.get("calibration")):
        own = {*CalibrationSettings.stopping_keys, "batch", "initial_runs", "alternation"}
        settings["calibration"] = {k: v for k, v in calibration.items() if k not in own}
    return settings | {"missing": [model.get("missing", []) for model in plan["models"]]}


def record_earlier_finishes(ledger: Ledger) -> None:
    """For stages that finished with no such record, take the settings of the latest call."""
    if not (plan := latest_plan(ledger)):
        return
    for case, stage, analysis, text in ledger.rows(
        "SELECT case_name, current.stage, id, summary FROM current JOIN analyses ON id = analysis"
    ):
        summary = ledger.parse(text)
        if summary and not finish_of(summary) and (stop := stop_of(summary)):
            summary = with_finish(summary, Finish(stop, deciding_settings(plan, case, stage)))
            ledger.write(
                "UPDATE analyses SET summary = ? WHERE id = ?", json.dumps(summary), analysis
            )


def finished_selection(
    ledger: Ledger, case: str, identity: Mapping[str, Any], settings: Any
) -> list[str] | None:
    """The inputs of the latest finished calibration that has this identity but for them."""
    for digest, text in ledger.rows(
        "SELECT identity, summary FROM analyses WHERE stage = 'calibration' ORDER BY id DESC"
    ):
        summary = ledger.parse(text)
        if (finish := finish_of(summary)) and finish.settings == settings:
            own = {**identity["settings"], "selected": summary["selected"]}
            if digest == identity_digest(case, "calibration", {**identity, "settings": own}):
                return summary["selected"]
    return None


def was_under_constraints(
    ledger: Ledger, case: str, stage: str, identity: Mapping[str, Any], settings: Any
) -> bool:
    """Whether that analysis has made runs, or finished, under the constraints of `settings`."""
    digest = identity_digest(case, stage, identity)
    plans = ledger.rows(
        "SELECT plan FROM calls WHERE id IN (SELECT call FROM runs WHERE analysis = "
        "(SELECT id FROM analyses WHERE identity = ?))",
        digest,
    )
    earlier = [ledger.parse(plan)["cases"][case]["settings"] for (plan,) in plans]
    if finish := finish_of(ledger.data("SELECT summary FROM analyses WHERE identity = ?", digest)):
        earlier.append(finish.settings)
    constraints = settings["calibration"]["constraints"]
    return any(
        (each.get("calibration") or {}).get("constraints") == constraints for each in earlier
    )
