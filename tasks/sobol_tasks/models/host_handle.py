"""A host as the process that started it sees it."""

import os
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from sobol_core.errors import InputError
from sobol_tasks.models.messages import Batch, Outcome, Recipe, log_tail
from sobol_tasks.models.processes import describe_exit, end_session

# What numerical libraries read to learn how many threads to start.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "JULIA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Host:
    """Runs batches of one model. A crash or a timeout leaves it `closed`, and a new one due."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.closed = recipe, False
        self._loaded, self._closing = False, threading.Lock()
        self._channel, far_channel = Pipe()
        far_lifeline, self._lifeline = os.pipe()
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        weakref.finalize(self, self._log.close)  # `run` reads it after `close`.
        shared = (far_channel.fileno(), far_lifeline)
        # -P keeps the working folder's modules from shadowing ours.
        program = [sys.executable, "-P", "-u", "-m", "sobol_tasks.models.host"]
        self._process = subprocess.Popen(
            [*program, *map(str, shared), tempfile.mkdtemp(prefix="sobol-")],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            pass_fds=shared,
            start_new_session=True,
            env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(recipe.cores)),
        )
        far_channel.close()
        os.close(far_lifeline)

    def __enter__(self) -> "Host":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, batch: Batch) -> list[Outcome]:
        """The outcomes of the batch's first runs. None at all means: try it in smaller parts."""
        function = self.recipe.function
        # A command's timeout is kept inside the host, which outlives it.
        timeout = self.recipe.timeout if function else None
        outcomes: list[Outcome] = []
        started = time.perf_counter()
        try:
            if not self._loaded:
                self._channel.send(self.recipe)
                self._receive(None)
                self._loaded, started = True, time.perf_counter()
            self._channel.send(batch)
            while (more := self._receive(timeout)) is not None:
                outcomes += more
                started = time.perf_counter()
            return outcomes
        except TimeoutError:
            self.close()
            failure = Outcome(error=f"timed out after {timeout:g} s (timeout)")
        except (EOFError, OSError):
            failure = Outcome(error=self._cause_of_death(), interrupted=True)
        if len(outcomes) == len(batch) or (function and function.vectorized and len(batch) > 1):
            return outcomes
        log, duration = log_tail(self._log.fileno()), time.perf_counter() - started
        return [*outcomes, failure._replace(log=log, duration=duration)]

    def close(self) -> None:
        """End the host and all that it started. Safe from any thread."""
        with self._closing:
            if self.closed:
                return
            self.closed = True
            with suppress(OSError):
                os.write(self._lifeline, b"!")
            os.close(self._lifeline)
            if self._process.wait() < 0:  # The guardian was killed, and ended nothing.
                end_session(self._process.pid)

    def _receive(self, timeout: float | None) -> Any:
        if timeout and not self._channel.poll(timeout):
            raise TimeoutError
        message = self._channel.recv()
        if isinstance(message, Exception):
            self.close()
            raise message
        return message

    def _cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self.close()
        code = self._process.returncode
        if not self._loaded and 0 <= code <= 128:
            problem = f"its process {describe_exit(code)} while loading; fix the cause:\n"
            raise InputError(problem + log_tail(self._log.fileno()), self.recipe.key)
        return f"the model's process {describe_exit(128 - code if 128 < code < 192 else code)}"
