"""How many runs the ledger holds."""

from typing import NamedTuple

from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs import CURRENT


class RunCounts(NamedTuple):
    """Of the runs that are not set aside. The `new` ones are those of one call."""

    total: int
    new: int
    failed: int


def count_runs(ledger: Ledger, call: int) -> RunCounts:
    statement = "SELECT count(*), total(call = ?), total(status = 'failed') FROM runs"
    return RunCounts(*map(int, ledger.rows(f"{statement} WHERE {CURRENT}", call)[0]))


def has_several_models(ledger: Ledger) -> bool:
    """Whether the runs belong to more than one generation."""
    return ledger.value("SELECT count(DISTINCT generation) FROM runs") > 1
