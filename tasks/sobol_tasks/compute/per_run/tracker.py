"""Where a campaign's jobs stand, from their files and from one listing of the queue for all."""

import time
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Literal, Protocol

from sobol_tasks.compute.per_run.commands import QueueCommands
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.models.job_files import Job, JobFiles, JobReceipt

# How long a job must be gone before its receipt is given up. By default, NFS may hide a new file
# from another machine for a minute.
LATE_RECEIPT_SECONDS = 90.0

JobState = Literal["queued", "running", "ended"]
commands_of = cache(QueueCommands)


class JobBook(Protocol):
    """The ledger's table of jobs."""

    def jobs(self) -> list[Job]: ...

    def add(self, job: Job) -> None: ...

    def update(self, job: Job) -> None: ...

    def remove(self, job: Job) -> None: ...

    def needless(self) -> set[str]: ...


class Tracker:
    """Looking writes nothing, so a reader of the ledger may do it too.

    In a copy of a campaign, it leaves out the jobs that still work for the original.
    """

    def __init__(self, folder: Path, book: JobBook) -> None:
        self.folder, self.book = folder, book
        self.jobs = {
            job.name: job
            for job in book.jobs()
            if self.files(job).receipt.exists() or not self.files(job).is_copy()
        }
        self.receipts: dict[str, JobReceipt] = {}
        # Those that the queue's last answer did not list.
        self.gone = {name for name, job in self.jobs.items() if job.missed}
        self.stuck: dict[str, str] = {}  # The queue's word for each that it will never start.
        self._begun: set[str] = set()

    def files(self, job: Job) -> JobFiles:
        return JobFiles(self.folder, job.name)

    def state(self, job: Job) -> JobState:
        if job.name in self.receipts or job.name in self.gone:
            return "ended"
        return "running" if job.name in self._begun else "queued"

    def out(self) -> list[Job]:
        """Those that are queued or running."""
        return [job for job in self.jobs.values() if self.state(job) != "ended"]

    def may_be_out(self, job: Job) -> bool:
        """A job whose id is not known cannot be found in the queue's list."""
        return self.state(job) != "ended" or job.queue_id is None

    def read_files(self) -> None:
        """One listing of the folder, which is gentler on its server than a look for each file."""
        present: set[str] = set()
        with suppress(OSError):
            present = {path.name for path in self.folder.iterdir()}
        for name, job in self.jobs.items():
            files = self.files(job)
            if name not in self._begun and files.claim.name in present:
                self._read_claim(job)
            is_new = name not in self.receipts and files.receipt.name in present
            if is_new and (receipt := files.read_receipt()):
                self.receipts[name] = receipt

    def ask_queue(self) -> bool:
        """Whether it answered. If not, every job stands where it stood."""
        clusters = {job.cluster for job in self.jobs.values()}
        listings = {cluster: QUEUES[cluster].living_jobs() for cluster in clusters}
        self.read_files()  # Afterwards, so that a job which has just ended shows its receipt.
        self.stuck = {}
        for name, job in self.jobs.items():
            if (living := listings[job.cluster]) is None:
                continue
            number = (job.queue_id or "").partition(".")[0]  # PBS adds its server's name.
            if number in living:
                self.gone.discard(name)
                if living[number]:
                    self.stuck[name] = living[number]
            else:
                self.gone.add(name)
        return None not in listings.values()

    def withdraw(self, job: Job) -> bool:
        """Whether the job had not begun, in which case it will make no run."""
        if self.files(job).withdraw():
            return True
        self._read_claim(job)
        return False

    def cancel(self, jobs: Collection[Job]) -> None:
        for job in jobs:
            if self.withdraw(job) and job.queue_id is None:
                commands_of(job.cluster).cancel_by_name(job.name)
        for cluster in {job.cluster for job in jobs}:
            ids = [job.queue_id for job in jobs if job.cluster == cluster and job.queue_id]
            commands_of(cluster).cancel(ids)

    def add(self, job: Job) -> None:
        self.book.add(job)
        self.jobs[job.name] = job

    def forget(self, job: Job, *, keep_log: bool = False) -> None:
        """The files go first: a row without them is harmless, and is tidied by the next driver."""
        if self.jobs.pop(job.name, None):
            self.files(job).remove(keep_log=keep_log)
            self.book.remove(job)
            self.receipts.pop(job.name, None)
            self.gone.discard(job.name)
            self._begun.discard(job.name)

    def drop(self, jobs: Collection[Job]) -> None:
        """Cancel those that are out, and forget all. The log of one that went wrong stays."""
        self.cancel([job for job in jobs if self.may_be_out(job)])
        for job in jobs:
            receipt = self.receipts.get(job.name)
            self.forget(job, keep_log=not receipt or bool(receipt.refusal or receipt.outcome.error))

    def is_past_hope(self, job: Job) -> bool:
        """Whether a job that is gone has been so for too long to leave a receipt yet.

        The time is kept in the ledger, since no one call need last that long.
        """
        missed = (job.missed or time.time()) if job.name in self.gone else None
        if missed != job.missed:
            job.missed = missed
            self.book.update(job)
        return missed is not None and time.time() - missed > LATE_RECEIPT_SECONDS

    def _read_claim(self, job: Job) -> None:
        """It also tells the id of a job whose driver died before it could record it."""
        claim = self.files(job).read_claim()
        if claim and (claim.queue_id or job.queue_id):
            job.queue_id = job.queue_id or claim.queue_id
            self._begun.add(job.name)
