"""What the ledger knows of the analyses that runs were made for."""

from typing import NamedTuple

from sobol_tasks.ledger.database import Ledger

# In place of a stage, for the runs of one `sobol adopt`.
ADOPTED = "adopted"


class StoredAnalysis(NamedTuple):
    """`space` is the JSON text of its inputs. It `inherits` if it began with stored runs."""

    id: int
    stage: str
    space: str
    inherits: bool


def all_analyses(ledger: Ledger) -> list[StoredAnalysis]:
    """Oldest first."""
    inherits = "EXISTS (SELECT 1 FROM blocks WHERE analysis = id AND step < 0)"
    rows = ledger.rows(f"SELECT id, stage, space, {inherits} FROM analyses ORDER BY id")
    return [StoredAnalysis(number, stage, space, bool(has)) for number, stage, space, has in rows]


def method_of(ledger: Ledger, analysis: int) -> str | None:
    """Of a sensitivity analysis that has begun."""
    summary = ledger.data("SELECT summary FROM analyses WHERE id = ?", analysis)
    return summary and summary.get("method")


def begin_adoption(ledger: Ledger, call: int, space: str) -> int:
    """The id under which that call's adopted runs are stored. It never has blocks or results."""
    return ledger.write(
        "INSERT INTO analyses (identity, stage, space, runs_before) "
        "VALUES (?, ?, ?, (SELECT coalesce(max(id), 0) FROM runs))",
        *(f"{ADOPTED} {call}", ADOPTED, space),
    )
