"""A campaign's jobs as a whole: counting them, and ending them."""

import time
from collections import Counter
from contextlib import suppress
from typing import TypedDict

from sobol_core.errors import InputError
from sobol_tasks.campaign.progress import say
from sobol_tasks.compute.per_run.tracker import Tracker, commands_of
from sobol_tasks.compute.queues.endings import is_out_of_time
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.errors import PlatformError
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.jobs import JobTable
from sobol_tasks.models.job_files import JOBS_FOLDER
from sobol_tasks.publishing.results import read_results

# Seconds for cancelled jobs to go. Slurm by default kills 30 s after its warning.
_LEAVING_SECONDS = 90.0
_LONGEST_PAUSE = 8.0


class JobCounts(TypedDict):
    """`ended` jobs wait for a driver to collect them. `ids` are those of the others.

    If the queue has not `answered`, the counts come from the jobs' files alone.
    """

    queued: int
    running: int
    ended: int
    ids: list[str]
    answered: bool


def tracker_of(ledger: Ledger) -> Tracker:
    return Tracker(ledger.folder / JOBS_FOLDER, JobTable(ledger))


def count_jobs(ledger: Ledger, *, ask_queue: bool = True) -> JobCounts | None:
    """None for a campaign that has none. Worker jobs count only if the queue is asked."""
    tracker = tracker_of(ledger)
    workers, answered = Roster(ledger.folder).living() if ask_queue else ({}, False)
    if not (tracker.jobs or workers):
        return None
    tracker.read_files()
    answered = answered and tracker.ask_queue()
    states = Counter(map(tracker.state, tracker.jobs.values()))
    states.update("running" if has_worker else "queued" for has_worker in workers.values())
    return JobCounts(
        queued=states["queued"],
        running=states["running"],
        ended=states["ended"],
        ids=[*(job.queue_id for job in tracker.out() if job.queue_id), *workers],
        answered=answered,
    )


def describe_jobs(counts: JobCounts) -> str:
    ended = f", {counts['ended']:,} ended and not yet collected" if counts["ended"] else ""
    return f"Jobs: {counts['queued']:,} queued, {counts['running']:,} running{ended}."


def signal_jobs(ledger: Ledger) -> int:
    """Tell the queue to end every per-run job, and return their number. A reader may do this."""
    tracker = tracker_of(ledger)
    tracker.ask_queue()
    tracker.cancel([job for job in tracker.jobs.values() if tracker.may_be_out(job)])
    return len(tracker.out())


def end_jobs(ledger: Ledger) -> None:
    """End every job, and wait until they are gone. The next driver collects those that finished.

    A run that is cut off leaves no trace, so it does not count as failed, or as a try. One that had
    used up its walltime stays, lest it be paid for again unchanged.
    """
    tracker = tracker_of(ledger)
    if not tracker.jobs:
        return
    signal_jobs(ledger)
    is_here = _is_queue_here(tracker)
    deadline, pause = time.monotonic() + _LEAVING_SECONDS * is_here, 0.25
    tracker.ask_queue()
    while tracker.out() and time.monotonic() < deadline:
        time.sleep(pause)
        tracker.ask_queue()
        pause = min(2 * pause, _LONGEST_PAUSE)
    needless = tracker.book.needless()
    for job in list(tracker.jobs.values()):
        receipt = tracker.receipts.get(job.name)
        is_kept = receipt and (receipt.is_finished or is_out_of_time(receipt.elapsed, job.walltime))
        if tracker.state(job) == "ended" and (job.name in needless or not is_kept):
            tracker.forget(job)
    if out := tracker.out():
        ids = " ".join(job.queue_id or job.name for job in out)
        advice = "once the queue answers" if is_here else "on a login node of their cluster"
        raise PlatformError(f"These jobs may not have ended: {ids}. Run `sobol cancel` {advice}.")


def settle_jobs(ledger: Ledger) -> None:
    """As a call ends, however it does: cancel jobs that are left over, and tell of the others."""
    with suppress(InputError, PlatformError):  # The disk may be what failed.
        if JobTable(ledger).jobs() and read_results(ledger)["status"] in ("converged", "budget"):
            drop_jobs(ledger, keep_failures=True)
        counts = count_jobs(ledger, ask_queue=False)
        if counts and counts["queued"] + counts["running"]:
            say(f"{describe_jobs(counts)} They go on without a driver; `sobol cancel` ends them.\n")


def drop_jobs(ledger: Ledger, *, keep_failures: bool = False) -> None:
    """Cancel all without waiting. A good run is kept, since a larger budget may ask for it."""
    tracker = tracker_of(ledger)
    tracker.read_files()
    kept = {
        name
        for name, receipt in tracker.receipts.items()
        if receipt.outcome.values or (keep_failures and receipt.is_finished)
    } - JobTable(ledger).needless(with_repeats=True)
    tracker.drop([job for job in tracker.jobs.values() if job.name not in kept])


def refuse_jobs_out(ledger: Ledger) -> None:
    """Before runs are made in another way, which would make those of the jobs a second time.

    Where their queue is not to be reached, as in a copy on a laptop, there is no other choice.
    """
    tracker = tracker_of(ledger)
    if tracker.jobs and _is_queue_here(tracker):
        tracker.ask_queue()
        if out := tracker.out():
            raise InputError(
                f"{len(out):,} of this campaign's per-run jobs are still queued or running. Keep "
                'jobs = "per_run" until they have ended, or end them with `sobol cancel`.',
                "jobs",
            )


def _is_queue_here(tracker: Tracker) -> bool:
    try:
        return all(commands_of(job.cluster).is_here for job in tracker.jobs.values())
    except InputError:  # The extra for job queues is not installed.
        return False
