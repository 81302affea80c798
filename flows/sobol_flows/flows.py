"""The Prefect flows: a campaign, and its three stages."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from prefect import Flow
from prefect.runtime import flow_run

from sobol_core.loop.history import Stop
from sobol_flows.session.campaign import Campaign
from sobol_flows.session.embedded import prefect_api
from sobol_flows.session.opening import Session, open_session
from sobol_flows.study.sections import Study
from sobol_tasks.campaign import steps
from sobol_tasks.campaign.analysis import Analysis

_session: ContextVar[Session | None] = ContextVar("session", default=None)


class _SelfServedFlow(Flow[..., Campaign]):
    """A flow that brings its own Prefect server when none is configured."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with prefect_api():
            return super().__call__(*arguments, **keywords)


def _flow(function: Callable[..., Campaign]) -> Flow[..., Campaign]:
    kind = function.__name__.removeprefix("run_")

    def run_name() -> str:
        study = flow_run.get_parameters()["study"]
        return f"{kind} of {(study.path if isinstance(study, Study) else Path(study)).stem}"

    return _SelfServedFlow(function, f"sobol-{kind}", flow_run_name=run_name, persist_result=False)


@contextmanager
def using(session: Session) -> Iterator[Session]:
    """Let the flows called inside share a session that is already open."""
    token = _session.set(session)
    try:
        yield session
    finally:
        _session.reset(token)


@_flow
def run_campaign(
    study: Path | Study, directory: Path | None = None, workers: int | None = None
) -> Campaign:
    """Run or resume every stage of a study, given as a path or a `Study`."""
    with _joined(study, directory, workers) as session:
        for stage, subflow in _SUBFLOWS.items():
            if session.has_stage(stage) and not session.is_out_of_time:
                subflow(study, directory, workers)
        steps.report(session.publish)
    return Campaign(session.ledger.folder)


@_flow
def run_sweep(
    study: Path | Study, directory: Path | None = None, workers: int | None = None
) -> Campaign:
    """Run or resume a study's `[sweep]`."""
    return _run_stages(["sweep"], study, directory, workers)


@_flow
def run_sensitivity(
    study: Path | Study, directory: Path | None = None, workers: int | None = None
) -> Campaign:
    """Run or resume a study's `[sensitivity]`."""
    return _run_stages(["sensitivity"], study, directory, workers)


@_flow
def run_calibration(
    study: Path | Study, directory: Path | None = None, workers: int | None = None
) -> Campaign:
    """Run or resume a study's `[calibration]`, after the screening that it needs."""
    return _run_stages(["sensitivity", "calibration"], study, directory, workers)


_SUBFLOWS = {"sweep": run_sweep, "sensitivity": run_sensitivity, "calibration": run_calibration}


@contextmanager
def _joined(study: Path | Study, directory: Path | None, workers: int | None) -> Iterator[Session]:
    if session := _session.get():
        yield session
        return
    loaded = study if isinstance(study, Study) else Study.load(study)
    with open_session(loaded, directory, workers) as session, using(session):
        yield session


def _run_stages(
    stages: list[str], study: Path | Study, directory: Path | None, workers: int | None
) -> Campaign:
    is_alone = _session.get() is None
    with _joined(study, directory, workers) as session:
        for stage in stages:
            analyses = session.analyses(stage)
            while not session.is_out_of_time and (analysis := next(analyses, None)):
                if analysis.stop is None:
                    _turn_loop(session, analysis)
        if is_alone:
            steps.report(session.publish)
    return Campaign(session.ledger.folder)


def _turn_loop(session: Session, analysis: Analysis) -> None:
    artifacts, progress = (
        steps.Artifacts(session.study.path.stem, analysis),
        session.evaluator.progress,
    )
    progress.listener = artifacts.show_progress
    while not isinstance(steps.propose(analysis), Stop):
        if not steps.evaluate(analysis, session.evaluator):
            session.is_out_of_time = True
            analysis.run_out_of_time()
            break
        steps.estimate(analysis)
        session.write_results(if_due=True)
    progress.end_stage(analysis)
    artifacts.show_table()
