"""`sobol export`: the runs, the indices, or a posterior's draws or predictions."""

from pathlib import Path

from sobol_core.errors import InputError, suggest
from sobol_flows.commands.terminal import note
from sobol_flows.session.campaign import find_campaign
from sobol_tasks.ledger.counts import has_several_models
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.publishing.export import export_runs
from sobol_tasks.publishing.indices import export_indices

_KINDS = ("runs", "indices", "draws", "predictions")


def export(campaign: Path, file: Path, what: str, case: str) -> None:
    is_netcdf = file.suffix.lower() == ".nc"
    what = what or ("draws" if is_netcdf else "runs")
    if what not in _KINDS:
        raise InputError(f"{what!r} cannot be exported. {suggest(what, _KINDS)}", "--what")
    if is_netcdf and what != "draws":
        raise InputError(f"a .nc file takes only draws; write {what} to a table.", file=file)
    if case and what == "runs":
        raise InputError(
            "the cases share their runs; use it with indices, draws or predictions.", "--case"
        )
    with Ledger(find_campaign(campaign)) as ledger:
        if what == "runs":
            count = export_runs(ledger, file)
            if has_several_models(ledger):
                note("These runs come from several models; the column `model` tells them apart.")
        elif what == "indices":
            count = export_indices(ledger, file, case)
        else:
            count = _export_posterior(ledger, file, what, case, is_netcdf)
    print(f"Wrote {count:,} {what} to {file}")


def _export_posterior(ledger: Ledger, file: Path, what: str, case: str, is_netcdf: bool) -> int:
    from sobol_tasks.publishing import posterior  # Loads SciPy.

    results = (
        {case: posterior.read_posterior(ledger, case)}
        if case
        else posterior.read_posteriors(ledger)
    )
    if not is_netcdf:
        table: posterior.Table = "draws" if what == "draws" else "predictions"
        count = posterior.export_table(ledger, results, table, file)
    elif len(results) == 1:
        count = posterior.export_netcdf(next(iter(results.values())), file)
    else:
        raise InputError(f"a .nc file holds one case. {suggest('', results)}", "--case")
    # The file may be passed on without the report.
    for name, result in results.items():
        where = f"{name}: " if name else ""
        for doubt in result.doubts:
            note(f"In doubt: {where}{doubt}")
        if result.status != "converged" and not result.doubts:
            note(f"Warning: {where}Real runs have not confirmed this posterior.")
    return count
