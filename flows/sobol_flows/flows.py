"""The Prefect flows: a campaign, and a subflow for each stage."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from contextvars import ContextVar
from pathlib import Path

from prefect.exceptions import TerminationSignal

from sobol_core.loop.history import Stop
from sobol_flows.session.artifacts import Artifacts, unique_name
from sobol_flows.session.campaign import Campaign
from sobol_flows.session.campaign_flow import CampaignFlow, campaign_flow, current_call, holding
from sobol_flows.session.long_runs import LongRuns
from sobol_flows.session.opening import Session, open_session
from sobol_flows.study.sections import Study
from sobol_flows.study.stages import STAGES
from sobol_flows.study.stages.base import Stage
from sobol_tasks.campaign import steps
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.errors import Cancelled

_session: ContextVar[Session | None] = ContextVar("session", default=None)


def using(session: Session) -> AbstractContextManager[None]:
    """Let the flows called inside share a session that is already open."""
    return holding(_session, session)


@campaign_flow
def run_campaign(
    study: Path | Study, directory: Path | None = None, workers: int | None = None
) -> Campaign:
    """Run or resume every stage of a study, given as a path or a `Study`."""
    with _joined(study, directory, workers) as session:
        for stage, subflow in _SUBFLOWS.items():
            if session.has_stage(stage) and not session.is_out_of_time:
                subflow(session.study.path, directory, workers)
        current_call().step(steps.report, session.publish)
    return Campaign(session.ledger.folder)


def _stage_flow(kind: type[Stage]) -> CampaignFlow:
    def run_stage(
        study: Path | Study, directory: Path | None = None, workers: int | None = None
    ) -> Campaign:
        is_alone = _session.get() is None
        with _joined(study, directory, workers) as session:
            for name in (*kind.needs, kind.name):
                _run_analyses(session, name)
            if is_alone:
                current_call().step(steps.report, session.publish)
        return Campaign(session.ledger.folder)

    # A deployment finds its flow again by this name.
    run_stage.__name__ = run_stage.__qualname__ = f"run_{kind.name}"
    after = "".join(f", after its `[{need}]`" for need in kind.needs)
    run_stage.__doc__ = f"Run or resume a study's `[{kind.name}]`{after}."
    return campaign_flow(run_stage)


_SUBFLOWS = {kind.name: _stage_flow(kind) for kind in STAGES}
run_sweep = _SUBFLOWS["sweep"]
run_sensitivity = _SUBFLOWS["sensitivity"]
run_calibration = _SUBFLOWS["calibration"]
run_posterior = _SUBFLOWS["posterior"]


@contextmanager
def _joined(study: Path | Study, directory: Path | None, workers: int | None) -> Iterator[Session]:
    call = current_call()
    with ExitStack() as stack:
        if not (session := _session.get()):
            loaded = call.study or (study if isinstance(study, Study) else Study.load(study))
            session = stack.enter_context(open_session(loaded, directory, workers))
            stack.enter_context(using(session))
        try:
            yield session
        except Cancelled:
            session.cancel()
            raise
        except TerminationSignal:
            # So a worker cancels its run. But so does a machine that shuts down, and the jobs that
            # outlive their driver are to survive that.
            session.evaluator.close()
            call.link.poll()
            if call.link.is_cancelled:
                session.cancel()
            raise


def _run_analyses(session: Session, stage: str) -> None:
    analyses = session.analyses(stage)
    while not session.is_out_of_time and (analysis := next(analyses, None)):
        if analysis.stop is None:
            _turn_loop(session, analysis)


def _turn_loop(session: Session, analysis: Analysis) -> None:
    call, evaluator = current_call(), session.evaluator
    flow_run = call.run.id if call.run else None
    key = unique_name(f"{session.study.path.stem} {analysis.label}", session.ledger.folder)
    artifacts = Artifacts(call.link, flow_run, key, analysis)
    evaluator.progress.listener = artifacts.show_progress
    evaluator.observer = LongRuns(call.link, flow_run)
    with closing(evaluator.observer):
        while not isinstance(call.step(steps.propose, analysis), Stop):
            if not call.step(steps.evaluate, analysis, evaluator):
                session.is_out_of_time = True
                analysis.run_out_of_time()
                break
            call.step(steps.estimate, analysis)
            session.write_results(if_due=True)
        evaluator.finish_runs_ahead(session.write_results)
    evaluator.progress.end_stage(analysis)
    artifacts.show_table()
