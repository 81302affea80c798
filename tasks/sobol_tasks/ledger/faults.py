"""What an error of SQLite means for the user. Only a file whose content is wrong is damaged."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.errors import PlatformError, disk_full
from sobol_tasks.ledger.schema import FIRST_SCHEMA, SCHEMA

_PRIMARY_CODE = 0xFF  # The low byte of an extended result code.
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# Damage that comes with no code of its own: a spoilt header, and spoilt text.
_DAMAGE_WORDS = ("unsupported file format", "Could not decode to UTF-8")
_LOCKED = (
    "is locked by another program",
    "Close whatever has it open, such as a database browser, and run again.",
)
_READ_ONLY = (
    "is read-only",
    "Allow writing to it and to its folder, or copy the whole folder and give the copy with --dir.",
)
_TOO_LARGE = (
    "cannot take so much at once",
    "This is a limit of SQLite, and the stored runs are kept. Use smaller blocks or fewer "
    "outputs, and please report it.",
)
_BUG = (
    "was given a faulty query",
    "This is a bug in sobol-flows, and the stored runs are kept. Please report it.",
)
# For each code, what is the matter with the file, and what to do.
_CAUSES = {
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_PROTOCOL: _LOCKED,
    sqlite3.SQLITE_READONLY: _READ_ONLY,
    sqlite3.SQLITE_PERM: _READ_ONLY,
    sqlite3.SQLITE_CANTOPEN: (
        "or its journal cannot be opened",
        "Check the permissions of the file and its folder, and the limit on open files; then run "
        "again.",
    ),
    sqlite3.SQLITE_IOERR: (
        "met an I/O error of the file system",
        "Check the disk, its quota and its mount, and run again.",
    ),
    sqlite3.SQLITE_NOMEM: ("needs more memory than is free", "Free some, and run again."),
    sqlite3.SQLITE_TOOBIG: _TOO_LARGE,
}


def damaged(path: Path, symptom: object) -> InputError:
    return InputError(
        f"this ledger is damaged ({symptom}), and was left untouched. Restore it from a "
        "backup, or move it away: finished solver runs are then adopted from their folders.",
        file=path,
    )


def explained(path: Path, error: sqlite3.Error) -> InputError | PlatformError:
    return _fault(path, getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR), str(error))


def failed_check(path: Path, verdict: str) -> InputError | PlatformError:
    """`verdict` is that of `PRAGMA quick_check`, which also reports pages that it cannot read."""
    unread = re.search(r"error code=(\d+)", verdict)
    code = int(unread[1]) if unread else sqlite3.SQLITE_CORRUPT
    return _fault(path, code, verdict.splitlines()[-1])


def missing_columns(connection: sqlite3.Connection, is_older: bool) -> list[str]:
    """Those of its format that this database lacks, each as `table.column`."""
    with closing(sqlite3.connect(":memory:")) as whole:
        whole.executescript(FIRST_SCHEMA if is_older else SCHEMA)
        return sorted(_columns(whole) - _columns(connection))


def _columns(connection: sqlite3.Connection) -> set[str]:
    statement = (
        "SELECT t.name || '.' || c.name FROM sqlite_master t, pragma_table_info(t.name) c "
        "WHERE t.type = 'table'"
    )
    return {name for (name,) in connection.execute(statement)}


def _fault(path: Path, code: int, symptom: str) -> InputError | PlatformError:
    primary = code & _PRIMARY_CODE
    if primary in _DAMAGE_CODES or symptom.startswith(_DAMAGE_WORDS):
        return damaged(path, symptom)
    if primary == sqlite3.SQLITE_FULL:
        return disk_full(path.parent)
    if code == sqlite3.SQLITE_READONLY_DBMOVED:
        matter, fix = "was moved or deleted while in use", "Put it back, and run again."
    elif symptom.startswith("too many"):
        matter, fix = _TOO_LARGE
    else:
        matter, fix = _CAUSES.get(primary, _BUG)
    return PlatformError(f"{path} {matter} ({symptom}). {fix}")
