"""A Prefect flow whose campaign goes on without its server, and stops when it is cancelled."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from inspect import unwrap
from pathlib import Path
from typing import Any, TypeVar

from prefect import Flow, Task
from prefect.client.schemas.objects import FlowRun, State
from prefect.context import FlowRunContext, SyncClientContext
from prefect.exceptions import Abort
from prefect.runtime import flow_run
from prefect.states import Completed, Failed
from prefect.utilities.callables import get_call_parameters

from sobol_flows.session.campaign import Campaign
from sobol_flows.session.embedded import prefect_api
from sobol_flows.session.link import (
    CANCELLED_IN_PREFECT,
    ServerLink,
    cancelled_state,
    is_api_failure,
)
from sobol_flows.study.sections import Study
from sobol_tasks.errors import CampaignBusy, Cancelled

_Value = TypeVar("_Value")


@dataclass
class Call:
    """One call of a flow. `run` is None if Prefect knows nothing of it.

    `study` is the `Study` that was given in place of a path. `ending` is what the function
    returned or raised.
    """

    link: ServerLink
    study: Study | None = None
    run: FlowRun | None = None
    ending: Campaign | BaseException | None = None

    def step(self, task: Task[..., Any], *arguments: object) -> Any:
        """The task's value, from a task run if the server can hear of one."""
        self.link.raise_if_cancelled()
        if self.run and not self.link.is_down:
            try:
                value = task(*arguments)
            except Exception as error:
                if not is_api_failure(error):
                    raise
                self.link.mark_down(error)
            else:
                if isinstance(value, State):
                    raise Cancelled(value.message)
                return value
        return unwrap(task.fn)(*arguments)


_call: ContextVar[Call | None] = ContextVar("call", default=None)


def current_call() -> Call:
    call = _call.get()
    assert call
    return call


@contextmanager
def holding(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class CampaignFlow(Flow[..., Any]):
    """It brings its own server when none is configured. `campaign_flow` makes one."""

    def with_options(self, **options: Any) -> "CampaignFlow":
        changed = CampaignFlow.__new__(CampaignFlow)
        vars(changed).update(vars(super().with_options(**options)))  # That is a plain `Flow`.
        return changed

    def __call__(
        self, *arguments: Any, return_state: bool = False, wait_for: Any = None, **keywords: Any
    ) -> Any:
        parameters = get_call_parameters(self.fn, arguments, keywords)
        outer, given = _call.get(), parameters["study"]
        if isinstance(given, Study):
            # Prefect would walk through every observation, and refuses more than 512 KiB.
            parameters["study"] = given.path
        with ExitStack() as stack:
            link = outer.link if outer else stack.enter_context(_new_link())
            call = Call(link, given if isinstance(given, Study) else None)
            with holding(_call, call):
                state = self._run(call, parameters, wait_for)
            if call.run and state.is_cancelling():  # The request came as the last step ended.
                state = cancelled_state(CANCELLED_IN_PREFECT)
                link.send_state(call.run.id, state)
            if state.is_cancelled():
                self._call_cancellation_hooks(call, state)
                if outer:
                    raise Cancelled(state.message)
                if link.end_enclosing():
                    # On any other exception, the user's flow would end as failed, or be retried.
                    raise Abort(state.message)
        return state if return_state else state.result(_sync=True)  # type: ignore[call-overload]

    def _run(self, call: Call, parameters: dict[str, Any], wait_for: Any) -> State:
        hooks = {"request": [call.link.refuse_while_down]}
        if not call.link.is_down:
            try:
                with SyncClientContext({"event_hooks": hooks}):
                    engine: Callable[..., Any] = super().__call__
                    return engine(**parameters, return_state=True, wait_for=wait_for)
            except Exception as error:
                if not is_api_failure(error):
                    raise
                call.link.mark_down(error)
        if call.ending is None:
            try:
                call.ending = unwrap(self.fn)(**parameters)
            except (Exception, Cancelled) as error:
                call.ending = error
        state = _state_for(call.ending)
        if call.run:
            call.link.send_state(call.run.id, state.model_copy(update={"data": None}))
        return state

    def _call_cancellation_hooks(self, call: Call, state: State) -> None:
        """Prefect calls them only for a run that a worker or a runner stops."""
        if call.run:
            for hook in self.on_cancellation_hooks:
                hook(self, call.run, state)


def campaign_flow(function: Callable[..., Campaign]) -> CampaignFlow:
    """`function` is named `run_...`, takes a `study`, and may use `current_call`."""
    kind = function.__name__.removeprefix("run_")

    def run_name() -> str:
        study = flow_run.get_parameters()["study"]
        return f"{kind} of {(study.path if isinstance(study, Study) else Path(study)).stem}"

    @wraps(function)
    def in_flow_run(*arguments: Any, **keywords: Any) -> Campaign | State:
        context = FlowRunContext.get()
        run = context.flow_run if context else None
        with ExitStack() as stack:
            if not (call := _call.get()):  # A deployment's run, which Prefect starts by itself.
                call = Call(stack.enter_context(ServerLink(None)))
                stack.enter_context(holding(_call, call))
            if run:
                call.run = run
                call.link.watch(run)
            try:
                call.ending = campaign = function(*arguments, **keywords)
            except Cancelled as error:
                call.ending = error
                return cancelled_state(error)
            except Exception as error:
                if isinstance(error, CampaignBusy) and run and run.deployment_id:
                    return cancelled_state("dropped, since the campaign is running already")
                call.ending = error
                raise
        return campaign

    return CampaignFlow(in_flow_run, f"sobol-{kind}", flow_run_name=run_name, persist_result=False)


@contextmanager
def _new_link() -> Iterator[ServerLink]:
    context = FlowRunContext.get()
    enclosing = context.flow_run if context else None
    with prefect_api() as is_embedded, ServerLink(enclosing, is_idle=is_embedded) as link:
        link.poll()
        yield link


def _state_for(ending: Campaign | BaseException | None) -> State:
    if isinstance(ending, Cancelled):
        return cancelled_state(ending)
    if isinstance(ending, BaseException):
        return Failed(message=str(ending), data=ending)
    return Completed(data=ending)
