"""Where a process runs, and ending whole process trees."""

import ctypes
import mmap
import os
import signal
import socket
import sys
import time
from contextlib import suppress

import psutil

# From Linux's <linux/prctl.h>.
_PR_SET_CHILD_SUBREAPER = 36
# Seconds. A process that is stuck in the kernel cannot be killed, and must not hang its host.
_PATIENCE = 5.0
# Slurm's, PBS's and LSF's. SGE's JOB_ID is too common a name to be believed by itself.
_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")
# The most seconds to wait, after a run in a job, for the queue's SIGTERM to reach the host too.
_LONGEST_SETTLING = 1.0
# One byte that a host shares with its guardian, since they fork after it is made.
_stopping = mmap.mmap(-1, 1)


def this_host() -> str:
    """The node's name as its queue knows it."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def this_job() -> str:
    """The id of the job that this process is part of, if any."""
    names = (*_JOB_VARIABLES, "JOB_ID") if "SGE_ROOT" in os.environ else _JOB_VARIABLES
    return next((os.environ[name].partition(".")[0] for name in names if name in os.environ), "")


def adopt_orphans() -> None:
    """On Linux, become the parent of descendants that detach, so that none slips away."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def announce_stop() -> None:
    """Called by the guardian, before it sends a signal to end and when it gets one."""
    _stopping[0] = 1


def heed_stop(run_seconds: float = 0.0) -> None:
    """End the host if it is being stopped, for its run may have ended early and yet looked well.

    A queue signals a job's processes one after another, so in a job a run's end is believed only
    after a moment, of about a hundredth of its length.
    """
    if run_seconds and this_job():
        time.sleep(min(_LONGEST_SETTLING, 0.05 + 0.01 * run_seconds))
    if _stopping[0]:
        os._exit(128 + signal.SIGTERM)


def terminate_descendants() -> None:
    """Send SIGTERM, only once, so that what they start in order to tidy up is left alone."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.terminate()
            process.resume()  # One that is suspended would not hear of it.


def await_descendants(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while _reap() and time.monotonic() < deadline:
        time.sleep(0.005)


def end_descendants() -> None:
    """Kill and reap every process below this one, also those forked meanwhile."""
    deadline = time.monotonic() + _PATIENCE
    while _reap() and time.monotonic() < deadline:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.002)


def end_session(leader: int) -> None:
    """Kill what is left of the session that the process `leader` started."""
    for pid in psutil.pids():
        with suppress(OSError):
            if pid and os.getsid(pid) == leader:
                os.kill(pid, signal.SIGKILL)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"


def _reap() -> bool:
    """Whether any child is still alive."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True
