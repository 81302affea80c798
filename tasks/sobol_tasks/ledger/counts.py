"""How many runs the ledger holds."""

from sobol_core.results.campaign import RunTotals
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs import CURRENT
from sobol_tasks.ledger.runs_ahead import count_unused


def count_runs(ledger: Ledger, call: int) -> RunTotals:
    """Of the runs that are not set aside."""
    statement = "SELECT count(*), total(call = ?), total(status = 'failed') FROM runs"
    total, new, failed = ledger.rows(f"{statement} WHERE {CURRENT}", call)[0]
    return RunTotals(total=total, new=new, failed=failed, unused=count_unused(ledger) or None)


def has_several_models(ledger: Ledger) -> bool:
    """Whether the runs belong to more than one generation."""
    return ledger.value("SELECT count(DISTINCT generation) FROM runs") > 1
