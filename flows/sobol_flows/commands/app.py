"""Each command's arguments and line of help. Its work loads only when it is called."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Exit, Option, Typer

# Plain help: Rich would take longer to load than all the rest.
app = Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="the study's .toml file")]
CampaignPath = Annotated[Path, Argument(metavar="DIR", help="the campaign's folder, or its study")]
TableFile = Annotated[Path, Argument(metavar="FILE", help="a .csv, .tsv, .xlsx or .parquet table")]
Folder = Annotated[
    Path | None, Option("--dir", metavar="D", help="the campaign's folder (STUDY.campaign)")
]
Workers = Annotated[int | None, Option(metavar="N", help="the most runs at once")]
AsJson = Annotated[bool, Option("--json", help="print what results.json holds")]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sobol-flows {version('sobol-flows')}")
        raise Exit


@app.callback()
def sobol(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="show the version")
    ] = False,
) -> None:
    """Which inputs of a simulator matter, and which values fit data?"""


@app.command()
def init(
    example: Annotated[
        str, Argument(metavar="EXAMPLE", help="starter, tank, land_use, ...")
    ] = "starter",
    folder: Annotated[Path | None, Argument(metavar="FOLDER", help="by default, this one")] = None,
    case: Annotated[
        Path | None, Option("--from", metavar="CASE.pst", help="write CASE.toml beside this file")
    ] = None,
) -> None:
    """Write a starter study, an example, or the study of a PEST control file."""
    if case is None:
        from sobol_flows.commands.init import write_example

        write_example(example, folder)
    elif example != "starter" or folder:
        raise BadParameter("give no example or folder with it.", param_hint="--from")
    else:
        from sobol_flows.commands.import_case import import_case

        import_case(case)


@app.command()
def check(study: StudyFile, directory: Folder = None) -> None:
    """Validate a study, make one run at the nominal values, and estimate the cost."""
    from sobol_flows.commands.check import check_study

    check_study(study, directory)


@app.command()
def run(
    study: StudyFile, directory: Folder = None, workers: Workers = None, as_json: AsJson = False
) -> None:
    """Run or resume a campaign."""
    from sobol_flows.commands import running

    running.run(study, directory, workers, as_json)


@app.command()
def status(campaign: CampaignPath, as_json: AsJson = False) -> None:
    """Show a campaign's results so far."""
    from sobol_flows.commands import reading

    reading.status(campaign, as_json)


@app.command()
def cancel(study: StudyFile, directory: Folder = None) -> None:
    """End a campaign's jobs and its driver. Finished runs are kept."""
    from sobol_flows.commands.cancel import cancel as cancel_campaign

    cancel_campaign(study, directory)


@app.command()
def report(campaign: CampaignPath) -> None:
    """Write report.html from the runs so far."""
    from sobol_flows.commands import reading

    reading.report(campaign)


@app.command()
def export(
    campaign: CampaignPath,
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="a .csv, .tsv, .xlsx or .parquet table, or .nc for ArviZ"),
    ],
    what: Annotated[
        str,
        Option(
            metavar="KIND", help="runs (default), indices, draws (default for .nc) or predictions"
        ),
    ] = "",
    case: Annotated[str, Option(metavar="NAME", help="only this case; not for runs")] = "",
) -> None:
    """Write every run, the indices, or a posterior's draws or predictions, to a file."""
    from sobol_flows.commands import exporting

    exporting.export(campaign, file, what, case)


@app.command()
def ask(study: StudyFile, file: TableFile, directory: Folder = None) -> None:
    """Write the next runs to make to a table."""
    from sobol_flows.commands import by_hand

    by_hand.ask(study, file, directory)


@app.command()
def tell(
    study: StudyFile, file: TableFile, directory: Folder = None, as_json: AsJson = False
) -> None:
    """Take the outputs of those runs back."""
    from sobol_flows.commands import by_hand

    by_hand.tell(study, file, directory, as_json)


@app.command()
def adopt(study: StudyFile, file: TableFile, directory: Folder = None) -> None:
    """Take runs made elsewhere, at any points, into the campaign."""
    from sobol_flows.commands import by_hand

    by_hand.adopt(study, file, directory)


@app.command()
def analyze(
    table: Annotated[
        Path, Argument(metavar="TABLE", help="a row for each run, or SALib's sample file")
    ],
    outputs: Annotated[
        str, Option(metavar="A,B", help="the output columns; q also means q[0], ...")
    ] = "",
    inputs: Annotated[
        str, Option(metavar="X,Y", help="the input columns (default: all the others)")
    ] = "",
    dependent: Annotated[
        str,
        Option(metavar="X,Y", help="inputs that depend on each other (default: those found to)"),
    ] = "",
    missing: Annotated[
        list[str] | None,
        Option(metavar="CODES", help="what marks a failed run or missing value, as in -9999,1e30"),
    ] = None,
    results: Annotated[
        Path | None, Option(metavar="FILE", help="outputs kept apart, in the order of TABLE")
    ] = None,
    study: Annotated[
        Path | None, Option(metavar="FILE", help="take the inputs' distributions from this study")
    ] = None,
    parameters: Annotated[
        Path | None, Option(metavar="FILE", help="or from a SALib parameter file")
    ] = None,
    method: Annotated[
        str, Option(metavar="M", help="auto (default), saltelli, gp, pce or kl")
    ] = "",
    indices: Annotated[str, Option(metavar="KINDS", help="such as first,total,second")] = "",
    report: Annotated[
        Path | None, Option(metavar="FILE", help="also write the report, as HTML")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate indices from runs that already exist."""
    from sobol_flows.commands.analyze import TableFiles, analyze_files

    files = TableFiles(table, results, study, parameters)
    analyze_files(
        files, outputs, inputs, dependent, missing or [], method, indices, report, as_json
    )


@app.command()
def retry(
    study: StudyFile, directory: Folder = None, workers: Workers = None, as_json: AsJson = False
) -> None:
    """Make the failed runs again, and go on."""
    from sobol_flows.commands import running

    running.run(study, directory, workers, as_json, retry=True)


@app.command()
def reread(study: StudyFile, directory: Folder = None) -> None:
    """Read the kept run folders again, after fixing a reader."""
    from sobol_flows.commands import upkeep

    upkeep.reread(study, directory)


@app.command()
def verify(
    study: StudyFile,
    directory: Folder = None,
    workers: Workers = None,
    runs: Annotated[int, Option(metavar="N", help="runs to repeat")] = 5,
    tolerance: Annotated[
        float, Option(metavar="T", help="the difference allowed, as a share of an output's range")
    ] = 1e-6,
) -> None:
    """Repeat some stored runs, to see whether the model has drifted."""
    from sobol_flows.commands import upkeep

    upkeep.verify(study, directory, workers, runs, tolerance)


@app.command()
def serve(
    study: StudyFile,
    cron: Annotated[str, Option(metavar="EXPR", help='when to run, as in "0 22 * * *"')],
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="such as Europe/Paris (UTC)")
    ] = None,
    directory: Folder = None,
    workers: Workers = None,
) -> None:
    """Run a study on a schedule."""
    from sobol_flows.commands import running

    running.serve(study, cron, timezone, directory, workers)
