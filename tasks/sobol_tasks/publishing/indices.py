"""The export of a campaign's sensitivity indices."""

from pathlib import Path

import pandas as pd

from sobol_core.errors import InputError, suggest
from sobol_core.results.dependence import MEANINGS, dependent_inputs
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_tasks.files.overwriting import foreign_file, has_content, table_header
from sobol_tasks.files.tables import write_table
from sobol_tasks.ledger.calls import latest_call, study_text
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.publishing.results import provenance, stages_by_case

# The file may be passed on without the report, so each row says how it is to be read and trusted.
_COLUMNS = ["case", "output", "kind", "inputs", "estimate", "low", "high", "status", "note"]


def export_indices(ledger: Ledger, path: Path, case: str = "") -> int:
    """Of one case, or of all. Returns the number of rows."""
    cases = stages_by_case(ledger)
    if case and case not in cases:
        choices = "this study has none." if "" in cases else suggest(case, cases)
        raise InputError(f"{case!r} is no case; {choices}", "--case")
    rows = [
        {"case": name, **row}
        for name, stages in cases.items()
        if "sensitivity" in stages and case in ("", name)
        for row in _rows(SensitivitySummary.from_data(stages["sensitivity"]))
    ]
    if not rows:
        problem = "there are no indices yet; run a study that has [sensitivity]."
        raise InputError(problem, file=ledger.folder)
    if has_content(path) and table_header(path) != _COLUMNS:
        raise foreign_file(path, "export --what indices")
    call = latest_call(ledger)
    origin = provenance(call) | {"study_text": study_text(ledger, call.id)}
    write_table(pd.DataFrame(rows, columns=_COLUMNS), path, origin)
    return len(rows)


def _rows(summary: SensitivitySummary) -> list[dict[str, object]]:
    meanings = MEANINGS if dependent_inputs(summary.details) else {}
    doubts = [f"In doubt: {doubt}" for doubt in summary.doubts]
    return [
        {
            **row,
            "inputs": " & ".join(row["inputs"]),
            "status": summary.status,
            "note": " ".join([*doubts, meanings.get(row["kind"], "")]).strip(),
        }
        for row in summary.indices.records()
    ]
