"""What the tasks `ask`, `evaluate` and `tell` do."""

import asyncio
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path

from prefect import get_run_logger
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import Abort, MissingContextError

from sobol_core.errors import InputError, located
from sobol_flows.session import link
from sobol_flows.session.opening import Directory, campaign_folder, open_session
from sobol_flows.study.sections import Study
from sobol_tasks.campaign.handing_out import Exchange
from sobol_tasks.compute.hand_out import Run, leave_receipt
from sobol_tasks.compute.worker import stop_runs
from sobol_tasks.errors import PlatformError, disk_full, is_disk_full
from sobol_tasks.models.messages import Outcome, SourcesMissing

_exchanges: dict[Path, Exchange] = {}


class Evaluation:
    """A run's `outcome`, or else the `error` that kept it from being made; neither if cancelled."""

    def __init__(
        self, run: Run, outcome: Outcome | None = None, error: Exception | None = None
    ) -> None:
        self.name, self.files, self.outcome, self.error = run.name, run.files, outcome, error

    def __repr__(self) -> str:
        return f"<Evaluation of run {self.name}>"


def next_runs(study: str | Path | Study, directory: Directory) -> list[Run]:
    if flow_run := _flow_run():
        with link.ServerLink(flow_run, is_quiet=True) as server:
            server.poll()
            if server.end_enclosing():
                raise Abort(link.CANCELLED_IN_PREFECT)
    loaded = _loaded(study)
    with _exchange(loaded, directory) as exchange:
        _take_in(loaded, directory, exchange, may_publish=True)
        if not exchange.wanted:
            _exchanges.pop(campaign_folder(loaded, directory))
    return exchange.wanted


def make_run(study: str | Path | Study, run: Run) -> Evaluation:
    if not isinstance(run, Run):
        raise InputError(f"give one of the runs that `ask` returns, and not {run!r:.60}.", "run")
    _log("Inputs: %s", ", ".join(f"{name} = {value!r}" for name, value in run.inputs.items()))
    try:
        with _stopped_if_cancelled(run) as was_cancelled:
            made = run.make()
    except InterruptedError:  # Another task on this worker has heard of the cancellation.
        return Evaluation(run)
    if isinstance(made, Exception):
        error = _explained(made, study.path if isinstance(study, Study) else study)
        _log("%s", error, level=logging.ERROR)
        return Evaluation(run, error=error)
    if made.interrupted and was_cancelled.is_set():
        return Evaluation(run)
    with suppress(OSError):  # Then `tell` does.
        leave_receipt(run.files, made)
    if made.log:
        _log("%s", made.log)
    if made.error:
        _log("The run failed: %s", made.error, level=logging.WARNING)
    return Evaluation(run, made)


def store_evaluations(
    study: str | Path | Study, results: Sequence[Evaluation | BaseException], directory: Directory
) -> int:
    """All that can be is stored before any error is raised."""
    loaded = _loaded(study)
    evaluations = [each for each in results if not isinstance(each, BaseException)]
    _leave_receipts(evaluations, campaign_folder(loaded, directory))
    with _exchange(loaded, directory) as exchange:
        before = exchange.stored
        error = next((each.error for each in evaluations if each.error), None)
        if crashes := [each for each in results if isinstance(each, BaseException)]:
            _log("%d tasks crashed; their runs are asked for again.", len(crashes))
        if crashes and not evaluations:
            error = PlatformError(
                f"No `evaluate` task of this round came to its end: {crashes[0]!r}. That is not "
                "stored as the model's failure. The workers need the same sobol-flows as the "
                "flow; once they work, the same flow goes on."
            )
        _take_in(loaded, directory, exchange, error=error)
    return exchange.stored - before


def _take_in(
    study: Study,
    directory: Directory,
    exchange: Exchange,
    *,
    may_publish: bool = False,
    error: Exception | None = None,
) -> None:
    with open_session(study, directory, earlier_call=exchange.call) as session:
        exchange.call = session.call
        if not session.advance(partial(exchange.take_in, session.evaluator)):
            exchange.wanted = []
        if error:
            raise error
        if may_publish and not exchange.wanted:
            session.publish()
        else:
            session.write_results()


@contextmanager
def _exchange(study: Study, directory: Directory) -> Iterator[Exchange]:
    """That of this flow run. An error ends it, as it ends a call of `sobol run`."""
    folder, flow_run = campaign_folder(study, directory), _flow_run()
    run_id = flow_run.id if flow_run else None
    if folder not in _exchanges or _exchanges[folder].flow_run != run_id:
        _exchanges[folder] = Exchange(run_id)
    try:
        yield _exchanges[folder]
    except BaseException:
        _exchanges.pop(folder, None)
        raise


def _leave_receipts(evaluations: Sequence[Evaluation], folder: Path) -> None:
    """For the workers that could not. Those of runs that are stored by now are passed over."""
    for each in evaluations:
        if not isinstance(each, Evaluation):
            raise InputError(f"give what `evaluate` returns, and not {each!r:.60}.", "results")
        if not each.files.receipt.is_relative_to(folder):
            raise InputError(
                f"the run {each.name} is another campaign's; give `tell` the same study and "
                "directory as `ask`.",
                file=folder,
            )
        try:
            if each.outcome:
                leave_receipt(each.files, each.outcome)
        except OSError as error:
            if is_disk_full(error):
                raise disk_full(folder) from None
            raise PlatformError(f"Nothing can be written to {folder}: {error.strerror}.") from None


@contextmanager
def _stopped_if_cancelled(run: Run) -> Iterator[threading.Event]:
    """Prefect stops only a deployment's flow runs. A run that ends soon asks it nothing."""
    has_ended, was_cancelled, flow_run = threading.Event(), threading.Event(), _flow_run()

    def watch() -> None:
        if flow_run and not has_ended.wait(link.POLL_SECONDS):
            with link.ServerLink(flow_run, is_quiet=True) as server:
                while not has_ended.wait(link.POLL_SECONDS / 10):
                    if server.is_cancelled:
                        was_cancelled.set()
                        asyncio.run(stop_runs(run.owner))
                        return

    threading.Thread(target=copy_context().run, args=[watch], daemon=True).start()
    try:
        yield was_cancelled
    finally:
        has_ended.set()


def _explained(error: Exception, study: str | Path) -> Exception:
    if isinstance(error, SourcesMissing):
        problem = "a worker does not see the study's folder; set this to false to send the files."
        return InputError(problem, "compute.shared_files", study)
    try:
        with located(file=study):
            raise error
    except (InputError, PlatformError) as named:
        return named


def _loaded(study: str | Path | Study) -> Study:
    return study if isinstance(study, Study) else Study.load(study)


def _flow_run() -> FlowRun | None:
    context = FlowRunContext.get()
    return context.flow_run if context else None


def _log(text: str, *values: object, level: int = logging.INFO) -> None:
    with suppress(MissingContextError):  # As when a task's `fn` is called.
        get_run_logger().log(level, text, *values)
