"""`sobol analyze`: indices from runs that already exist."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from sobol_core.api.existing import analyse_table
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.runs import read_table_runs
from sobol_core.inputs.space import InputSpace
from sobol_core.presentation.view import View
from sobol_core.results.campaign import CampaignSummary, InputDescription
from sobol_flows.commands.terminal import print_results
from sobol_flows.study.sections import Study
from sobol_flows.study.stages.sensitivity import SensitivityStage
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.points import label_names
from sobol_tasks.files.run_tables import read_runs
from sobol_tasks.files.salib import read_parameters
from sobol_tasks.publishing.results import RESULTS_FORMAT

# The keys of a study's [sensitivity] that say what to estimate, rather than which runs to make.
_STUDY_KEYS = {"indices", "tolerance", "confidence", "scale_outputs", "check_codes"}


class TableFiles(NamedTuple):
    """The files that the command reads."""

    table: Path
    results: Path | None
    study: Path | None
    parameters: Path | None


class _Stated(NamedTuple):
    """What a study or a parameter file says of the table. `settings` are keys of [sensitivity]."""

    space: InputSpace | None = None
    seed: int = 0
    missing: Sequence[float] = ()
    outputs: Sequence[str] | None = None
    settings: Mapping[str, object] = {}


def analyze_files(
    files: TableFiles,
    outputs: str,
    inputs: str,
    dependent: str,
    missing: Sequence[str],
    method: str,
    indices: str,
    report: Path | None,
    as_json: bool,
) -> None:
    """The texts are the options as typed: empty if left out, and lists with commas."""
    codes = _codes(",".join(text.strip("[] ") for text in missing))
    if report:
        _check_report(report, files)
    stated = _stated(files)
    space = stated.space
    if space and _names(inputs):
        raise InputError("the study or the parameter file names the inputs; drop it.", "--inputs")
    typed = {"method": method, "indices": _names(indices)}
    settings = {**stated.settings, **{key: value for key, value in typed.items() if value}}
    read = read_runs(
        files.table,
        files.results,
        space.names if space else _names(inputs),
        _names(outputs) or stated.outputs,
        label_names(space) if space else {},
    )
    with located(file=files.table):
        codes = [*stated.missing, *codes]
        given, coupled = space or read.inputs, _names(dependent) or ()
        runs = read_table_runs(read.table, read.outputs, given, missing=codes, dependent=coupled)
        result = analyse_table(runs, stated.seed, settings)
    results = {
        "format": RESULTS_FORMAT,
        "status": result.status,
        "runs": {"total": len(runs.points), "new": 0, "failed": runs.failed},
        "warnings": [*read.warnings, *result.warnings],
        "sensitivity": result.summary,
        "provenance": {
            "table": files.table.name,
            "seed": stated.seed,
            "versions": {name: version(name) for name in ("sobol-flows", "numpy", "scipy")},
        },
    }
    if report:
        campaign = CampaignSummary.from_data(results)
        view = replace(result.view, title=files.table.stem, campaign=campaign)
        _write_report(report, view, space or result.details.get("laws", {}))
    print_results(results, as_json)


def _names(text: str) -> list[str] | None:
    return [name.strip() for name in text.split(",") if name.strip()] or None


def _codes(text: str) -> list[float]:
    try:
        return [parse_number(word) for word in text.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"{error}; give numbers, as in -9999,1e30.", "--missing") from None


def _check_report(report: Path, files: TableFiles) -> None:
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError("end the file's name in .html.", "--report")
    if report.exists() and any(path and path.exists() and path.samefile(report) for path in files):
        raise InputError(f"{report} is read by this command; name another file.", "--report")


def _stated(files: TableFiles) -> _Stated:
    if files.study and files.parameters:
        raise InputError("--study gives the distributions too; drop one.", "--parameters")
    if files.parameters:
        with located(file=files.parameters):
            return _Stated(InputSpace.parse(*read_parameters(files.parameters)))
    if not files.study:
        return _Stated()
    study = Study.load(files.study)
    stated = _Stated(study.space, study.seed, study.model.missing)
    if section := study.section(SensitivityStage):
        settings = section.model_dump(include=_STUDY_KEYS, exclude_unset=True)
        return stated._replace(outputs=section.outputs, settings=settings)
    return stated


def _write_report(path: Path, view: View, inputs: InputSpace | Mapping[str, Any]) -> None:
    """`inputs` are as stated, or the specs of the distributions taken from the columns."""
    from sobol_tasks.files.writing import write_whole
    from sobol_tasks.publishing.report.page import render_report  # Loads Matplotlib.
    from sobol_tasks.publishing.view import describe_inputs

    if isinstance(inputs, InputSpace):
        described = describe_inputs(inputs)
    else:
        described = [InputDescription(name=name, spec=spec) for name, spec in inputs.items()]
    write_whole(path, render_report(replace(view, inputs=described)))
