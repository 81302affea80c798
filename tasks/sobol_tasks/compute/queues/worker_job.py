"""One job that holds a Dask worker, and the rules for how long to keep it."""

import math
import os
import time
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from sobol_tasks.models.environment import JOB_START
from sobol_tasks.models.processes import this_host

# A job takes a run only if it has this many times as long left as long runs take.
_HEADROOM = 1.2
# The share of the walltime, up to so many seconds, by which our clock may differ from the queue's.
_SLACK, _MOST_SLACK_SECONDS = 0.05, 60.0
# Ample for the dispatcher to hand a new worker a run, if it has one.
_HANDOVER_SECONDS = 30.0


class Arrivals(SchedulerPlugin):
    """When each worker came. The driver may be busy, and see it only much later."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.times[worker] = time.monotonic()


def host_and_age() -> tuple[str, float]:
    """Runs on a worker, so that its job's age in seconds is by the clock of one node."""
    began = os.environ.get(JOB_START, "")
    return this_host(), time.time() - int(began) if began.isdigit() else 0.0


@dataclass
class WorkerJob:
    """Times are those of `time.monotonic`. `began` and `ready` are None until its worker comes."""

    handle: Any
    submitted: float
    worker: str | None = None
    host: str = ""
    began: float | None = None
    ready: float | None = None
    last_seen: float = 0.0
    last_busy: float | None = None
    is_too_old: bool = False

    def idle_seconds(self, now: float) -> float:
        return now - (self.last_busy or self.ready or now)

    def time_left(self, walltime: float | None, now: float) -> float:
        if walltime is None or self.began is None:
            return math.inf
        return walltime - _slack(walltime) - (now - self.began)

    def is_expiring(self, walltime: float | None, long_run: float, now: float) -> bool:
        """A new job that has made no run never is: no other would have much more time."""
        if walltime is None:
            return False
        is_new = self.idle_seconds(now) < max(walltime / 2, _HANDOVER_SECONDS)
        if self.last_busy is None and is_new:
            return False
        return self.is_too_old or self.time_left(walltime, now) < _HEADROOM * long_run

    def gave_all_its_time(self, walltime: float, run_seconds: float, now: float) -> bool:
        """Whether a run that is cut off now would have had no longer in a new job."""
        late_by = now - run_seconds - (self.ready or now)
        return run_seconds >= walltime or late_by <= _slack(walltime) + 2


def _slack(walltime: float) -> float:
    return min(_SLACK * walltime, _MOST_SLACK_SECONDS)
