"""Whether a generation's runs got the derived values that today's formulas give."""

import numpy as np

from sobol_core.inputs.derived import Derived
from sobol_core.inputs.expression import undefined
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.groups import runs_of
from sobol_tasks.ledger.shapes import input_columns

# Relative. The same formula with its terms in another order may round differently.
_ROUNDING = 1e-12


def changed_quantity(ledger: Ledger, generation: int, derived: Derived) -> str | None:
    """A quantity that had another value in one of the stored runs, if there is any."""
    today = derived.formulas
    shapes = [shape for shape in ledger.shapes().values() if isinstance(shape, dict)]
    if not today or all(shape.get("derived", today) == today for shape in shapes):
        return None
    for group in runs_of(ledger, generation):
        stored = group.shape.get("derived", {})
        if stored == today:
            continue
        then = {n: np.array(c) for n, c in input_columns(group.shape, group.points).items()}
        now = {name: column for name, column in then.items() if name not in stored}
        for name, expression in derived.expressions.items():
            if all(source in now for source in expression.names):
                now[name] = expression.evaluate(now, len(group.points))
            if name in stored and not (name in now and _agree(then[name], now[name])):
                return name
    return None


def _agree(then: np.ndarray, now: np.ndarray) -> bool:
    if then.dtype.kind == now.dtype.kind == "f":
        return np.allclose(then, now, rtol=_ROUNDING, atol=0, equal_nan=True)
    return bool(((then.astype(object) == now) | (undefined(then) & undefined(now))).all())
