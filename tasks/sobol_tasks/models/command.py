"""Running an external solver inside a host: a folder for each attempt, adopted if it finished."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from codecs import BOM_UTF8
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from sobol_core.errors import InputError, located
from sobol_tasks.errors import SolverMissing, disk_full, is_disk_full
from sobol_tasks.files.dakota import parameters_text
from sobol_tasks.files.templates import InputValue, Template, UndefinedField
from sobol_tasks.files.text import read_text
from sobol_tasks.models.copies import SharedCopies, copy_permissions, locked, private_copy
from sobol_tasks.models.messages import Batch, CommandRecipe, Outcome, log_tail, outcome_of
from sobol_tasks.models.processes import (
    await_descendants,
    describe_exit,
    end_descendants,
    heed_stop,
    terminate_descendants,
    this_host,
    this_job,
)
from sobol_tasks.models.readers.folder import DAKOTA_FILES, STDERR, STDOUT, FolderReader
from sobol_tasks.models.receipts import (
    Receipt,
    attempt_folder,
    read_receipt,
    shows_log,
    write_receipt,
)
from sobol_tasks.models.workplace import Workplace

BUILT_IN_FIELDS = ("python", "study", "cores", "ranks")
RECEIPT = ".finished.json"
# Bytes. With less than this free after a run, the disk may have been full during it.
_NEARLY_FULL = 64 * 2**10
# Sent by a person or a queue, not raised by the solver. A shell reports them as 128 + signal.
_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGKILL, signal.SIGTERM)
_INTERRUPTED = {code for number in _SIGNALS for code in (-number, 128 + number)}


class CommandModel:
    def __init__(self, workplace: Workplace, command: CommandRecipe) -> None:
        self.workplace, self.recipe, self.command = workplace, workplace.recipe, command
        self.reader = FolderReader(workplace, command)
        self.shared = SharedCopies(workplace.runs)
        values: list[InputValue] = [
            sys.executable,
            str(workplace.folder),
            self.recipe.cores,
            self.recipe.ranks,
        ]
        self.built_ins = dict(zip(BUILT_IN_FIELDS, values, strict=True))
        self.arguments = [
            Template(
                str(workplace.locate(word)) if word in self.recipe.sources else word,
                [*self.recipe.names, *BUILT_IN_FIELDS],
            )
            for word in command.arguments
        ]
        self.templates = {
            target: Template(
                read_text(workplace.locate(path)),
                self.recipe.names,
                command.delimiters,
                command.template_syntax,
            )
            for target, path in command.templates.items()
        }

    def run(self, batch: Batch) -> Iterator[list[Outcome]]:
        for row, (name, attempt) in enumerate(zip(batch.names, batch.attempts, strict=True)):
            if batch.read_only:
                folder = attempt_folder(self.workplace.runs, name, attempt)
                yield [self._judge(folder, read_receipt(folder / RECEIPT) or Receipt(), attempt)]
                continue
            values = {key: column[row] for key, column in batch.columns.items()}
            try:
                yield [self._run(values, name, attempt, batch)]
            except OSError as error:
                raise disk_full(self.workplace.runs) if is_disk_full(error) else error from None

    def _run(
        self,
        values: Mapping[str, InputValue],
        name: str,
        first_attempt: int,
        batch: Batch,
    ) -> Outcome:
        """Retries are counted here, so that failed attempts which are adopted count too."""
        if fault := self._undefined_field(values):
            return Outcome(error=fault)
        used, retries = batch.used, self.recipe.retries if batch.retries is None else batch.retries
        for attempt in itertools.count(first_attempt):
            folder = attempt_folder(self.workplace.runs, name, attempt)
            is_new = _created(folder)
            with locked(folder / ".lock"):  # Another worker's solver may still run in it.
                receipt = self._solve(values, folder) if is_new else read_receipt(folder / RECEIPT)
            if receipt is None:
                continue  # An attempt that was cut off is no failure.
            outcome = self._judge(folder, receipt, attempt)
            if not is_new:
                outcome = outcome._replace(ended=(folder / RECEIPT).stat().st_mtime)
            if not outcome.fails(used) or outcome.interrupted or (retries := retries - 1) < 0:
                break
        return outcome

    def _undefined_field(self, values: Mapping[str, InputValue]) -> str:
        """The error of a run for which a field's formula has no value, so that none is made."""
        fields = [(f"templates.{target}", each, values) for target, each in self.templates.items()]
        fields += [("command", each, {**self.built_ins, **values}) for each in self.arguments]
        for key, template, known in fields:
            if template.formulas:
                try:
                    with located(key):
                        template.render(known)
                except UndefinedField as error:
                    return f"{key}: {error}"
        return ""

    def _solve(self, values: Mapping[str, InputValue], folder: Path) -> Receipt:
        self.workplace.verify()
        arguments = self._prepare(values, folder)
        started = time.perf_counter()
        with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
            try:
                # A group of its own, since scripts end their children with `kill 0`.
                solver = subprocess.Popen(
                    arguments, cwd=folder, stdout=stdout, stderr=stderr, process_group=0
                )
            except OSError as error:
                raise SolverMissing(
                    f"{arguments[0]!r} cannot be started: {error.strerror}. Put it on the PATH or "
                    "give its path, and make it executable; name a script's interpreter first.",
                    "command",
                ) from None
        code, is_late = self._await(solver)
        duration, timeout = time.perf_counter() - started, self.recipe.timeout if is_late else None
        receipt = Receipt(code, duration, timeout, this_host(), this_job())
        heed_stop(duration)
        if code in _INTERRUPTED and not is_late:  # Its children may still be tidying up.
            terminate_descendants()
            await_descendants(self.recipe.grace_time)
        _kill_group(solver)
        end_descendants()
        self.shared.verify()
        # A solver may cut its output short on a full disk and still exit 0.
        if shutil.disk_usage(folder).free < _NEARLY_FULL:
            raise disk_full(self.workplace.runs)
        if timeout or code not in _INTERRUPTED:
            write_receipt(folder / RECEIPT, receipt)
        return receipt

    def _await(self, solver: "subprocess.Popen[bytes]") -> tuple[int, bool]:
        """Its exit code, and whether it was told to end for exceeding the timeout."""
        ended = threading.Event()
        deadlines: list[float] = []

        def watch() -> None:
            if not ended.wait(self.recipe.timeout):
                deadlines.append(time.monotonic() + self.recipe.grace_time)
                terminate_descendants()
                if not ended.wait(self.recipe.grace_time):
                    _kill_group(solver)
                    solver.kill()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        code = solver.wait()
        ended.set()
        watcher.join()
        if deadlines:
            await_descendants(deadlines[0] - time.monotonic())
        return code, bool(deadlines)

    def _prepare(self, values: Mapping[str, InputValue], folder: Path) -> list[str]:
        for target, source in self.recipe.files.items():
            path, place = self.workplace.locate(source), folder / target
            place.parent.mkdir(parents=True, exist_ok=True)
            if target in self.templates:
                continue
            if target in self.command.shared_files:
                self.shared.link(path, self.recipe.sources[source], place)
            else:
                private_copy(path, place)
                _mend_script(place)
        for target, source in self.command.templates.items():
            with located(f"templates.{target}"):
                text = self.templates[target].render(values)
            place = folder / target
            place.parent.mkdir(parents=True, exist_ok=True)
            place.unlink(missing_ok=True)
            place.write_text(text, encoding="utf-8")
            copy_permissions(self.workplace.locate(source), place)
        with located("command"):
            arguments = [word.render({**self.built_ins, **values}) for word in self.arguments]
        if responses := self.command.dakota:
            # Dakota numbers its evaluations from 1, and drivers may name files by that.
            number = int(folder.name[1:8], 16) + 1
            text = parameters_text(values, responses, number, self.command.aprepro)
            (folder / DAKOTA_FILES[0]).write_text(text, encoding="utf-8")
            arguments += DAKOTA_FILES
        return arguments

    def _judge(self, folder: Path, receipt: Receipt, attempt: int) -> Outcome:
        code, duration, timeout, host, job = receipt
        outcome = Outcome(duration=duration, attempt=attempt)
        if timeout:
            outcome = outcome._replace(error=f"timed out after {timeout:g} s (timeout)")
        elif code:
            error = f"the command {describe_exit(code)}"
            outcome = outcome._replace(error=error, interrupted=code in _INTERRUPTED)
        else:
            try:
                outcome = outcome_of(self.reader.read(folder), duration, attempt)
            except ValueError as error:
                outcome = outcome._replace(error=str(error))
        return outcome._replace(log=_log(folder) if shows_log(outcome) else "", host=host, job=job)


def _kill_group(solver: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError):
        os.killpg(solver.pid, signal.SIGKILL)


def _created(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True)
    except FileExistsError:
        return False
    return True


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
