"""What to make of a job that has left the queue without a good run."""

from contextlib import suppress

from sobol_tasks.compute.queues.endings import job_ending, out_of_memory
from sobol_tasks.compute.queues.request import JobRequest
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.job_files import Job, JobFiles, JobReceipt
from sobol_tasks.models.memory import OUT_OF_MEMORY
from sobol_tasks.models.messages import Outcome, log_tail


def outcome_of_job(
    job: Job, files: JobFiles, receipt: JobReceipt | None, request: JobRequest
) -> Outcome:
    """The run's own failure, or else what the platform did to it under the limits that it had."""
    claim = files.read_claim()
    outcome = receipt.outcome if receipt else Outcome(host=claim.host if claim else "")
    queue_id, log = job.queue_id or job.name, _log(files)
    request = request._replace(walltime=job.walltime, memory=job.memory)
    was_ended = receipt is None or receipt.was_ended
    elapsed = receipt.elapsed if receipt and was_ended else 0.0
    kill, sentence = job_ending(job.cluster, queue_id, elapsed, request, log)
    if OUT_OF_MEMORY in outcome.error and outcome.interrupted:
        kill, sentence = out_of_memory(queue_id, request)
    # A launcher whose rank is killed for want of memory exits like any solver that fails.
    if was_ended or kill.cause == "memory":
        return outcome._replace(
            error=sentence, kill=kill, job=queue_id, log=outcome.log or log, interrupted=True
        )
    return outcome


def never_started(count: int, files: JobFiles) -> PlatformError:
    if log := _log(files):
        advice = f"Check compute.setup and compute.options. The last one's log, {files.log}:\n{log}"
    else:
        advice = (
            f"They left no log: check that the nodes can write to {files.log.parent}. To stop a "
            "campaign, use `sobol cancel`."
        )
    return PlatformError(f"{count} jobs in a row ended before they began their run. {advice}")


def _log(files: JobFiles) -> str:
    with suppress(OSError), files.log.open("rb") as stream:
        return log_tail(stream.fileno())
    return ""
