"""Telling an output that varies from one that is constant up to rounding."""

import numpy as np
from scipy import linalg, stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.loop.history import History

# Differences of a few units in the last place are rounding, whatever they follow.
_LAST_PLACES = 8 * np.finfo(float).eps
# Cancellation leaves values on a binary grid finer than this share of their size (or of 1).
_FINEST_REAL_GRID = 2.0**-40
# It spreads them over no more steps of that grid than this.
_MOST_ROUNDING_STEPS = 2.0**20
# Rounding has a bias that follows the size of the numbers that cancelled, and so the inputs. Up to
# this many steps only a near-perfect trend shows a real effect; beyond them a clear one does.
_FEW_STEPS = 2.0**12
# The adjusted R2 of a near-perfect trend.
_PERFECT_TREND = 0.95
# That of a clear one.
_CLEAR_TREND = 0.25
# Enough to measure a trend, and few enough to do so at every step.
_MOST_RUNS = 2000


def varying_columns(history: History) -> Booleans:
    """Which output columns are not constant, up to rounding, over the runs that succeeded."""

    def find() -> Booleans:
        # fmin and fmax pass over the NaN of failed runs.
        low = np.fmin.reduce([np.fmin.reduce(block.outputs) for block in history.blocks])
        high = np.fmax.reduce([np.fmax.reduce(block.outputs) for block in history.blocks])
        spread, size = high - low, np.maximum(np.abs(low), np.abs(high))
        varies = spread > _LAST_PLACES * size
        faint = spread <= _MOST_ROUNDING_STEPS * _FINEST_REAL_GRID * np.maximum(size, 1)
        for column in np.flatnonzero(varies & faint):
            rows = np.flatnonzero(history.succeeded)[:_MOST_RUNS]
            values = np.append(history.outputs[rows, column], [low[column], high[column]])
            varies[column] = not _is_rounding(history.points[rows], values)
        return varies

    return history.memo("varying columns", find)


def _is_rounding(points: Floats, values: Floats) -> bool:
    """`values` are those at `points`, and then the extremes of all runs."""
    grid = _grid_step(values)
    steps = np.ptp(values) / grid
    if grid > _FINEST_REAL_GRID * max(np.abs(values).max(), 1) or steps > _MOST_ROUNDING_STEPS:
        return False
    trend = _trend(points, (values[: len(points)] - values[0]) / grid)
    return trend < (_PERFECT_TREND if steps <= _FEW_STEPS else _CLEAR_TREND)


def _grid_step(values: Floats) -> float:
    """The largest power of two that divides every value."""
    mantissas, exponents = np.frexp(values[values != 0])
    whole = np.abs(np.ldexp(mantissas, 53)).astype(np.int64)
    return float(np.ldexp((whole & -whole).astype(float), exponents - 53).min())


def _trend(points: Floats, values: Floats) -> float:
    """The adjusted R2 of a polynomial in each input's ranks and, given room, their products."""
    runs, dimension = points.shape
    degree = min(4, runs // (2 * dimension))
    if degree == 0 or np.ptp(values) == 0:
        return 0.0
    ranks = stats.rankdata(points, axis=0) / runs - 0.5
    terms = np.hstack([np.ones((runs, 1)), *(ranks**power for power in range(1, degree + 1))])
    if terms.shape[1] + dimension * (dimension - 1) // 2 <= runs // 2:
        one, other = np.triu_indices(dimension, 1)
        terms = np.hstack([terms, ranks[:, one] * ranks[:, other]])
    residuals = values - terms @ linalg.lstsq(terms, values)[0]
    return float(1 - residuals @ residuals / max(runs - terms.shape[1], 1) / values.var(ddof=1))
