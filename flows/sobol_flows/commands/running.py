"""`sobol run`, `retry` and `serve`: the commands that need Prefect."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from sobol_core.errors import InputError, ModelError, located
from sobol_flows.commands.terminal import note, print_results
from sobol_flows.session.campaign import Campaign
from sobol_flows.session.opening import (
    Session,
    campaign_folder,
    open_session,
    stage_plans,
    study_models,
)
from sobol_flows.study.sections import Study
from sobol_tasks.publishing.results import REPORT_FILE


def run(options: Namespace) -> None:
    with _reported(options) as session:
        _run_flow(session, options)


def retry(options: Namespace) -> None:
    with _reported(options) as session:
        count = sum(runs.set_failures_aside() for runs in session.levels)
        note(f"{count:,} failed runs will be made again, where the study still asks for them.")
        _run_flow(session, options)


def serve(options: Namespace) -> None:
    study = Study.load(options.study)
    with located(file=study.path):
        study_models(study), stage_plans(study)
    from sobol_flows.commands.schedule import serve_study

    serve_study(study, options.cron, options.timezone, options.dir, options.workers)


@contextmanager
def _reported(options: Namespace) -> Iterator[Session]:
    """The session opens before Prefect loads, so that a bad study or a lock is met at once."""
    if options.workers is not None and options.workers < 1:
        raise InputError("give a number from 1 up.", "--workers")
    study = Study.load(options.study)
    folder = campaign_folder(study, options.dir)
    try:
        with open_session(study, folder, options.workers) as session:
            yield session
            results = Campaign(folder).results
    except ModelError:
        if options.json:
            print_results(Campaign(folder).results, as_json=True)
        raise
    print_results(results, options.json)
    if session.is_out_of_time:
        note("compute.max_time is up. The same command goes on from here.")
    note(f"Report: {folder / REPORT_FILE}")


def _run_flow(session: Session, options: Namespace) -> None:
    from sobol_flows.flows import run_campaign, using
    from sobol_flows.session.embedded import explained_api_failure

    with using(session), explained_api_failure():
        run_campaign(session.study.path, session.ledger.folder, options.workers)
