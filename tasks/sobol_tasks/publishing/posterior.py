"""A campaign's posterior, read from its ledger, and the export of its draws and predictions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from sobol_core.api.inference_data import LIBRARY, arviz_module
from sobol_core.api.posterior_result import PREDICTION_COLUMNS, PosteriorResult
from sobol_core.errors import InputError, suggest
from sobol_core.results.posterior import PosteriorDiagnostics, PosteriorSummary
from sobol_tasks.files.overwriting import foreign_file, has_content, table_header
from sobol_tasks.files.tables import write_table
from sobol_tasks.files.writing import drafted
from sobol_tasks.ledger.calls import latest_call, study_text
from sobol_tasks.ledger.current import current_diagnostics
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.publishing.export import unused_name
from sobol_tasks.publishing.results import provenance, stages_by_case

Table = Literal["draws", "predictions"]
# The first column of exported draws. A plain `draw` could as well head a user's own table.
_DRAW = "sobol_draw"
_ENGINE = "h5netcdf"


def read_posterior(ledger: Ledger, case: str = "") -> PosteriorResult:
    """Of one case, once its stage has stopped."""
    cases = stages_by_case(ledger)
    if case not in cases:
        if "" in cases:
            raise InputError("this study has no cases; leave it out.", "case")
        raise InputError(f"name one of the study's cases. {suggest(case, cases)}", "case")
    return _stopped(ledger, case, cases[case])


def read_posteriors(ledger: Ledger) -> dict[str, PosteriorResult]:
    """Of every case that has the stage. A study without cases has the one case with no name."""
    cases = stages_by_case(ledger)
    chosen = {case: stages for case, stages in cases.items() if "posterior" in stages}
    return {case: _stopped(ledger, case, stages) for case, stages in (chosen or cases).items()}


def export_table(
    ledger: Ledger, results: Mapping[str, PosteriorResult], what: Table, path: Path
) -> int:
    """With cases, the column `case` names each row's. Returns the number of rows."""
    if has_content(path) and not _is_export(table_header(path), what):
        raise foreign_file(path, f"export --what {what}")
    frames = {case: getattr(result, what) for case, result in results.items()}
    table = pd.concat(frames.values(), ignore_index=True)
    if "" not in frames:
        cases = [case for case, frame in frames.items() for _ in range(len(frame))]
        table.insert(0, unused_name("case", table.columns), cases)
    if what == "draws":
        numbers = [number for frame in frames.values() for number in range(len(frame))]
        table.insert(0, unused_name(_DRAW, table.columns), numbers)
    elif isinstance(table["place"].dtype, pd.DatetimeTZDtype):  # A spreadsheet has no time zones.
        table["place"] = table["place"].map(pd.Timestamp.isoformat, na_action="ignore")
    call = latest_call(ledger)
    write_table(table, path, provenance(call) | {"study_text": study_text(ledger, call.id)})
    return len(table)


def export_netcdf(result: PosteriorResult, path: Path) -> int:
    """The file that `arviz.from_netcdf` reads. Returns the number of draws."""
    data = result.to_arviz()
    arviz_module(_ENGINE)
    if has_content(path) and not _is_exported_netcdf(path):
        raise foreign_file(path, "export")
    try:
        with drafted(path) as draft:
            draft.touch()  # HDF5's own errors do not say what is wrong in words.
            data.to_netcdf(str(draft), engine=_ENGINE)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}.", file=path) from None
    return len(result.draws)


def _stopped(ledger: Ledger, case: str, stages: Mapping[str, Any]) -> PosteriorResult:
    whose = f"the case {case!r}" if case else "this campaign"
    if "posterior" not in stages:
        problem = f"{whose} has no posterior; add [posterior] to the study, and run it."
        raise InputError(problem, file=ledger.folder)
    summary = PosteriorSummary.from_data(stages["posterior"])
    if summary.status in ("running", "failed"):
        problem = f"{whose} has no posterior yet; run the study until that stage ends."
        raise InputError(problem, file=ledger.folder)
    diagnostics = PosteriorDiagnostics.from_data(current_diagnostics(ledger, case, "posterior"))
    if not diagnostics.draws:
        problem = f"the posterior of {whose} ended without draws; `sobol status` says why."
        raise InputError(problem, file=ledger.folder)
    return PosteriorResult(summary, diagnostics)


def _is_export(header: list[str], what: Table) -> bool:
    if what == "draws":
        return bool(header) and header[0].endswith(_DRAW)
    return header in ([*PREDICTION_COLUMNS], ["case", *PREDICTION_COLUMNS])


def _is_exported_netcdf(path: Path) -> bool:
    """Ours, with no group that a user has added since."""
    try:
        with arviz_module(_ENGINE).File(path, "r") as file:
            makers = {group.attrs.get("inference_library") for group in file.groups.values()}
    except (OSError, ValueError):
        return False
    return makers == {LIBRARY}
