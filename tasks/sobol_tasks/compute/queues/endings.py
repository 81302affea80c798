"""Why a job ended under a run: in its queue's own words, or else by the time that it had run."""

import re

from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.queues.request import JobRequest
from sobol_tasks.models.messages import Kill

# The words of Slurm, PBS and LSF, in a job's record or its log. SGE has one code for all limits.
_WALLTIME = re.compile(
    r"(?m:^|State=)TIMEOUT\b|Reason=TimeLimit|DUE TO TIME LIMIT"
    r"|job killed: walltime|Exit_status = -29\b"
    r"|TERM_RUNLIMIT"
)
_MEMORY = re.compile(
    r"OUT_OF_MEMORY|Reason=OutOfMemory|oom[-_]kill event|Exceeded job memory limit"
    r"|job killed: v?mem|Exit_status = -2[67]\b"
    r"|TERM_MEMLIMIT"
)
_SOME_LIMIT = "enforced h_rt, h_cpu, or h_vmem limit"
_LOSSES = {
    "lost its node": r"NODE_FAIL|Reason=NodeDown|DUE TO NODE FAILURE|TERM_ZOMBIE",
    "was preempted": r"\bPREEMPTED\b|DUE TO PREEMPTION|TERM_PREEMPT",
    "was cancelled": r"(?m:^|State=)CANCELLED\b|TERM_(FORCE_)?(OWNER|ADMIN)",
}
# A queue's clock starts before the job's script does, and some queues signal ahead of the limit.
_NEARLY = 0.95
_MOST_EARLY_SECONDS = 120.0


def job_ending(
    cluster: str, job_id: str, elapsed: float, request: JobRequest, log: str = ""
) -> tuple[Kill, str]:
    """The cause, and a sentence. `elapsed` is the job's age when it ended; `log` its output."""
    known = known_ending(cluster, job_id, elapsed, request, log)
    return known or (Kill("lost"), f"job {job_id} ended")


def known_ending(
    cluster: str, job_id: str, elapsed: float, request: JobRequest, log: str = ""
) -> tuple[Kill, str] | None:
    """None if nothing shows a cause, as for a job that is still running."""
    # LSF and PBS wrap long lines, in the middle of any word.
    record = re.sub(r"\n(\t| {20,})", "", QUEUES[cluster].description(job_id))
    words, limit = f"{record}\n{log}", request.walltime
    out_of_time = Kill("walltime", limit or elapsed), f"job {job_id} reached its walltime"
    if _WALLTIME.search(words):
        return out_of_time
    if _MEMORY.search(words):
        return out_of_memory(job_id, request)
    for loss, pattern in _LOSSES.items():
        if re.search(pattern, words):
            return Kill("lost"), f"job {job_id} {loss}"
    if is_out_of_time(elapsed, limit):
        return out_of_time
    if _SOME_LIMIT in words:
        return out_of_memory(job_id, request)
    return None


def is_out_of_time(elapsed: float, walltime: float | None) -> bool:
    if not walltime:
        return False
    return elapsed >= max(_NEARLY * walltime, walltime - _MOST_EARLY_SECONDS)


def out_of_memory(job_id: str, request: JobRequest) -> tuple[Kill, str]:
    return Kill("memory", request.memory_per_run), f"job {job_id} ran out of memory"
