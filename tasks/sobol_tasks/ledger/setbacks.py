"""What was spent beside the stored runs, what was learnt from it, and where runs were made."""

import itertools
import time
from collections import Counter
from collections.abc import Sequence

from sobol_tasks.ledger.database import Ledger
from sobol_tasks.models.messages import Outcome
from sobol_tasks.models.setbacks import Setback

_COLUMNS = ", ".join(Setback._fields)
# Nodes get mended, so a later call gives a bad one another chance after this many seconds.
_AVOIDED_FOR = 86400.0
# The hosts of so many of the latest commits are taken to be still in the cluster.
_RECENT_PLACES = 200


class SetbackStore:
    """Those of one generation. `standing` has each run's latest, unless a retry has lifted it."""

    def __init__(self, ledger: Ledger, generation: int) -> None:
        self._ledger, self._generation = ledger, generation
        self.last_attempts: dict[str, int] = {}
        self.standing: dict[str, Setback] = {}
        self.repeats: Counter[str] = Counter()
        self.latest_test: Setback | None = None
        for is_lifted, *fields in ledger.rows(
            f"SELECT is_lifted, {_COLUMNS} FROM setbacks WHERE generation = ? ORDER BY id",
            generation,
        ):
            self._remember(Setback(*fields), is_lifted)

    def add(self, call: int, setbacks: Sequence[Setback]) -> None:
        marks = ", ".join("?" * (len(Setback._fields) + 2))
        with self._ledger.transaction() as connection:
            connection.executemany(
                "DELETE FROM setbacks WHERE cause = 'open test' AND run = ? AND attempt = ?",
                [(each.run, each.attempt) for each in setbacks if each.cause.endswith("test")],
            )
            connection.executemany(
                f"INSERT INTO setbacks (generation, call, {_COLUMNS}) VALUES ({marks})",
                [(self._generation, call, *map(_storable, setback)) for setback in setbacks],
            )
        for setback in setbacks:
            self._remember(setback, False)

    def verdicts(self) -> dict[str, bool]:
        """For each kind of failure that was put to the test, whether it was the model's."""
        statement = "SELECT kind, is_models FROM failure_kinds WHERE generation = ?"
        return {kind: bool(flag) for kind, flag in self._ledger.rows(statement, self._generation)}

    def set_verdict(self, kind: str, is_models: bool) -> None:
        statement = "REPLACE INTO failure_kinds VALUES (?, ?, ?)"
        self._ledger.write(statement, self._generation, _storable(kind), is_models)

    def lift(self) -> None:
        """For a user who says that the cause is mended: judge every run and failure anew."""
        with self._ledger.transaction():
            for change in ("UPDATE setbacks SET is_lifted = 1", "DELETE FROM failure_kinds"):
                self._ledger.write(f"{change} WHERE generation = ?", self._generation)
            self._ledger.write("UPDATE bad_hosts SET until = 0")
        self.standing.clear()
        self.repeats.clear()
        self.latest_test = None

    def _remember(self, setback: Setback, is_lifted: bool) -> None:
        if setback.cause == "open test":  # The next call may find its job, under this attempt.
            return
        run = setback.run
        self.last_attempts[run] = max(setback.attempt, self.last_attempts.get(run, 0))
        if is_lifted:
            return
        if setback.cause == "test":
            self.latest_test = setback
        else:
            self.standing[run] = setback
            self.repeats[run] += setback.cause == "repeat"


def all_setbacks(ledger: Ledger, call: int | None = None) -> list[Setback]:
    statement = f"SELECT {_COLUMNS} FROM setbacks WHERE call = coalesce(?, call) ORDER BY id"
    return [Setback(*row) for row in ledger.rows(statement, call)]


def add_places(ledger: Ledger, outcomes: Sequence[Outcome]) -> None:
    """In the transaction that has just stored these as the last runs."""
    last = ledger.value("SELECT max(id) FROM runs") - len(outcomes)
    for (host, job), group in itertools.groupby(outcomes, lambda run: (run.host, run.job)):
        first, last = last + 1, last + len(list(group))
        if host or job:
            ledger.write("INSERT INTO places VALUES (?, ?, ?, ?)", last, first, host, job)


def place_of(ledger: Ledger, run: int) -> tuple[str, str]:
    """The host and the job of the run with this id."""
    statement = "SELECT first_run, host, job FROM places WHERE last_run >= ? ORDER BY last_run"
    rows = ledger.rows(f"{statement} LIMIT 1", run)
    return rows[0][1:] if rows and rows[0][0] <= run else ("", "")


def all_places(ledger: Ledger) -> tuple[dict[int, str], dict[int, str]]:
    """The hosts and the jobs by the runs' ids, as far as they are known."""
    hosts, jobs = {}, {}
    for last, first, host, job in ledger.rows("SELECT * FROM places"):
        hosts.update(dict.fromkeys(range(first, last + 1), host))
        jobs.update(dict.fromkeys(range(first, last + 1), job))
    return hosts, jobs


def recent_job_hosts(ledger: Ledger) -> set[str]:
    statement = "SELECT host, job FROM places ORDER BY last_run DESC LIMIT ?"
    return {host for host, job in ledger.rows(statement, _RECENT_PLACES) if host and job}


def add_bad_host(ledger: Ledger, host: str, error: str) -> None:
    until = time.time() + _AVOIDED_FOR
    ledger.write("REPLACE INTO bad_hosts VALUES (?, ?, ?)", host, _storable(error), until)


def bad_hosts(ledger: Ledger, *, still_avoided: bool = False) -> dict[str, str]:
    """Each with the error of the last run that it failed."""
    statement = "SELECT host, error FROM bad_hosts WHERE until >= ? ORDER BY host"
    return dict(ledger.rows(statement, time.time() if still_avoided else 0))


def _storable(value: object) -> object:
    """A message may hold surrogates, which SQLite refuses."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else value
