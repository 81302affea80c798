"""Where a process runs, and ending whole process trees."""

import ctypes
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
