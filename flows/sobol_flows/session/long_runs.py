"""Showing each long run as a task run, with its inputs and its log.

Prefect's engine takes no part, since it would cost each run some 300 ms and a thread. The task
runs are reported as that engine reports its own: by an event for each change of state.
"""

import logging
import time
from contextvars import copy_context
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import LogCreate
from prefect.client.schemas.objects import State, TaskRun
from prefect.states import Cancelled, Completed, Failed, Running
from prefect.utilities.engine import emit_task_run_state_change_event

from sobol_flows.session.link import ServerLink
from sobol_tasks.campaign.observer import RunObserver, SeenRun
from sobol_tasks.models.messages import Outcome

# Shorter runs come in such numbers that they would bury the page, and burden the server.
LONG_RUN_SECONDS = 30.0


@dataclass
class _UnderWay:
    run: SeenRun
    began: float
    task_run: TaskRun | None = None


class LongRuns(RunObserver):
    """Made inside the `flow_run`, if there is one. It also passes a cancellation on."""

    def __init__(self, link: ServerLink, flow_run: UUID | None) -> None:
        self._link, self._flow_run = link, flow_run
        self._under_way: dict[str, _UnderWay] = {}
        # The server files a task run under the flow run in whose context its event was emitted.
        self._context = copy_context()

    def began(self, run: SeenRun) -> None:
        if (earlier := self._under_way.get(run.name)) and earlier.task_run:
            self._log(
                earlier.task_run, datetime.now(UTC), "It failed or was cut off; trying again."
            )
        else:
            self._under_way[run.name] = _UnderWay(run, time.monotonic())

    def ended(self, run: SeenRun, outcome: Outcome) -> None:
        under_way = self._under_way.pop(run.name, None)
        task_run = under_way.task_run if under_way else None
        if not task_run and outcome.duration >= LONG_RUN_SECONDS:
            task_run = self._show(run, outcome.duration)
        if task_run:
            host = f" on {outcome.host}" if outcome.host else ""
            job = f", in job {outcome.job}" if outcome.job else ""
            took = f"It took {outcome.duration:.0f} s{host}{job}."
            state: State = Failed(message=outcome.error) if outcome.error else Completed()
            self._end(task_run, state, outcome.log, took)

    def tick(self) -> None:
        self._link.raise_if_cancelled()
        now = time.monotonic()
        for each in self._under_way.values():
            if not each.task_run and now - each.began >= LONG_RUN_SECONDS:
                each.task_run = self._show(each.run, now - each.began)

    def close(self) -> None:
        under_way, self._under_way = self._under_way, {}
        for each in under_way.values():
            if each.task_run:
                self._end(each.task_run, Cancelled(message="The driver stopped waiting for it."))

    def _show(self, run: SeenRun, seconds_ago: float) -> TaskRun | None:
        if not self._flow_run:
            return None
        state: State = Running(timestamp=datetime.now(UTC) - timedelta(seconds=seconds_ago))
        task_run = TaskRun(
            name=f"run {run.name}",
            flow_run_id=self._flow_run,
            task_key="sobol-run",
            dynamic_key=f"{run.name}-{state.id}",
            state=state,
            run_count=1,
            start_time=state.timestamp,
            expected_start_time=state.timestamp,
        )
        inputs = ", ".join(f"{name} = {value!r}" for name, value in run.inputs().items())
        self._log(task_run, state.timestamp, f"Inputs: {inputs}")
        self._send_state(task_run, None, state)
        return task_run

    def _end(self, task_run: TaskRun, state: State, *lines: str) -> None:
        assert task_run.start_time
        times = {
            "end_time": state.timestamp,
            "total_run_time": state.timestamp - task_run.start_time,
        }
        self._log(task_run, state.timestamp, *lines)
        self._send_state(task_run.model_copy(update=times), task_run.state, state)

    def _log(self, run: TaskRun, when: datetime, *lines: str) -> None:
        logs = [
            LogCreate(
                name="sobol.run",
                level=logging.INFO,
                message=line.replace("\0", ""),  # PostgreSQL cannot store that.
                timestamp=when + timedelta(microseconds=number),
                flow_run_id=run.flow_run_id,
                task_run_id=run.id,
            )
            for number, line in enumerate(filter(None, lines))
        ]
        if logs:
            self._link.send(uuid4(), lambda client: client.create_logs(logs))

    def _send_state(self, run: TaskRun, before: State | None, state: State) -> None:
        def send(_: SyncPrefectClient) -> None:
            self._context.run(emit_task_run_state_change_event, run, before, state)

        self._link.send(state.id, send)
