"""What is stored of the analyses that the latest study asks for, by case and stage."""

import json
from typing import TYPE_CHECKING, Any

from sobol_core.loop.outputs import Layout
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.summaries import StoredSummary
from sobol_tasks.models.messages import as_lengths

if TYPE_CHECKING:
    from sobol_core.surrogates.predictor import Predictor

_ANALYSES = "current JOIN analyses ON id = analysis"
_OF_STAGE = "case_name = ? AND current.stage = ?"


def current_summaries(ledger: Ledger) -> dict[tuple[str, str], StoredSummary | None]:
    """By case and stage; None for an analysis that has concluded nothing yet."""
    rows = ledger.rows(f"SELECT case_name, current.stage, summary FROM {_ANALYSES}")
    return {(case, stage): ledger.parse(summary) for case, stage, summary in rows}


def current_diagnostics(ledger: Ledger, case: str, stage: str) -> Any:
    """Empty if there are none."""
    return ledger.data(f"SELECT diagnostics FROM {_ANALYSES} WHERE {_OF_STAGE}", case, stage) or {}


def current_convergence(ledger: Ledger, case: str, stage: str) -> list[Any]:
    """A record for each block that has been estimated from, in order."""
    rows = ledger.rows(
        "SELECT convergence FROM current JOIN blocks USING (analysis) "
        f"WHERE {_OF_STAGE} AND convergence NOT NULL ORDER BY step",
        case,
        stage,
    )
    return [ledger.parse(text) for (text,) in rows]


def current_surrogate(ledger: Ledger, case: str, stage: str) -> "Predictor | None":
    # These load SciPy, which `sobol status` must not.
    from sobol_core.inputs.space import InputSpace
    from sobol_core.surrogates.predictor import Predictor
    from sobol_core.surrogates.stored import load_surrogate

    rows = ledger.rows(f"SELECT surrogate, space FROM {_ANALYSES} WHERE {_OF_STAGE}", case, stage)
    if not rows or not (stored := ledger.parse(rows[0][0])):
        return None
    space = InputSpace.parse(**json.loads(rows[0][1]))
    layout = Layout(as_lengths(stored["layout"]))
    return Predictor(load_surrogate(stored["data"], space), space, layout)
