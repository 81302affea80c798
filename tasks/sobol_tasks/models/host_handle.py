"""A host as the process that started it sees it."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError
from sobol_tasks.models.environment import after_setup, model_environment
from sobol_tasks.models.memory import OUT_OF_MEMORY, memory_kills
from sobol_tasks.models.messages import Batch, Outcome, Recipe, log_tail
from sobol_tasks.models.processes import describe_exit, end_session, this_host, this_job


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
        self._scratch = tempfile.mkdtemp(prefix="sobol-")
        program += [*map(str, shared), self._scratch, str(recipe.grace_time)]
        self._process = subprocess.Popen(
            after_setup(recipe, program),
            cwd=recipe.folder if recipe.setup and Path(recipe.folder).is_dir() else None,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            pass_fds=shared,
            start_new_session=True,
            env=model_environment(recipe),
        )
        far_channel.close()
        os.close(far_lifeline)

    def __enter__(self) -> "Host":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, batch: Batch) -> list[Outcome]:
        """The outcomes of the batch's first runs. None at all means: try it in smaller parts."""
        host, job = this_host(), this_job()
        kills = memory_kills() if job else 0
        outcomes = self._run(batch)
        if job and outcomes and outcomes[-1].interrupted and memory_kills() > kills:
            outcomes[-1] = outcomes[-1]._replace(error=f"{outcomes[-1].error} {OUT_OF_MEMORY}")
        # An adopted run keeps the place that its receipt gives.
        return [each if each.host else each._replace(host=host, job=job) for each in outcomes]

    def _run(self, batch: Batch) -> list[Outcome]:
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
            # An idle host then ends at once, even if its model has taken SIGTERM over.
            with suppress(OSError), socket.socket(fileno=os.dup(self._channel.fileno())) as channel:
                channel.shutdown(socket.SHUT_WR)
            if self.recipe.setup and not self._loaded:  # There may be no guardian yet.
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(1)
                end_session(self._process.pid)
            if self._process.wait() < 0:  # The guardian was killed, and ended nothing.
                end_session(self._process.pid)
            shutil.rmtree(self._scratch, ignore_errors=True)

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
