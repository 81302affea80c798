"""The Prefect tasks for flows of your own, whose task runner then makes the runs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.utilities.callables import get_call_parameters

from sobol_flows.session.rounds import Evaluation, make_run, next_runs, store_evaluations
from sobol_flows.study.sections import Study
from sobol_tasks.compute.hand_out import Run

# The answer depends on the ledger, which Prefect's cache cannot see.
_UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}


class _TellTask(Task[..., int]):
    """Prefect would skip a task without a word if one of its many arguments had crashed."""

    def with_options(self, **options: Any) -> "_TellTask":
        changed = _TellTask.__new__(_TellTask)
        vars(changed).update(vars(super().with_options(**options)))  # That is a plain `Task`.
        return changed

    def __call__(
        self, *arguments: Any, return_state: bool = False, wait_for: Any = None, **keywords: Any
    ) -> Any:
        parameters = get_call_parameters(self.fn, arguments, keywords)
        parameters["results"] = [_or_its_error(each) for each in parameters["results"]]
        return super().__call__(**parameters, return_state=return_state, wait_for=wait_for)


def _or_its_error(result: object) -> object:
    """A future that has a value stays one, so that Prefect draws the link between the tasks."""
    if isinstance(result, PrefectFuture):
        try:
            result.result()
        except Exception as error:
            return error
    return result


@task(**_UNCACHED)
def ask(study: str | Path | Study, directory: str | Path | None = None) -> list[Run]:
    """The runs to make next. With none, the campaign has ended and its report is written."""
    return next_runs(study, directory)


@task(task_run_name="run {run.name}", **_UNCACHED)
def evaluate(study: str | Path | Study, run: Run) -> Evaluation:
    """Make one of the runs that `ask` gave, on any worker. It does not open the ledger."""
    return make_run(study, run)


def _tell(
    study: str | Path | Study,
    results: Iterable[Evaluation | BaseException],
    directory: str | Path | None = None,
) -> int:
    """Store what `evaluate` returned, given as values or futures, and count the runs stored."""
    return store_evaluations(study, list(results), directory)


tell = _TellTask(_tell, name="tell", **_UNCACHED)
