"""The record of each time that a driver opened the campaign, and of what it set out to do."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, NamedTuple, NotRequired, TypedDict

from sobol_core.errors import InputError
from sobol_tasks.ledger.database import Ledger

_LIBRARIES = ("sobol-flows", "numpy", "scipy", "prefect", "distributed")
_LAST_STUDY = "SELECT id, study FROM calls ORDER BY id DESC LIMIT 1"


class PlannedModel(TypedDict):
    """`missing` lists the model's failure codes, and `summaries` is that table, if it has any."""

    fingerprint: str
    generation: int
    missing: NotRequired[list[float]]
    summaries: NotRequired[dict[str, str]]


class PlannedCase(TypedDict):
    """`space` is the JSON text of the inputs and groups.

    By stage, `stages` holds its results before it begins, and `settings` its section of the study.
    """

    space: str
    stages: dict[str, Any]
    settings: dict[str, Any]


class CallPlan(TypedDict):
    """`study` is the file's name. `models` is by level. A study without cases has the case "".

    Calls of a release that kept no runs across edits lack `inherits`, and reopen no search.
    """

    study: str
    title: str
    seed: int
    models: list[PlannedModel]
    warnings: list[str]
    cases: dict[str, PlannedCase]
    inherits: NotRequired[bool]


class Call(NamedTuple):
    id: int
    plan: CallPlan
    versions: dict[str, str]
    error: str


def begin_call(ledger: Ledger, study: str, plan: CallPlan, earlier: int | None = None) -> int:
    """The `earlier` call goes on instead, if it is still the last, and of the same study."""
    with ledger.transaction():
        # As data, since the order of keys may differ between releases.
        if latest_plan(ledger) != json.loads(json.dumps(plan)):
            ledger.write("DELETE FROM current")
        elif earlier and ledger.rows(_LAST_STUDY) == [(earlier, study)]:
            return earlier
        return ledger.write(
            "INSERT INTO calls (started, study, plan, versions) VALUES (?, ?, ?, ?)",
            datetime.now(UTC).isoformat(timespec="seconds"),
            *(study, json.dumps(plan), json.dumps(_versions())),
        )


def changed_versions(ledger: Ledger) -> list[str]:
    """Each library that the last call had in another version, as in "numpy 2.3 (now 2.4)"."""
    then = ledger.data("SELECT versions FROM calls ORDER BY id DESC LIMIT 1") or {}
    return [
        f"{name} {then[name]} (now {now})"
        for name, now in _versions().items()
        if then.get(name, now) != now
    ]


def fail_call(ledger: Ledger, call: int, error: str) -> None:
    ledger.write("UPDATE calls SET error = ? WHERE id = ?", error, call)


def latest_plan(ledger: Ledger) -> CallPlan | None:
    return ledger.data("SELECT plan FROM calls ORDER BY id DESC LIMIT 1")


def latest_call(ledger: Ledger) -> Call:
    if not (calls := all_calls(ledger)):
        raise InputError(
            "this campaign has not begun; start it with `sobol run`.", file=ledger.folder
        )
    return calls[-1]


def study_text(ledger: Ledger, call: int) -> str:
    return ledger.value("SELECT study FROM calls WHERE id = ?", call)


def all_calls(ledger: Ledger) -> list[Call]:
    return [
        Call(number, ledger.parse(plan), ledger.parse(versions), error)
        for number, plan, versions, error in ledger.rows(
            "SELECT id, plan, versions, error FROM calls ORDER BY id"
        )
    ]


def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
