"""One call of a queue's submit command, which the driver need not wait for."""

import re
import shlex
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from sobol_tasks.models.messages import log_tail

# sbatch and bsub keep trying a full or absent controller by themselves, sbatch for two minutes.
_LONGEST_SECONDS = 180.0


class Submission:
    """Of a dask-jobqueue job, whose own `start` blocks, and on LSF drops the reason for a refusal.

    Once it has ended, `job.job_id` is set or `refusal` says why not.
    """

    def __init__(self, job: Any) -> None:
        self.job, self.refusal, self.began = job, "", time.monotonic()
        with ExitStack() as files:
            script, command = files.enter_context(job.job_file()), shlex.split(job.submit_command)
            self._out = files.enter_context(tempfile.TemporaryFile())
            self._errors = files.enter_context(tempfile.TemporaryFile())
            is_piped = getattr(job, "use_stdin", False)
            self._process = subprocess.Popen(
                command if is_piped else [*command, script],
                stdin=files.enter_context(Path(script).open()) if is_piped else subprocess.DEVNULL,
                stdout=self._out,
                stderr=self._errors,
                process_group=0,  # Ctrl-C must not end it between making a job and naming it.
            )
            self._files = files.pop_all()

    def has_ended(self, seconds: float) -> bool:
        """Waits for so long at most."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(0.0, seconds))
        if self._process.returncode is None and time.monotonic() - self.began < _LONGEST_SECONDS:
            return False
        self.end()
        return True

    def end(self) -> None:
        is_late = self._process.poll() is None
        self._process.kill()
        code = self._process.wait()
        with self._files:
            out, errors = log_tail(self._out.fileno()), log_tail(self._errors.fileno())
        if code == 0 and (found := re.search(self.job.job_id_regexp, out)):
            self.job.job_id = found["job_id"]
        else:
            command = self.job.submit_command
            fallback = f"{command} exited with code {code}, and named no job."
            said = [errors, out, f"{command} timed out." if is_late else ""]
            self.refusal = "\n".join(filter(None, said)) or fallback
