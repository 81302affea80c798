"""Submitting and cancelling jobs, with the commands that PSI/J knows for each queue.

They are run here, since PSI/J would wait for ever on a queue that does not answer. Its own polling
is not used: it takes three failed polls for the failure of every job.
"""

import io
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sobol_core.errors import InputError

if TYPE_CHECKING:
    from psij import JobSpec

# A busy controller may take many seconds; one that is silent for this long has not answered.
_ANSWER_SECONDS = 60
# Ids in one command, which keeps it well within the system's limit on arguments.
_MOST_IDS = 1000


class Refused(Exception):
    """The queue's own words. After a time-out, the job may exist all the same."""


class QueueCommands:
    def __init__(self, cluster: str) -> None:
        try:
            import psij
            from psij.executors.batch.batch_scheduler_executor import BatchSchedulerExecutor
        except ImportError:
            raise InputError(
                'job queues need the extra: pip install ".[cluster]" in a clone.', "cluster"
            ) from None
        executor = psij.JobExecutor.get_instance(cluster)
        assert isinstance(executor, BatchSchedulerExecutor)
        self._cluster, self._executor, self._job = cluster, executor, psij.Job
        self.program = executor.get_submit_command(psij.Job(), Path())[0]

    @property
    def is_here(self) -> bool:
        return shutil.which(self.program) is not None

    def draft(self, spec: "JobSpec", walltime: str) -> list[str]:
        """The lines of the script that PSI/J would submit."""
        job, text = self._job(spec), io.StringIO()
        context = {"job": job, "formatted_job_duration": walltime}
        self._executor.generate_submit_script(job, context, text)
        return text.getvalue().splitlines()

    def submit(self, script: Path) -> str:
        """Returns the job's id."""
        from psij import SubmitException

        command = self._executor.get_submit_command(self._job(), script)
        try:
            with script.open() as text:
                ended = subprocess.run(
                    # LSF reads directives only from standard input.
                    command[:1] if self._cluster == "lsf" else command,
                    stdin=text,
                    cwd=script.parent,
                    capture_output=True,
                    text=True,
                    errors="replace",
                    timeout=_ANSWER_SECONDS,
                )
        except subprocess.TimeoutExpired:
            raise Refused(f"{self.program} timed out after {_ANSWER_SECONDS} s") from None
        except OSError as error:
            raise Refused(str(error)) from None
        if not ended.returncode:
            # Slurm may add " on cluster NAME", of which PSI/J would take the name for the id.
            answer = ended.stdout.partition(" on cluster ")[0]
            with suppress(SubmitException, IndexError):
                return self._executor.job_id_from_submit_output(answer)
        raise Refused((ended.stderr or ended.stdout).strip() or f"{self.program} gave no job id")

    def cancel(self, ids: Sequence[str]) -> None:
        """Only the queue's list shows whether it worked: a job that has ended is an error too."""
        for start in range(0, len(ids), _MOST_IDS):
            first, *others = ids[start : start + _MOST_IDS]
            _try([*self._executor.get_cancel_command(first), *others])

    def cancel_by_name(self, name: str) -> None:
        """For a job whose id was never learnt. On PBS it stays, and ends as soon as it starts."""
        if self._cluster == "slurm":
            _try(["scancel", "--quiet", f"--name=sobol-{name}"])
        elif self._cluster == "lsf":
            _try(["bkill", "-J", f"sobol-{name}"])


def _try(command: list[str]) -> None:
    with suppress(OSError, subprocess.TimeoutExpired):
        subprocess.run(command, capture_output=True, timeout=_ANSWER_SECONDS)
