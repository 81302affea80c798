"""The Prefect tasks of our own flows: one for each step of the loop, since one for each run would
cost more than a quick run does."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Cancelled as CancelledState

from sobol_core.loop.history import Stop
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.errors import Cancelled


def _step(run_name: str) -> Callable[[Callable[..., Any]], Task[..., Any]]:
    def as_task(function: Callable[..., Any]) -> Task[..., Any]:
        @wraps(function)
        def in_task_run(*arguments: Any, **keywords: Any) -> Any:
            try:
                return function(*arguments, **keywords)
            except Cancelled as error:  # Prefect would take it for a crash.
                return CancelledState(message=str(error))

        # The ledger is the only cache, and the arguments are live objects that cannot be hashed.
        return task(task_run_name=run_name, cache_policy=NO_CACHE, persist_result=False)(
            in_task_run
        )

    return as_task


@_step("propose {analysis.label}, block {analysis.next_step}")
def propose(analysis: Analysis) -> OpenBlock | Stop:
    return analysis.propose(for_workers=True)


@_step("evaluate {analysis.label}, block {analysis.last_step}")
def evaluate(analysis: Analysis, evaluator: Evaluator) -> bool:
    opened = analysis.propose()
    return isinstance(opened, Stop) or evaluator.evaluate(analysis, opened)


@_step("estimate {analysis.label}, block {analysis.last_step}")
def estimate(analysis: Analysis) -> None:
    analysis.estimate()


@_step("report")
def report(publish: Callable[[], None]) -> None:
    publish()
