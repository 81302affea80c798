"""When to ask again of a queue that has refused a job, and when to give up."""

import re
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from sobol_tasks.errors import PlatformError

# Refusals that pass by themselves: a limit on the number of jobs, or a controller that is away.
_PASSING = re.compile(
    r"MaxSubmit|GrpSubmit|job submit limit|temporarily|try again|timed out|unable to contact"
    r"|would exceed .*limit|maximum number of jobs|too many jobs|cannot connect|connection refused"
    r"|jobs are allowed per|unable to send message to qmaster"
    r"|pending job threshold|not responding|LSF is down",
    re.IGNORECASE,
)
# Slurm follows these limits on the size of one job with the same sentence as a submit limit.
_LASTING = re.compile(r"Max\w+Per(Job|Node)|(QOS|Assoc)Min|(QOS|Assoc)(Grp|Max)(Cpu|Node|Mem)")
# The pause doubles from the first to the longest, since the whole site shares the controller.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 120.0


class Refusals:
    """`patience` is how many seconds a campaign may be left with no job at all."""

    def __init__(self, patience: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._patience, self._clock = patience, clock
        self._pause, self._next_try = _FIRST_PAUSE, 0.0
        self._jobless_since: float | None = None

    def may_submit(self) -> bool:
        return self._clock() >= self._next_try

    def accepted(self) -> None:
        self._pause, self._jobless_since = _FIRST_PAUSE, None

    def job_left(self) -> None:
        """One of ours has left the queue, and so made room for another."""
        self._next_try = min(self._next_try, self._clock() + _FIRST_PAUSE)

    def refused(self, message: str, has_jobs: bool, avoided: Collection[str] = ()) -> None:
        """Raises `PlatformError` if waiting cannot help, or has not.

        A queue that holds jobs of ours has no objection to their like, whatever its words.
        """
        now = self._clock()
        self._next_try = now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        if has_jobs:
            self._jobless_since = None
            return
        if avoided:
            message += f"\nIt was to keep off {', '.join(sorted(avoided))}, where runs failed."
        if _LASTING.search(message) or not _PASSING.search(message):
            raise PlatformError(
                f"The queue refused a job: {message}\nCheck [compute] and its options."
            )
        is_news = self._jobless_since is None
        if self._jobless_since is None:
            self._jobless_since = now
        deadline = self._jobless_since + self._patience
        if now >= deadline:
            raise PlatformError(
                f"The queue took no job for {self._patience:g} s (compute.patience): {message}\n"
                "The same command goes on once it has room."
            )
        self._next_try = min(self._next_try, deadline)
        if is_news:
            news = f"The queue takes no job for now; waiting up to {self._patience:g} s. {message}"
            with suppress(OSError):
                print(news, file=sys.stderr, flush=True)
