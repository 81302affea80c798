"""The last digits of a constrained optimum: sequential quadratic programming on Taylor series.

A kriging's nugget blurs it by a millionth of its values' spread, so its steps stall about a
billionth short of an edge. A `TaylorModel` is exact in proportion to each run's own distance.
"""

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.descent import Precision, descend
from sobol_core.calibration.problem.domain import box_around
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.search.feasibility import telling_steps
from sobol_core.calibration.search.taylor import TaylorModel

# The series take the nearest runs: twice as many as a quadratic has terms, up to this many.
_MOST_RUNS = 200
# The step's trust region, in which the series are solved to their last digits.
_REACH, _TO_THE_BOTTOM = 1e-2, Precision(cost=1e-15, step=1e-13, clearances=(0.0,))
# SLSQP may stall a billionth outside a corner. It goes on in a box so small that all is linear.
_LAST_REACH, _TO_THE_EDGE = 1e-7, Precision(cost=1e-8, step=1e-7, clearances=(0.0, 1e-8, 1e-6))
# A run is aimed so far inside the edges as gives up about this share of the gain: the first, and
# the next after each try in a row that gained nothing. Then it is given up, as at a kink.
_GIVEN_UP = (0.003, 0.03, 0.1, 0.1, 0.2)
# Coordinates, and the numbers that a model works out from them, are rounded by about this share.
_ROUNDING = 4 * float(np.finfo(float).eps)


def end_game_step(runs: KnownRuns, best: int, misses: int) -> tuple[Floats, float] | None:
    """A point near the feasible run `best` that is worth a run, and the predicted fall in loss."""
    if misses >= len(_GIVEN_UP):
        return None
    domain, origin = runs.domain, runs.coordinates[best]
    is_real = np.array([np.isinf(axis.levels) for axis in domain.axes])
    steps = runs.coordinates - origin
    lengths = np.linalg.norm(steps, axis=1)
    is_alike = runs.current & runs.succeeded & ~steps[:, ~is_real].any(axis=1)
    rows, size = np.flatnonzero(is_alike & (lengths > 0)), int(is_real.sum())
    if not 0 < size < len(rows):
        return None
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    rows = np.append(best, rows[: min((size + 1) * (size + 2), _MOST_RUNS)])

    def series(values: Floats) -> TaylorModel:
        blurs = np.full(len(rows) - 1, _ROUNDING)
        return TaylorModel.through(steps[rows[1:]], blurs, values[0], values[1:] - values[0])

    loss = series(runs.losses[rows, None] - runs.losses[best])
    numbers = [number for number, each in enumerate(runs.constraints.all) if each.outputs]
    excesses = [series(telling_steps(runs, number, rows)) for number in numbers]

    def cost(point: Floats) -> tuple[float, Floats]:
        return float(loss.residuals(point - origin)[0]), loss.jacobian(point - origin)[0]

    def solved(start: Floats, reach: float, precision: Precision, inside: float = 0.0) -> Floats:
        def limits(point: Floats) -> tuple[Floats, Floats]:
            each = [(m.residuals(point - origin), m.jacobian(point - origin)) for m in excesses]
            each += [] if runs.allowed.is_whole else [runs.allowed.limits(point)]
            values, slopes = (np.concatenate(part) for part in zip(*each, strict=True))
            return values + inside * np.linalg.norm(slopes, axis=1), slopes

        return descend(domain, box_around(start, reach * is_real), cost, limits, start, precision)

    on_edge = solved(solved(origin, _REACH, _TO_THE_BOTTOM), _LAST_REACH, _TO_THE_EDGE)
    change, slopes = cost(on_edge)
    if change >= 0 or not slopes.any():
        return None
    inside = max(_GIVEN_UP[misses] * -change / float(np.linalg.norm(slopes)), _ROUNDING)
    # A narrow corner draws back by many times the distance from its edges.
    point = solved(on_edge, max(_LAST_REACH, 100 * inside), _TO_THE_EDGE, inside)
    fall = -cost(point)[0]
    is_worth_a_run = (
        fall > _ROUNDING * abs(runs.losses[best])
        and np.abs(runs.taken - point).max(axis=1).min() > _ROUNDING
        and runs.allowed.holds(point[None])[0]
    )
    return (point, fall) if is_worth_a_run else None
