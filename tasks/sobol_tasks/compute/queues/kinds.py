"""What differs between Slurm, PBS, SGE and LSF, beyond what dask-jobqueue knows."""

import getpass
import os
import re
import subprocess
from collections.abc import Collection
from typing import Any, NamedTuple

from sobol_core.errors import InputError

# A controller that is silent for longer is asked again later.
_ANSWER_SECONDS = 30
# Some releases of LSF take an empty list for an error.
_NO_JOBS = re.compile(r"No (unfinished )?job found")


class JobQueue(NamedTuple):
    """How to ask a queue about jobs.

    `list_jobs` prints a line for each of the user's jobs, which begins with its id. Such a line
    matches `ended` if the job is over, and `stuck` if it will never start. Each of `describe_job`
    takes a job's id and may say how it ended. `own_requests` are the options, of which the user
    must give one, where dask-jobqueue cannot ask for cores and memory by itself.
    """

    class_name: str
    list_jobs: str
    cancel_jobs: str
    describe_job: tuple[str, ...]
    ended: str = ""
    stuck: str = ""
    own_requests: tuple[str, ...] = ()

    def cluster_class(self) -> Any:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                'job queues need the extra: pip install ".[cluster]" in a clone.', "cluster"
            ) from None
        return getattr(dask_jobqueue, self.class_name)

    def living_jobs(self) -> dict[str, str] | None:
        """Each unfinished job's id, with the queue's word for it if it is stuck.

        None if the queue does not answer, which says nothing about any job.
        """
        words = self.list_jobs.split()
        listing = _answer([word.format(user=_user(), uid=os.getuid()) for word in words])
        if listing is None:
            return None
        jobs = {}
        for line in listing.splitlines():
            number = re.match(r"\s*(\d+)", line)
            if number and not (self.ended and re.search(self.ended, line)):
                stuck = re.search(self.stuck, line) if self.stuck else None
                jobs[number[1]] = stuck[0].strip() if stuck else ""
        return jobs

    def cancel(self, job_ids: Collection[str]) -> None:
        if job_ids:
            _answer([self.cancel_jobs, *job_ids])

    def description(self, job_id: str) -> str:
        """All that the queue says of a job. It soon forgets one, unless it keeps accounts."""
        answers = (_answer([*command.split(), job_id]) for command in self.describe_job)
        return "\n".join(filter(None, answers))


def unknown_hosts(refusal: str, avoided: Collection[str]) -> set[str]:
    """The hosts that a job was refused for keeping off, since Slurm has no such nodes.

    They may have been retired, or the campaign may have come from another cluster.
    """
    if "Invalid node name" not in refusal:
        return set()
    nodes = _answer(["sinfo", "--noheader", "--all", "--Node", "--format=%N"]) or ""
    return set(avoided) - set(nodes.split())


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return str(os.getuid())


def _answer(command: list[str]) -> str | None:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            # A user's own filters, such as SQUEUE_STATES, would hide jobs that are alive.
            env={name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")},
        )
    except (OSError, subprocess.SubprocessError):
        return None
    is_empty = _NO_JOBS.search(done.stderr + done.stdout)
    return done.stdout if done.returncode == 0 or is_empty else None


QUEUES = {
    "slurm": JobQueue(
        "SLURMCluster",
        "squeue --noheader --all --format=%A:%r --user={uid}",
        "scancel",
        ("scontrol show job", "sacct --allocations --noheader --parsable2 --format=State --jobs"),
        stuck=r"Partition(Time|Node)Limit|\w*Max\w+PerJob\w*|launch failed requeued held",
    ),
    "pbs": JobQueue(
        "PBSCluster",
        "qstat -u {user}",
        "qdel",
        ("qstat -f", "qstat -x -f"),
        ended=r"\s[CF]\s+\S+\s*$",
    ),
    "sge": JobQueue(
        "SGECluster",
        "qstat -u {user}",
        "qdel",
        ("qacct -j",),
        stuck=r"\sEh?R?qw\s",
        own_requests=("job_extra_directives", "resource_spec"),
    ),
    "lsf": JobQueue(
        "LSFCluster",
        "bjobs -w",
        "bkill",
        ("bjobs -l", "bhist -l"),
        ended=r"^\s*\d+\s+\S+\s+(DONE|EXIT|ZOMBI)\s",
    ),
}
