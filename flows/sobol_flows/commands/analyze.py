"""`sobol analyze`: indices from runs that already exist. Heavy imports wait until it runs."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sobol_core.errors import InputError, located

if TYPE_CHECKING:
    from sobol_core.inputs.space import InputSpace

# The keys of a study's [sensitivity] that say what to estimate, rather than which runs to make.
_STUDY_KEYS = {"indices", "tolerance", "confidence", "outputs", "scale_outputs", "check_codes"}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE", help="a row for each run, or SALib's sample file")
    add("--outputs", type=_names, metavar="A,B", help="the output columns; q also means q[0], ...")
    add("--inputs", type=_names, metavar="X,Y", help="the input columns (default: all the others)")
    add(
        "--missing",
        type=_codes,
        action="extend",
        metavar="CODES",
        help="numbers that mark a failed run or a missing value, such as -9999,1e30",
    )
    add("--results", type=Path, metavar="FILE", help="outputs kept apart, in the order of TABLE")
    distributions = parser.add_mutually_exclusive_group().add_argument
    distributions(
        "--study", type=Path, metavar="STUDY", help="take the inputs' distributions from this study"
    )
    distributions("--parameters", type=Path, metavar="FILE", help="or from a SALib parameter file")
    add("--method", metavar="M", help="auto (default), saltelli, gp, pce or kl")
    add("--indices", type=_names, metavar="KINDS", help="such as first,total,second")
    add("--report", type=Path, metavar="FILE", help="also write the report, as HTML")
    add("--json", action="store_true", help="print the results as JSON")


def with_codes_attached(words: Iterable[str]) -> list[str]:
    """argparse would take the value in `--missing -9999,1e30` for another option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--missing"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def run(arguments: Namespace) -> dict[str, Any]:
    """What `results.json` would hold."""
    from sobol_core.api.analyze import analyse_table
    from sobol_core.existing_runs.runs import read_table_runs
    from sobol_tasks.files.points import label_names
    from sobol_tasks.files.run_tables import read_runs
    from sobol_tasks.publishing.results import RESULTS_FORMAT

    if arguments.report:
        _check_report(arguments)
    space, settings = _stated(arguments)
    seed = settings.pop("seed", 0)
    missing = [*settings.pop("missing", ()), *(arguments.missing or ())]
    if space and arguments.inputs:
        raise InputError("the study or the parameter file names the inputs; drop it.", "--inputs")
    studied = settings.pop("outputs", None)
    settings |= {key: value for key in ("method", "indices") if (value := getattr(arguments, key))}
    inputs = space.names if space else arguments.inputs
    labels = label_names(space) if space else {}
    read = read_runs(
        arguments.table, arguments.results, inputs, arguments.outputs or studied, labels
    )
    with located(file=arguments.table):
        runs = read_table_runs(read.table, read.outputs, space or read.inputs, missing=missing)
        result = analyse_table(runs, seed, settings)
    results = {
        "format": RESULTS_FORMAT,
        "status": result.status,
        "runs": {"total": len(runs.points), "new": 0, "failed": runs.failed},
        "warnings": [*read.warnings, *result.warnings],
        "sensitivity": result.summary,
        "provenance": {
            "table": arguments.table.name,
            "seed": seed,
            "versions": {name: version(name) for name in ("sobol-flows", "numpy", "scipy")},
        },
    }
    if arguments.report:
        view = {**result.view, "title": arguments.table.stem, "results": results}
        _write_report(arguments.report, view, space)
    return results


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _codes(text: str) -> list[float]:
    from sobol_tasks.files.numbers import parse_number

    try:
        return [parse_number(word) for word in text.strip("[] ").replace(",", " ").split()]
    except ValueError as error:
        raise ArgumentTypeError(f"{error}; give numbers, as in -9999,1e30") from None


def _check_report(arguments: Namespace) -> None:
    report = arguments.report
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError("end the file's name in .html.", "--report")
    given = (arguments.table, arguments.results, arguments.study, arguments.parameters)
    if report.exists() and any(path and path.exists() and path.samefile(report) for path in given):
        raise InputError(f"{report} is read by this command; name another file.", "--report")


def _stated(arguments: Namespace) -> tuple["InputSpace | None", dict[str, Any]]:
    """The distributions that the user gives, and a study's settings."""
    if arguments.parameters:
        from sobol_core.inputs.space import InputSpace
        from sobol_tasks.files.salib import read_parameters

        with located(file=arguments.parameters):
            return InputSpace.parse(*read_parameters(arguments.parameters)), {}
    if arguments.study:
        from sobol_flows.study.sections import Study

        study = Study.load(arguments.study)
        section = study.sensitivity
        settings = section.model_dump(include=_STUDY_KEYS, exclude_unset=True) if section else {}
        return study.space, settings | {
            "seed": study.seed,
            "missing": study.model.missing,
        }
    return None, {}


def _write_report(path: Path, view: dict[str, Any], space: "InputSpace | None") -> None:
    from sobol_tasks.publishing.report.page import render_report
    from sobol_tasks.publishing.results import write_whole
    from sobol_tasks.publishing.view import describe_inputs

    distributions = view["results"]["sensitivity"]["details"].get("laws", {})
    inputs = [{"name": name, "spec": spec} for name, spec in distributions.items()]
    write_whole(path, render_report(view | {"inputs": describe_inputs(space) if space else inputs}))
