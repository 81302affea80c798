"""`sobol run`, `retry` and `serve`: the commands that need Prefect."""

from contextlib import suppress
from pathlib import Path

from sobol_core.errors import InputError, ModelError, located
from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session.campaign import Campaign
from sobol_flows.session.opening import Session, campaign_folder, open_session, study_models
from sobol_flows.study.sections import Study
from sobol_tasks.errors import Cancelled, PlatformError
from sobol_tasks.publishing.results import REPORT_FILE
from sobol_tasks.publishing.setbacks import extra_starts


def run(
    path: Path, directory: Path | None, workers: int | None, as_json: bool, *, retry: bool = False
) -> None:
    """The session opens before Prefect loads, so that a bad study or a lock is met at once."""
    if workers is not None and workers < 1:
        raise InputError("give a number from 1 up.", "--workers")
    study = Study.load(path)
    folder = campaign_folder(study, directory)
    try:
        with open_session(study, folder, workers) as session:
            if retry:
                _set_failures_aside(session)
            try:
                _run_flow(session, workers)
            finally:
                _note_extra_starts(session)
            results = Campaign(folder).results
    except ModelError:
        if as_json:
            print_results(Campaign(folder).results, as_json=True)
        raise
    print_results(results, as_json)
    if session.is_out_of_time:
        note("compute.max_time is up. The same command goes on from here.")
    note(f"Report: {folder / REPORT_FILE}")


def serve(
    path: Path, cron: str, timezone: str | None, directory: Path | None, workers: int | None
) -> None:
    study = Study.load(path)
    with located(file=study.path):  # A bad study is refused now, not at the first scheduled run.
        study_models(study)
        study.build_stages()
    from sobol_flows.commands.schedule import serve_study

    serve_study(study, cron, timezone, directory, workers)


def _set_failures_aside(session: Session) -> None:
    for runs in session.levels:
        runs.setbacks.lift()
    count = sum(runs.set_failures_aside() for runs in session.levels)
    note(f"{count:,} failed runs will be made again, where the study still asks for them.")


def _note_extra_starts(session: Session) -> None:
    with suppress(InputError, PlatformError):  # The ledger may be what failed.
        if sentence := extra_starts(session.ledger, session.call):
            note(sentence)


def _run_flow(session: Session, workers: int | None) -> None:
    from prefect.exceptions import CancelledRun

    from sobol_flows.flows import run_campaign, using

    try:
        with using(session):
            run_campaign(session.study.path, session.ledger.folder, workers)
    except CancelledRun as error:
        raise Cancelled(str(error)) from None
