"""Workers on a job queue: asked for by the block, given back when idle, replaced in time."""

import itertools
import math
import shutil
import subprocess
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from sobol_core.errors import InputError
from sobol_tasks.compute.dask_pools import DaskPool, connect, quiet_stack, security_for
from sobol_tasks.compute.queues.jobs import cluster_arguments, runs_per_job
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import PlatformError

# Time for a job's nanny to restart a dead worker, before the job is given up.
_RESTART_SECONDS = 15.0
# Asking more often would burden a controller that the whole site shares.
_QUEUE_POLL_SECONDS = 10.0
# So many jobs in a row that end with no worker show a wrong set-up, and not a bad node.
_MOST_FALSE_STARTS = 5


@dataclass
class _Job:
    handle: Any
    worker: str | None = None
    started: float | None = None
    last_seen: float = 0.0
    last_busy: float | None = None


class QueuePool(DaskPool):
    """Keeps the jobs itself, since Dask's adaptive scaling would retire a worker in mid-run."""

    def __init__(self, settings: ComputeSettings, folder: Path, campaign: Path) -> None:
        self._queue = QUEUES[settings.cluster]
        kind, self._runs_per_job = self._queue.cluster_class(), runs_per_job(settings)
        arguments = cluster_arguments(settings, campaign)
        self._logs = arguments["log_directory"]
        default = dask.config.get(f"jobqueue.{settings.cluster}.walltime", None)
        self._walltime = self._queue.walltime_seconds(arguments.get("walltime", default))
        self._jobs: dict[str, _Job] = {}
        self._names = (f"sobol-{number}" for number in itertools.count())
        self._false_starts, self._polled = 0, time.monotonic()
        self._resting: threading.Timer | None = None
        submit = kind.job_cls.submit_command.split()[0]
        if shutil.which(submit) is None:
            raise InputError(f"`{submit}` is not on the PATH; run on a login node.", "cluster")
        with quiet_stack() as stack:
            security = security_for(settings.tls, folder)
            try:
                self._cluster = stack.enter_context(kind(security=security, **arguments))
            except (TypeError, ValueError, RuntimeError) as error:
                problem = str(error).partition(" Very likely")[0]
                raise InputError(f"dask-jobqueue refused them: {problem}", "options") from None
            client = connect(self._cluster, stack)
            stack.callback(self._release_all)
            stack.callback(self._wake)
            super().__init__(settings, client, stack.pop_all())

    def slots(self) -> dict[str, int]:
        self._wake()
        named, now = self.worker_addresses(), time.monotonic()
        for name, job in self._jobs.items():
            job.worker = named.get(name)
            if job.worker:
                job.started, job.last_seen, self._false_starts = job.started or now, now, 0
        return {job.worker: self._runs_per_job for job in self._jobs.values() if job.worker}

    def tend(self, runs: int, busy: Mapping[str, int], longest_run: float) -> set[str]:
        now, ended = time.monotonic(), self._ended_jobs()
        wanted = math.ceil(min(runs, self.settings.workers or 1) / self._runs_per_job)
        draining = set()
        for name, job in list(self._jobs.items()):
            if job.worker is None:
                if name in ended or (job.started and now - job.last_seen > _RESTART_SECONDS):
                    self._false_starts += job.started is None
                    self._release(name)
            elif busy.get(job.worker):
                job.last_busy = now
                if self._is_expiring(job, longest_run):
                    draining.add(job.worker)
            elif self._is_expiring(job, longest_run) or (
                len(self._jobs) > wanted
                and now - (job.last_busy or job.started or now) > (self.settings.idle_time or 60)
            ):
                draining.add(job.worker)
                self._release(name)
        if self._false_starts >= _MOST_FALSE_STARTS:
            raise PlatformError(
                f"{self._false_starts} jobs ended before their worker reached the driver. Their "
                f"logs are in {self._logs}; check compute.options, `interface` above all."
            )
        for _ in range(wanted - len(self._jobs)):
            self._submit()
        return draining

    def rest(self) -> None:
        self._resting = threading.Timer(self.settings.idle_time or 60, self._release_all)
        self._resting.daemon = True
        self._resting.start()

    def _wake(self) -> None:
        if self._resting:
            self._resting.cancel()
            self._resting.join()
            self._resting = None

    def _is_expiring(self, job: _Job, longest_run: float) -> bool:
        """A job that has made no run never is: no other job would have more time."""
        if self._walltime is None or job.started is None or job.last_busy is None:
            return False
        margin = min(120.0, 0.25 * self._walltime)  # The job began before its worker was seen.
        return time.monotonic() - job.started + 1.2 * longest_run + margin > self._walltime

    def _submit(self) -> None:
        name, spec = next(self._names), self._cluster.new_spec
        handle = spec["cls"](self._cluster.scheduler_address, name=name, **spec["options"])
        self._jobs[name] = _Job(handle)
        try:
            self._cluster.sync(handle.start)
        except (RuntimeError, ValueError, OSError) as error:
            del self._jobs[name]
            # With jobs in the queue, this is its limit on them, and those will do for now.
            if not self._jobs:
                reason = str(error).rpartition("stderr:")[2].strip()
                raise PlatformError(
                    f"The queue refused a job: {reason}\nCheck [compute] and its options."
                ) from None

    def _release(self, name: str) -> None:
        self._cluster.sync(self._jobs.pop(name).handle.close)

    def _release_all(self) -> None:
        for name in list(self._jobs):
            self._release(name)

    def _ended_jobs(self) -> set[str]:
        """Jobs that left the queue, which is the only sign of one that never started."""
        absent = {name: job for name, job in self._jobs.items() if job.worker is None}
        is_due = time.monotonic() - self._polled > _QUEUE_POLL_SECONDS
        if (command := self._queue.list_jobs) and absent and is_due:
            self._polled = time.monotonic()
            with suppress(OSError, subprocess.SubprocessError):
                queued = subprocess.check_output(command, text=True, timeout=30).split()
                return {name for name, job in absent.items() if job.handle.job_id not in queued}
        return set()
