"""Opening the ledger: one writer under a lock, many readers, and nothing touched if damaged."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from sobol_core.errors import InputError
from sobol_tasks.errors import CampaignBusy, PlatformError, disk_full, is_disk_full
from sobol_tasks.files.overwriting import refuse_foreign_folder
from sobol_tasks.files.writing import drafted
from sobol_tasks.ledger import faults
from sobol_tasks.ledger.schema import ADDED_TABLES, APPLICATION_ID, FORMAT, SCHEMA

LEDGER_FILE = "ledger.sqlite"
_LOCK_FILE = "driver.lock"
# `sobol status` holds the lock for an instant, to learn whether a driver has it.
_LOCK_PATIENCE = 1.0
# Seconds to wait for another connection, which on a shared file system may be slow to let go.
_BUSY_PATIENCE = 600.0
# A reader holds the file for one page at a time, which takes a fraction of a second.
_PAGE_ROWS = 20_000
# Runs with long series come fewer to a page, which is held in memory whole.
_PAGE_BYTES = 2**26


class Ledger:
    """A connection. It keeps SQLite's rollback journal, as WAL fails on shared file systems.

    A ledger of an older format is read as it is, with empty stand-ins for the tables that it lacks.
    It is migrated as part of the first transaction, so a call that is refused leaves it untouched.
    """

    def __init__(self, folder: Path, *, writer: bool = False) -> None:
        self.folder, self.path = folder, folder / LEDGER_FILE
        # Runs made ahead are stored by a second thread, which must not join another's transaction.
        self._turn = threading.RLock()
        with ExitStack() as stack:
            if writer:
                self._lock_and_create(stack)
            elif not self._exists():
                raise InputError(
                    f"no campaign is here (no {LEDGER_FILE}); give the folder that `sobol run` "
                    "made, by default the study's name with .campaign for .toml.",
                    file=folder,
                )
            with self._explained():
                self._connection = sqlite3.connect(
                    self.path, timeout=_BUSY_PATIENCE, isolation_level=None, check_same_thread=False
                )
            stack.callback(self._connection.close)
            self._is_older = self.value("PRAGMA user_version") < FORMAT
            self._check()
            if self._is_older:
                self.rows("PRAGMA temp_store = MEMORY")
                for name, columns in ADDED_TABLES.items():
                    self.rows(f"CREATE TEMP TABLE {name} ({columns})")
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def rows(self, statement: str, *parameters: Any) -> list[Any]:
        with self._turn, self._explained():
            return self._connection.execute(statement, parameters).fetchall()

    def value(self, statement: str, *parameters: Any) -> Any:
        """The first column of the first row, or None."""
        rows = self.rows(statement, *parameters)
        return rows[0][0] if rows else None

    def data(self, statement: str, *parameters: Any) -> Any:
        return self.parse(self.value(statement, *parameters))

    def parse(self, text: str | None) -> Any:
        try:
            return None if text is None else json.loads(text)
        except ValueError:
            raise self.damaged("a record is unreadable") from None

    def scan_runs(self, columns: str, condition: str, *parameters: Any) -> Iterator[Any]:
        """Rows of `runs`, a page at a time, so that a reader never keeps the writer waiting."""
        last = self.value("SELECT max(id) FROM runs") or 0
        statement = f"SELECT {columns} FROM runs WHERE id > ? AND id <= ? AND {condition}"
        stored = self.value("PRAGMA page_count") * self.value("PRAGMA page_size")
        size = max(1, min(_PAGE_ROWS, last * _PAGE_BYTES // stored))
        for start in range(0, last, size):
            yield from self.rows(statement, start, min(start + size, last), *parameters)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._turn:
            if self._connection.in_transaction:
                yield self._connection
                return
            with self._explained(), self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                if self._is_older:
                    self._migrate()
                yield self._connection
            self._is_older = False

    def write(self, statement: str, *parameters: Any) -> int:
        """Returns the id of the row that it inserted."""
        with self.transaction() as connection:
            return connection.execute(statement, parameters).lastrowid or 0

    def shape_id(self, shape: object) -> int:
        text = json.dumps(shape)
        known = self.value("SELECT id FROM shapes WHERE data = ?", text)
        return known or self.write("INSERT INTO shapes (data) VALUES (?)", text)

    def shapes(self) -> dict[int, Any]:
        return {number: self.parse(text) for number, text in self.rows("SELECT * FROM shapes")}

    def has_driver(self) -> bool:
        try:
            with FileLock(self.folder / _LOCK_FILE, timeout=0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def damaged(self, symptom: object) -> InputError:
        return faults.damaged(self.path, symptom)

    def _exists(self) -> bool:
        try:
            return self.path.is_file()
        except OSError as error:
            raise PlatformError(
                f"{self.path} cannot be reached: {error.strerror}. Check its folder's permissions "
                "and the mount, and run again."
            ) from None

    def _lock_and_create(self, stack: ExitStack) -> None:
        try:
            if not self.path.exists():
                refuse_foreign_folder(self.folder)
            self.folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(self.folder / _LOCK_FILE, timeout=_LOCK_PATIENCE))
            if not self.path.exists():
                with (
                    drafted(self.path) as draft,
                    self._explained(),
                    closing(sqlite3.connect(draft)) as connection,
                ):
                    connection.executescript(f"PRAGMA journal_mode = OFF; BEGIN; {SCHEMA} COMMIT;")
        except Timeout:
            raise CampaignBusy(
                "another driver is already running this campaign and holds its lock; wait for "
                "it, or follow it with `sobol status`.",
                file=self.folder,
            ) from None
        except OSError as error:
            if is_disk_full(error):
                raise disk_full(self.folder) from None
            problem = f"the campaign cannot be kept here: {error.strerror}. Choose another --dir."
            raise InputError(problem, file=self.folder) from None

    def _check(self) -> None:
        if self.value("PRAGMA application_id") != APPLICATION_ID:
            tables = {name for (name,) in self.rows("SELECT name FROM sqlite_master")}
            if tables and not {"runs", "fingerprints"} <= tables:
                raise InputError(
                    "this is another program's database, and was left untouched; give the "
                    "campaign a folder of its own with --dir.",
                    file=self.path,
                )
            raise self.damaged("it lacks the mark of a ledger")
        if (found := self.value("PRAGMA user_version")) > FORMAT:
            raise InputError(
                f"this ledger has the newer format {found}, and was left untouched; this version "
                f"reads up to format {FORMAT}. Upgrade sobol-flows.",
                file=self.path,
            )
        if (verdict := self.value("PRAGMA quick_check(1)")) != "ok":
            raise faults.failed_check(self.path, verdict)
        with self._explained():
            if missing := faults.missing_columns(self._connection, self._is_older):
                raise self.damaged(f"it lacks the column {missing[0]}")

    def _migrate(self) -> None:
        for name, columns in ADDED_TABLES.items():
            self.rows(f"DROP TABLE temp.{name}")
            self.rows(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
        self.rows(f"PRAGMA user_version = {FORMAT}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise faults.explained(self.path, error) from None
