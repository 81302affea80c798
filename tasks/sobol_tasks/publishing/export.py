"""Every stored run as one table, with where it came from."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sobol_tasks.files.overwriting import refuse_foreign_table
from sobol_tasks.files.tables import write_table
from sobol_tasks.ledger.calls import all_calls
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.groups import RunGroup, read_groups
from sobol_tasks.ledger.keys import run_name
from sobol_tasks.ledger.shapes import as_lengths
from sobol_tasks.models.messages import Lengths
from sobol_tasks.models.receipts import RUNS_FOLDER
from sobol_tasks.publishing.results import latest_call, provenance

_FACTS = "id, status, error, duration, finished, level, generation, analysis, call, attempt"


def run_table(ledger: Ledger) -> pd.DataFrame:
    """Inputs, outputs and provenance, a row for each run, in the order they were stored."""
    groups = read_groups(ledger, _FACTS, "1")
    if not groups:
        return pd.DataFrame(columns=["run", "status"])
    inputs = pd.concat([pd.DataFrame(group.inputs()) for group in groups], ignore_index=True)
    layouts = _layouts(ledger)
    outputs = pd.concat([_outputs(group, layouts) for group in groups], ignore_index=True)
    facts = pd.concat([pd.DataFrame(dict(group.facts)) for group in groups], ignore_index=True)
    outputs.columns = [unused_name(name, inputs.columns, "output_") for name in outputs.columns]
    names = pd.Series([run_name(key) for group in groups for key in group.keys])
    taken = [*inputs.columns, *outputs.columns]
    about = _about(ledger, names, facts).rename(columns=lambda name: unused_name(name, taken))
    table = pd.concat([about.iloc[:, :1], inputs, outputs, about.iloc[:, 1:]], axis=1)
    return table.iloc[facts["id"].argsort()].reset_index(drop=True)


def export_runs(ledger: Ledger, path: Path) -> int:
    refuse_foreign_table(path, "export", ("status", "duration", "finished"))
    table, call = run_table(ledger), latest_call(ledger)
    study = ledger.value("SELECT study FROM calls WHERE id = ?", call.id)
    write_table(table, path, provenance(call) | {"study_text": study})
    return len(table)


def unused_name(name: str, taken: Collection[str], prefix: str = "sobol_") -> str:
    """Our columns give way to the user's."""
    while name.casefold() in map(str.casefold, taken):
        name = prefix + name
    return name


def _layouts(ledger: Ledger) -> dict[int, Lengths]:
    """The outputs that each generation's runs should give, where that is settled."""
    rows = ledger.rows("SELECT id, layout FROM generations WHERE layout IS NOT NULL")
    return {generation: as_lengths(ledger.parse(layout)) for generation, layout in rows}


def _outputs(group: RunGroup, layouts: Mapping[int, Lengths]) -> pd.DataFrame:
    """A failed run keeps its good outputs, but not a series of the wrong length."""
    values = group.outputs.copy()
    generations = np.array(group.facts["generation"])
    has_failed = np.array(group.facts["status"]) != "ok"
    for generation, lengths in layouts.items():
        for name, _ in set(group.layout.lengths) - set(lengths):
            values[has_failed & (generations == generation), group.layout.slices[name]] = np.nan
    return pd.DataFrame(values, columns=group.layout.columns)


def _about(ledger: Ledger, names: pd.Series, facts: pd.DataFrame) -> pd.DataFrame:
    def looked_up(column: str, table: dict[int, Any]) -> pd.Series:
        return facts[column].map(table)

    calls = all_calls(ledger)
    folders = f"{RUNS_FOLDER}/" + names + "-" + facts["attempt"].astype(str)
    return pd.DataFrame(
        {
            "run": names,
            "status": facts["status"],
            "error": facts["error"],
            "duration": facts["duration"],
            "finished": pd.to_datetime(facts["finished"].round(), unit="s"),
            "stage": looked_up("analysis", dict(ledger.rows("SELECT id, stage FROM analyses"))),
            "level": facts["level"],
            "model": looked_up("generation", dict(ledger.rows("SELECT id, salt FROM generations"))),
            "seed": looked_up("call", {call.id: call.plan["seed"] for call in calls}),
            "version": looked_up("call", {call.id: call.versions["sobol-flows"] for call in calls}),
            "folder": folders.where(facts["attempt"] > 0, ""),
        }
    )
