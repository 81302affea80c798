"""What a job runs: it claims its run, makes it in a host, and leaves a receipt.

Its arguments are the folder of the jobs' files, its name, and the seconds that it has been running.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Sized
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.job_files import Claim, JobFiles, JobReceipt
from sobol_tasks.models.loading import file_digest
from sobol_tasks.models.messages import Batch, Outcome, Recipe, SourcesMissing
from sobol_tasks.models.processes import this_host, this_job

# NFS by default remembers for up to a minute that a file was not there.
_TASK_SECONDS = 70.0
# What queues send before they kill. Slurm and PBS send SIGTERM, and LSF begins with the others.
_WARNINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR2)
# A queue signals a job's processes one after another, and this one may be the last.
_SIGNAL_SECONDS = 1.0


def main(folder: Path, name: str, head_start: float) -> None:
    began = time.monotonic() - head_start
    os.chdir(folder)  # The receipt then follows a campaign that is renamed meanwhile.
    files, warnings = JobFiles(Path(), name), []
    while not (files.task.exists() or files.claim.exists()):
        if time.monotonic() - began > head_start + _TASK_SECONDS:
            return
        time.sleep(1)
    for number in _WARNINGS:
        signal.signal(number, lambda number, _: warnings.append(number))
    if not files.take(Claim(this_job(), this_host())):
        return
    try:
        task = files.task.read_bytes()
    except FileNotFoundError:  # It was withdrawn and tidied away just now.
        files.claim.unlink()
        return
    receipt = _make_run(task, warnings)
    if receipt.outcome.interrupted and not warnings:
        time.sleep(_SIGNAL_SECONDS)
    if warnings and not receipt.is_finished:
        receipt = JobReceipt(receipt.outcome._replace(interrupted=True), 0.0, was_ended=True)
    files.write_receipt(receipt._replace(elapsed=time.monotonic() - began))


def _make_run(task: bytes, warnings: Sized) -> JobReceipt:
    recipe: Recipe
    batch: Batch
    try:
        recipe, batch = pickle.loads(task)
    except Exception as error:
        problem = f"A job could not read its task: {error!r}. It needs the driver's sobol-flows."
        return JobReceipt(Outcome(), 0.0, problem, is_stale=True)
    try:
        with Host(recipe) as host:
            threading.Thread(target=_pass_on, args=(warnings, host), daemon=True).start()
            started, outcome, ended = time.time(), host.run(batch)[0], time.time()
        is_adopted = outcome.duration > ended - started  # Then its own time is not known.
        return JobReceipt(outcome if is_adopted else outcome._replace(ended=ended), 0.0)
    except SourcesMissing:
        problem = (
            f"The node {this_host()} does not see the model's files in {recipe.folder}. Put the "
            "study on a file system that the nodes share, and run again."
        )
        return JobReceipt(Outcome(), 0.0, problem, is_stale=True)
    except (InputError, PlatformError) as error:
        is_input_error = isinstance(error, InputError)
        return JobReceipt(Outcome(), 0.0, str(error), is_input_error, _has_changed(recipe))


def _pass_on(warnings: Sized, host: Host) -> None:
    """A queue that signals only the job's own session, as PBS does, does not reach the host."""
    while not warnings:
        time.sleep(_SIGNAL_SECONDS / 4)
    time.sleep(_SIGNAL_SECONDS)
    host.close()


def _has_changed(recipe: Recipe) -> bool:
    return not all(
        Path(source).is_file() and file_digest(Path(source)) == digest
        for source, digest in recipe.sources.items()
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
