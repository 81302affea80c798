"""Running an external solver inside a host: a folder for each attempt, adopted if it finished."""

import fcntl
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from codecs import BOM_UTF8
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError, located
from sobol_tasks.errors import disk_full, is_disk_full
from sobol_tasks.files.dakota import parameters_text
from sobol_tasks.files.templates import Template
from sobol_tasks.files.text import read_text
from sobol_tasks.models.copies import SharedCopies, copy_permissions, private_copy
from sobol_tasks.models.messages import Batch, Outcome, log_tail, outcome_of
from sobol_tasks.models.processes import describe_exit, end_descendants
from sobol_tasks.models.readers import DAKOTA_FILES, STDERR, STDOUT, FolderReader
from sobol_tasks.models.receipts import attempt_folder, read_receipt, write_receipt
from sobol_tasks.models.workplace import Workplace

BUILT_IN_FIELDS = ("python", "study", "cores")
RECEIPT = ".finished.json"
_NEARLY_FULL = 64 * 2**10
# Sent by a person or a queue, not raised by the solver. A shell reports them as 128 + signal.
_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGKILL, signal.SIGTERM)
_INTERRUPTED = {code for number in _SIGNALS for code in (-number, 128 + number)}


class CommandModel:
    def __init__(self, workplace: Workplace) -> None:
        self.workplace, recipe = workplace, workplace.recipe
        self.settings = recipe.settings
        self.reader = FolderReader(workplace)
        self.shared = SharedCopies(workplace.runs)
        self.built_ins = dict(
            zip(BUILT_IN_FIELDS, (sys.executable, str(workplace.folder), recipe.cores), strict=True)
        )
        self.arguments = [
            Template(
                str(workplace.locate(word)) if word in recipe.sources else word,
                [*recipe.names, *BUILT_IN_FIELDS],
            )
            for word in self.settings["command"]
        ]
        self.templates = {
            target: Template(
                read_text(workplace.locate(source)),
                recipe.names,
                tuple(self.settings["delimiters"]),
            )
            for target, source in self.settings["templates"].items()
        }

    def run(self, batch: Batch) -> Iterator[list[Outcome]]:
        for row, (name, attempt) in enumerate(zip(batch.names, batch.attempts, strict=True)):
            if batch.read_only:
                folder = attempt_folder(self.workplace.runs, name, attempt)
                yield [self._judge(folder, read_receipt(folder / RECEIPT) or {}, attempt)]
                continue
            values = {key: column[row] for key, column in batch.columns.items()}
            try:
                yield [self._run(values, name, attempt, batch.used)]
            except OSError as error:
                raise disk_full(self.workplace.runs) if is_disk_full(error) else error from None

    def _run(
        self, values: Mapping[str, Any], name: str, first_attempt: int, used: Collection[str] | None
    ) -> Outcome:
        retries = self.settings["retries"]
        for attempt in itertools.count(first_attempt):
            folder = attempt_folder(self.workplace.runs, name, attempt)
            with _claimed(folder) as is_new:
                receipt = self._solve(values, folder) if is_new else read_receipt(folder / RECEIPT)
            if receipt is None:
                continue  # An attempt that was cut off is no failure.
            outcome = self._judge(folder, receipt, attempt)
            if not outcome.fails(used) or outcome.interrupted or (retries := retries - 1) < 0:
                break
        return outcome

    def _solve(self, values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        self.workplace.verify()
        arguments = self._prepare(values, folder)
        started, expired = time.perf_counter(), threading.Event()
        with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
            try:
                # A group of its own, since scripts end their children with `kill 0`.
                solver = subprocess.Popen(
                    arguments, cwd=folder, stdout=stdout, stderr=stderr, process_group=0
                )
            except OSError as error:
                raise InputError(
                    f"{arguments[0]!r} cannot be started: {error.strerror}. Put it on the PATH or "
                    "give its path, and make it executable; name a script's interpreter first.",
                    "command",
                ) from None

        def end_group() -> None:
            with suppress(OSError):
                os.killpg(solver.pid, signal.SIGKILL)

        def expire() -> None:
            expired.set()
            end_group()

        timer = threading.Timer(self.settings["timeout"] or threading.TIMEOUT_MAX, expire)
        timer.start()
        code = solver.wait()
        timer.cancel()
        receipt = {"exit": code, "duration": time.perf_counter() - started}
        if expired.is_set() and code:
            receipt["timeout"] = self.settings["timeout"]
        end_group()
        end_descendants()
        self.shared.verify()
        # A solver may cut its output short on a full disk and still exit 0.
        if shutil.disk_usage(folder).free < _NEARLY_FULL:
            raise disk_full(self.workplace.runs)
        if "timeout" in receipt or code not in _INTERRUPTED:
            write_receipt(folder / RECEIPT, receipt)
        return receipt

    def _prepare(self, values: Mapping[str, Any], folder: Path) -> list[str]:
        recipe, shared = self.workplace.recipe, set(self.settings["shared_files"])
        for target, source in recipe.files.items():
            path, place = self.workplace.locate(source), folder / target
            place.parent.mkdir(parents=True, exist_ok=True)
            if target in self.templates:
                continue
            if target in shared:
                self.shared.link(path, recipe.sources[source], place)
            else:
                private_copy(path, place)
                _mend_script(place)
        for target, template in self.templates.items():
            with located(f"templates.{target}"):
                text = template.render(values)
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            (folder / target).unlink(missing_ok=True)
            (folder / target).write_text(text, encoding="utf-8")
            copy_permissions(
                self.workplace.locate(self.settings["templates"][target]), folder / target
            )
        with located("command"):
            arguments = [word.render({**self.built_ins, **values}) for word in self.arguments]
        if responses := self.settings["dakota"]:
            number = int(folder.name[1:8], 16) + 1
            (folder / DAKOTA_FILES[0]).write_text(parameters_text(values, responses, number))
            arguments += DAKOTA_FILES
        return arguments

    def _judge(self, folder: Path, receipt: Mapping[str, Any], attempt: int) -> Outcome:
        code, duration = receipt.get("exit", 0), receipt.get("duration", 0.0)
        outcome = Outcome(duration=duration, attempt=attempt)
        if "timeout" in receipt:
            outcome = outcome._replace(error=f"timed out after {receipt['timeout']:g} s (timeout)")
        elif code:
            error = f"the command {describe_exit(code)}"
            outcome = outcome._replace(error=error, interrupted=code in _INTERRUPTED)
        else:
            try:
                outcome = outcome_of(self.reader.read(folder), duration, attempt)
            except ValueError as error:
                outcome = outcome._replace(error=str(error))
        return outcome._replace(log=_log(folder)) if outcome.error else outcome


@contextmanager
def _claimed(folder: Path) -> Iterator[bool]:
    """Whether the folder is new. Waits while another worker's solver still runs in it."""
    try:
        folder.mkdir(parents=True)
        is_new = True
    except FileExistsError:
        is_new = False
    with (folder / ".lock").open("a") as lock:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield is_new


def _mend_script(path: Path) -> None:
    """A script saved on Windows has line ends that a shell trips over, and no right to run."""
    with path.open("rb") as stream:
        is_script = path.suffix == ".sh" or stream.read(5).removeprefix(BOM_UTF8).startswith(b"#!")
    if is_script:
        path.chmod(path.stat().st_mode | 0o700)
        if b"\0" not in (data := path.read_bytes()):
            path.write_bytes(data.removeprefix(BOM_UTF8).replace(b"\r\n", b"\n"))


def _log(folder: Path) -> str:
    tails = []
    for name in (STDOUT, STDERR):
        with suppress(OSError), (folder / name).open("rb") as stream:
            tails.append(log_tail(stream.fileno()))
    return "\n".join(filter(None, tails))
