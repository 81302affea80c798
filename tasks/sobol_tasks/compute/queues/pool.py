"""Workers on a job queue: asked for by the block, given back when idle, replaced in time."""

import itertools
import math
import shutil
import statistics
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.compute.dask_pools import DaskPool, connect, quiet_stack, security_for
from sobol_tasks.compute.pool import Limit
from sobol_tasks.compute.queues.directives import avoiding
from sobol_tasks.compute.queues.endings import known_ending, out_of_memory
from sobol_tasks.compute.queues.jobs import cluster_arguments, with_quoted_paths
from sobol_tasks.compute.queues.kinds import QUEUES, unknown_hosts
from sobol_tasks.compute.queues.refusals import Refusals
from sobol_tasks.compute.queues.request import job_limits, job_request
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.compute.queues.submission import Submission
from sobol_tasks.compute.queues.worker_job import Arrivals, WorkerJob, host_and_age
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.memory import OUT_OF_MEMORY
from sobol_tasks.models.messages import Kill, Outcome, log_tail

# Time for a job's nanny to restart a dead worker, before the job is given up.
_RESTART_SECONDS = 15.0
# Asking more often would burden a controller that the whole site shares.
_QUEUE_POLL_SECONDS = 10.0
# So many jobs in a row that end with no worker show a wrong set-up, and not a bad node.
_MOST_FALSE_STARTS = 5
# For submitting, each time that the pool is tended. Finished runs wait meanwhile.
_SUBMIT_SECONDS = 1.0
# However quick the queue, a job is worth keeping while the driver thinks between two blocks.
_SHORTEST_HOLD_SECONDS = 60.0
# A queue's load changes by the hour, so only the last few waits in it count.
_WAITS_KEPT = 10


class QueuePool(DaskPool):
    """Keeps the jobs itself, since Dask's adaptive scaling would retire a worker in mid-run."""

    def __init__(
        self, settings: ComputeSettings, folder: Path, campaign: Path, roster: Roster | None = None
    ) -> None:
        self._roster = roster
        self._queue, self._request = QUEUES[settings.cluster], job_request(settings)
        kind, arguments = self._queue.cluster_class(), cluster_arguments(settings, folder, campaign)
        self._logs = Path(arguments["log_directory"])
        self._jobs: dict[str, WorkerJob] = {}
        self._job_of: dict[str, WorkerJob] = {}  # By worker, also after its death.
        self._names = (f"sobol-{number}" for number in itertools.count())
        self._submission: Submission | None = None
        self._refusals = Refusals(settings.patience)
        self._unknown_hosts: set[str] = set()
        self._waits: deque[float] = deque(maxlen=_WAITS_KEPT)
        self._arrivals, self._false_starts = Arrivals(), 0
        self._polled = time.monotonic()
        self._silent_since: float | None = None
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
            self._cluster.scheduler.add_plugin(self._arrivals)
            client = connect(self._cluster, stack)
            stack.callback(self._release_all)
            stack.callback(self._wake)
            super().__init__(settings, client, stack.pop_all())

    @property
    def hold_seconds(self) -> float:
        """How long to keep an idle job: until that has cost as much as queueing for a new one.

        Whenever the next run comes, this loses at most twice as much as the best choice would.
        """
        wait = statistics.fmean(self._waits) if self._waits else 0.0
        return self.settings.idle_time or max(wait, _SHORTEST_HOLD_SECONDS)

    def slots(self) -> dict[str, int]:
        self._wake()
        named, now = self.worker_addresses(), time.monotonic()
        for name, job in self._jobs.items():
            job.worker = named.get(name)
            if job.worker:
                job.last_seen, self._job_of[job.worker] = now, job
        self._welcome({j.worker: j for j in self._jobs.values() if j.worker and j.ready is None})
        return {job.worker: self._request.runs for job in self._jobs.values() if job.worker}

    def tend(self, runs: int, busy: Mapping[str, int], long_run: float) -> set[str]:
        self._drop_dead_jobs()
        wanted = math.ceil(min(runs, self.settings.workers or 1) / self._request.runs)
        now, draining = time.monotonic(), set()
        for name, job in list(self._jobs.items()):
            if job.worker is None:
                continue
            if busy.get(job.worker):
                job.last_busy = now
            is_unfit = job.host in self.avoided_hosts
            is_unfit |= job.is_expiring(self._request.walltime, long_run, now)
            is_spare = len(self._jobs) > wanted and job.idle_seconds(now) > self.hold_seconds
            if is_unfit or is_spare:
                draining.add(job.worker)
                if not busy.get(job.worker):
                    self._release(name)
        self._submit(wanted)
        self._write_roster()
        return draining

    def limits(self) -> Mapping[str, Limit]:
        return job_limits(self.settings)

    def host_of(self, worker: str) -> str:
        return job.host if (job := self._job_of.get(worker)) else ""

    def explain(self, worker: str, outcome: Outcome, seconds: float) -> Outcome:
        if (job := self._job_of.get(worker)) is None:
            return outcome
        now, walltime = time.monotonic(), self._request.walltime
        outcome = outcome._replace(host=outcome.host or job.host, job=job.handle.job_id)
        if (ending := self._ending(job, outcome)) is None:
            return outcome  # The job lives on, so the run may be to blame.
        kill, text = ending
        job.is_too_old = True
        if (
            kill.cause == "walltime"
            and walltime
            and not job.gave_all_its_time(walltime, seconds, now)
        ):
            kill, text = Kill("lost"), f"{text}, having begun this run late"
            for other in self._jobs.values():  # So that the next try is not cut off as well.
                other.is_too_old |= other.time_left(walltime, now) < max(2 * seconds, walltime / 2)
        return outcome._replace(error=text, kill=kill, duration=seconds)

    def rest(self) -> None:
        self._wake()
        self._resting = threading.Timer(self.hold_seconds, self._release_all)
        self._resting.daemon = True
        self._resting.start()

    def _ending(self, job: WorkerJob, outcome: Outcome) -> tuple[Kill, str] | None:
        job_id, now = job.handle.job_id, time.monotonic()
        if OUT_OF_MEMORY in outcome.error:
            return out_of_memory(job_id, self._request)
        age, log = now - (job.began or now), self._log_of(job)
        if known := known_ending(self.settings.cluster, job_id, age, self._request, log):
            return known
        living = self._queue.living_jobs()
        return None if living is None or job_id in living else (Kill("lost"), f"job {job_id} ended")

    def _wake(self) -> None:
        if self._resting:
            self._resting.cancel()
            self._resting.join()
            self._resting = None

    def _welcome(self, new: Mapping[str, WorkerJob]) -> None:
        told = {}
        if new:
            with suppress(Exception):  # One may have died already, which the next look will show.
                told = self.client.run(
                    host_and_age, workers=[*new], on_error="ignore", callback_timeout=10
                )
        now = time.monotonic()
        for worker, job in new.items():
            job.host, age = told.get(worker, ("", 0.0))
            job.ready = self._arrivals.times.pop(worker, now)
            job.began = max(job.submitted, min(now - age, job.ready))
            self._waits.append(job.ready - job.submitted)
            self._false_starts = self._false_starts + 1 if job.host in self.avoided_hosts else 0
            if self._false_starts >= _MOST_FALSE_STARTS and not self._has_workers:
                raise PlatformError(
                    f"The queue keeps starting jobs on {job.host}, where runs fail that others "
                    "finish. Run again once that node is mended or out of service."
                )

    def _submit(self, wanted: int) -> None:
        deadline = time.monotonic() + _SUBMIT_SECONDS
        if self._submission and self._submission.has_ended(0):
            self._receive(self._submission)
        while len(self._jobs) < wanted and not self._submission and self._refusals.may_submit():
            spec = self._cluster.new_spec
            avoided = self.avoided_hosts - self._unknown_hosts
            options = avoiding(avoided, self.settings, spec["options"])
            address, name = self._cluster.scheduler_address, next(self._names)
            job = spec["cls"](address, name=name, **options)
            quoted = with_quoted_paths(job, options["security"], self.settings.cluster)
            self._submission = Submission(quoted)
            if self._submission.has_ended(deadline - time.monotonic()):
                self._receive(self._submission)

    def _receive(self, submission: Submission) -> None:
        self._submission = None
        avoided = self.avoided_hosts - self._unknown_hosts
        if unknown := unknown_hosts(submission.refusal or "", avoided):
            self._unknown_hosts |= unknown
        elif submission.refusal:
            self._refusals.refused(submission.refusal, bool(self._jobs), avoided)
        else:
            self._refusals.accepted()
            self._jobs[submission.job.name] = WorkerJob(submission.job, submission.began)

    def _release(self, name: str) -> None:
        self._cluster.sync(self._jobs.pop(name).handle.close)
        self._refusals.job_left()

    def _release_all(self) -> None:
        submission, self._submission = self._submission, None
        if submission:
            if not submission.has_ended(_SUBMIT_SECONDS):
                submission.end()
            self._cluster.sync(submission.job.close)
        for name in list(self._jobs):
            self._release(name)
        self._write_roster()

    def _write_roster(self) -> None:
        if self._roster:
            jobs = {job.handle.job_id: job.ready is not None for job in self._jobs.values()}
            self._roster.write(self.settings.cluster, jobs)

    def _drop_dead_jobs(self) -> None:
        """A job that never had a worker shows its death only by leaving the queue's list."""
        now, absent = time.monotonic(), {n: j for n, j in self._jobs.items() if j.worker is None}
        living = self._living_jobs() if absent else None
        for name, job in absent.items():
            stuck = living.get(job.handle.job_id) if living is not None else ""
            if stuck == "" and (job.ready is None or now - job.last_seen < _RESTART_SECONDS):
                continue
            self._release(name)
            self._false_starts += job.ready is None
            if self._false_starts >= _MOST_FALSE_STARTS and not self._has_workers:
                raise PlatformError(self._why_none_starts(job, stuck))

    @property
    def _has_workers(self) -> bool:
        return any(j.worker and j.host not in self.avoided_hosts for j in self._jobs.values())

    def _living_jobs(self) -> dict[str, str] | None:
        """None if it is too soon to ask again, or there is no answer."""
        now = time.monotonic()
        if now - self._polled < _QUEUE_POLL_SECONDS:
            return None
        living, self._polled = self._queue.living_jobs(), time.monotonic()
        if living is not None or self._has_workers:
            self._silent_since = None
        elif self._silent_since is None:
            self._silent_since = now
        elif now - self._silent_since > self.settings.patience:
            raise PlatformError(
                f"No job has started, and `{self._queue.list_jobs.split()[0]}` has failed for "
                f"{self.settings.patience:g} s (compute.patience). Run again once the queue is up."
            )
        return living

    def _why_none_starts(self, last: WorkerJob, stuck: str | None) -> str:
        if stuck:
            return (
                f"The queue takes the jobs, but will not start them: {stuck}. Check [compute], "
                "its walltime and options above all."
            )
        log = self._log_of(last)
        return (
            f"{self._false_starts} jobs ended before their worker reached the driver. Their logs "
            f"are in {self._logs}; check compute.setup and compute.options, `interface` above all."
        ) + (f"\nThe end of the last one's log:\n{log}" if log else "")

    def _log_of(self, job: WorkerJob) -> str:
        """Slurm and LSF name a log `sobol-12.err`, PBS `12.server.ER`, and SGE `sobol.o12`."""
        number, tails = job.handle.job_id, []
        for pattern in (f"*-{number}.err", f"{number}.*ER", f"*.[eo]{number}"):
            for path in self._logs.glob(pattern):
                with suppress(OSError), path.open("rb") as log:
                    tails.append(log_tail(log.fileno()))
        return "\n".join(filter(None, tails))
