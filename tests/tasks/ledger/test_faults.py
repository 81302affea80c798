"""Each way in which SQLite can fail has its own message, and only damage is called damage."""

import resource
import sqlite3
from contextlib import closing, contextmanager

import pytest

from sobol_core.errors import InputError
from sobol_tasks.errors import PlatformError
from sobol_tasks.ledger import database
from sobol_tasks.ledger.database import LEDGER_FILE, Ledger

INSERT = "INSERT INTO shapes (data) VALUES (?)"


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_BUSY_PATIENCE", 0.05)
    with Ledger(tmp_path, writer=True) as ledger:
        ledger.write(INSERT, "1")
        yield ledger


@contextmanager
def no_damage(words):
    with pytest.raises(PlatformError, match=words) as caught:
        yield
    advice = str(caught.value).partition(LEDGER_FILE)[2]
    assert "damaged" not in advice
    assert "move it" not in advice


@pytest.mark.parametrize(
    ("statement", "parameters"),
    [
        ("SELEC 1", ()),
        ("SELECT nothing_such FROM runs", ()),
        ("SELECT * FROM nothing_such", ()),
        ("SELECT ?", ()),
        ("SELECT ?", (object(),)),
        (INSERT, ("1",)),
    ],
)
def test_a_faulty_query_is_our_bug(ledger, statement, parameters):
    with no_damage("bug in sobol-flows"):
        ledger.write(statement, *parameters)
    assert ledger.shapes() == {1: 1}


def test_too_many_variables(ledger):
    with ledger.transaction() as connection:
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 2)
    with no_damage("limit of SQLite"):
        ledger.rows("SELECT ?, ?, ?", 1, 2, 3)


def test_locked(ledger):
    with closing(sqlite3.connect(ledger.path)) as browser:
        browser.execute("BEGIN EXCLUSIVE")
        with no_damage("locked by another program"):
            Ledger(ledger.folder)


@pytest.mark.parametrize(
    ("pragma", "words"), [("query_only = 1", "is read-only"), ("max_page_count = 1", "no room")]
)
def test_read_only_or_full(ledger, pragma, words):
    ledger.rows(f"PRAGMA {pragma}")
    with no_damage(words):
        ledger.write(INSERT, "2" * 100_000)


def test_a_write_that_the_system_refuses(ledger):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with no_damage("I/O error"):
            ledger.write(INSERT, "2" * 2**21)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ledger.shapes() == {1: 1}


def test_a_lost_table_is_damage(ledger):
    ledger.write("DROP TABLE blocks")
    with pytest.raises(InputError, match=r"damaged .*blocks"):
        Ledger(ledger.folder)


def test_text_that_is_no_text_is_damage(ledger):
    ledger.write("UPDATE shapes SET data = CAST(x'ff' AS TEXT)")
    with pytest.raises(InputError, match="damaged"):
        ledger.shapes()


def test_another_programs_database_is_not_damaged(tmp_path):
    with closing(sqlite3.connect(tmp_path / LEDGER_FILE)) as accounts:
        accounts.execute("CREATE TABLE payments (amount)")
    with pytest.raises(InputError, match="another program's database"):
        Ledger(tmp_path, writer=True)
