"""A campaign's tie to its Prefect server, kept by one thread so that no run ever waits for it.

The thread asks whether a flow run was cancelled, and so also learns whether the server is up. It
sends what is to be shown there, and keeps that for later while the server is down.
"""

import queue
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from typing import Self
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.client.schemas.objects import FlowRun, State
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings
from prefect.states import Cancelled as CancelledState

from sobol_tasks.campaign.progress import say
from sobol_tasks.errors import Cancelled

POLL_SECONDS = 3.0
_REQUEST_SECONDS = 20.0  # A server that takes longer counts as down, until it answers again.
_CLOSING_SECONDS = 60.0  # For the last messages to a server that is slow.
CANCELLED_IN_PREFECT = "cancelled in Prefect"

Message = Callable[[SyncPrefectClient], object]


class ServerLink:
    """`enclosing` is the user's own flow run, if the campaign is nested in one.

    With `is_idle` it does nothing, for the embedded server, which nobody can look at. With
    `is_quiet` it does not say that the server is down.
    """

    def __init__(
        self, enclosing: FlowRun | None, *, is_idle: bool = False, is_quiet: bool = False
    ) -> None:
        self.is_down = self.is_cancelled = False
        self._is_idle, self._has_said_so = is_idle, is_quiet
        self._enclosing = [enclosing] if enclosing else []
        self._knows_all_enclosing = not enclosing
        self._own: list[FlowRun] = []
        self._cancelled: list[FlowRun] = []
        self._outbox: dict[Hashable, Message] = {}
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        if not self._is_idle:
            # Settings of its own also keep Prefect from handing out the flow's client.
            self._client = get_client({"timeout": _REQUEST_SECONDS}, sync_client=True).__enter__()
            with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}):
                self._context = copy_context()
            self._thread = threading.Thread(
                target=self._context.copy().run, args=[self._keep], name="prefect-link", daemon=True
            )
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._is_idle:
            self._closing.set()
            self._thread.join(_CLOSING_SECONDS)
            if self.is_down and not self._enclosing:
                _drop_unsent_events()

    def watch(self, run: FlowRun) -> None:
        self._own.append(run)

    def send(self, key: Hashable, message: Message) -> None:
        """It goes out with the next poll, unless another with this key has replaced it by then."""
        if not self._is_idle:
            self._outbox[key] = message

    def send_state(self, run: UUID, state: State) -> None:
        self.send(run, lambda client: client.set_flow_run_state(run, state, force=True))

    def raise_if_cancelled(self) -> None:
        if self.is_cancelled:
            raise Cancelled(CANCELLED_IN_PREFECT)

    def poll(self) -> None:
        """Ask now. Safe from any thread."""
        if not self._is_idle:
            with self._noticing_outage():
                self._context.copy().run(self._read_states)

    def end_enclosing(self) -> bool:
        """End the user's flow runs, up to the outermost that was cancelled, if any was."""
        cancelled, runs = {run.id for run in self._cancelled}, list(self._enclosing)
        while runs and runs[-1].id not in cancelled:
            runs.pop()
        for run in runs:
            self.send_state(run.id, cancelled_state(CANCELLED_IN_PREFECT))
        return bool(runs)

    def mark_down(self, error: BaseException) -> None:
        self.is_down = True
        if not self._has_said_so:
            self._has_said_so = True
            server = "" if self._is_idle else f" at {self._client.api_url.copy_with(userinfo=b'')}"
            cause = str(error).partition("\n")[0] or type(error).__name__
            say(
                f"The Prefect server{server} does not answer ({cause}). The campaign goes on, but "
                "Prefect will not show what happens until it is back.\n"
            )

    def refuse_while_down(self, request: httpx.Request) -> None:
        """A hook for the flows' own client, which would otherwise retry for minutes."""
        if self.is_down:
            raise httpx.NetworkError("the server is down", request=request)

    def _keep(self) -> None:
        while not self._closing.wait(POLL_SECONDS):
            self.poll()
            self._flush()
        if self._outbox:
            self.poll()
            self._flush()
        self._client.__exit__(None, None, None)

    def _read_states(self) -> None:
        if not self._knows_all_enclosing:
            self._enclosing = _with_parents(self._client, self._enclosing[0])
            self._knows_all_enclosing = True
        ids = FlowRunFilterId(any_=[run.id for run in (*self._enclosing, *self._own)])
        runs = self._client.read_flow_runs(flow_run_filter=FlowRunFilter(id=ids))
        self._cancelled = [run for run in runs if _is_cancelled(run)]
        self.is_cancelled |= bool(self._cancelled)
        self.is_down = False

    def _flush(self) -> None:
        with self._noticing_outage():
            for key in list(self._outbox) if not self.is_down else ():
                message = self._outbox.pop(key)
                try:
                    message(self._client)
                except (httpx.HTTPError, ObjectNotFound) as error:
                    if not _is_refusal(error):
                        self._outbox.setdefault(key, message)
                        raise

    @contextmanager
    def _noticing_outage(self) -> Iterator[None]:
        try:
            yield
        except httpx.HTTPError as error:
            self.mark_down(error)


def cancelled_state(how: object) -> State:
    return CancelledState(message=str(how))


def is_api_failure(error: BaseException) -> bool:
    """Prefect wraps the failure of a client's first request in a plain `RuntimeError`."""
    is_wrapped = isinstance(error, RuntimeError) and "reach API" in str(error)
    return is_wrapped or isinstance(error, httpx.HTTPError | ObjectNotFound)


def _is_cancelled(run: FlowRun) -> bool:
    return bool(run.state and (run.state.is_cancelling() or run.state.is_cancelled()))


def _is_refusal(error: Exception) -> bool:
    """Whether the server is up, and would turn the same message away again."""
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.is_client_error and error.response.status_code not in (408, 429)
    return isinstance(error, ObjectNotFound)


def _with_parents(client: SyncPrefectClient, run: FlowRun) -> list[FlowRun]:
    runs = [run]
    with suppress(ObjectNotFound):
        while (task := runs[-1].parent_task_run_id) and (
            parent := client.read_task_run(task).flow_run_id
        ):
            runs.append(client.read_flow_run(parent))
    return runs


def _drop_unsent_events() -> None:
    """At exit, Prefect tries each for some 10 s, and offers no way to give them up."""
    for worker in list(EventsWorker._instances.values()):  # type: ignore[misc]
        with suppress(queue.Empty):
            while isinstance(worker, EventsWorker):
                worker._queue.get_nowait()
                worker._queue.task_done()
