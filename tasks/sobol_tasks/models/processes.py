"""Ending whole process trees."""

import ctypes
import os
import signal
import sys
import time
from contextlib import suppress

import psutil

# From Linux's <linux/prctl.h>.
_PR_SET_CHILD_SUBREAPER = 36
# Seconds. A process that is stuck in the kernel cannot be killed, and must not hang its host.
_PATIENCE = 5.0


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
