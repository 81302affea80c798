"""The least of a smooth cost within smooth limits, over a part of a domain."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.problem.domain import Box, Domain

# Of coordinates (d,): a cost and its gradient (d,); or limits (m,) and their gradients (m, d).
Cost = Callable[[Floats], tuple[float, Floats]]
Limits = Callable[[Floats], tuple[Floats, Floats]]

# It converges in far fewer, unless rounding in a kriging keeps it going.
_MOST_ITERATIONS = 40


class Precision(NamedTuple):
    """As shares of the box, or of what a function changes by across it.

    SLSQP ends on a change in `cost`, or once its trials are a `step` apart and only sift rounding.
    It may end just outside a limit, and then aims further inside, by each of the `clearances`.
    """

    cost: float
    step: float
    clearances: tuple[float, ...]


# A kriging has no more digits.
_KRIGING = Precision(cost=1e-10, step=1e-5, clearances=(1e-8, 1e-5, 1e-2))


class _SettledError(Exception):
    """Ends SLSQP, which has no tolerance on its steps."""


def descend(
    domain: Domain,
    box: Box,
    cost: Cost,
    limits: Limits,
    start: Floats,
    precision: Precision = _KRIGING,
) -> Floats:
    """A local minimum at which all limits are negative, if one is found: callers check that.

    Only the smooth inputs move. Integers among them are rounded, and the real ones then make up.
    """
    is_real = np.array([np.isinf(axis.levels) for axis in domain.axes])
    point, is_open = start, box[0] < box[1]
    solve = partial(_solve, domain, box, cost, limits, precision)
    if (domain.smooth & ~is_real).any():
        point = solve(point, domain.smooth & is_open, 0.0)
    for clearance in precision.clearances:
        point = solve(point, is_real & is_open, clearance)
        # Rounding does not explain a miss by more than the box: there is no way in from here.
        values, slopes = limits(point)
        if (values < 0).all() or (values > precision.clearances[-1] * _reach(slopes, box)).any():
            break
    return point


def least_violation(domain: Domain, box: Box, limits: Limits, start: Floats) -> Floats:
    """A local minimum of the sum of the squares of the positive limits."""

    def cost(point: Floats) -> tuple[float, Floats]:
        values, slopes = limits(point)
        violations = np.maximum(values, 0)
        return float(violations @ violations), 2 * violations @ slopes

    return descend(domain, box, cost, lambda x: (np.empty(0), np.empty((0, len(x)))), start)


def _reach(slopes: Floats, box: Box) -> Floats:
    """How much linear functions change across the box; 1 for those that do not."""
    change = np.linalg.norm(slopes * (box[1] - box[0]), axis=-1)
    return np.where(change > 0, change, 1.0)


def _solve(
    domain: Domain,
    box: Box,
    cost: Cost,
    limits: Limits,
    precision: Precision,
    start: Floats,
    free: Booleans,
    clearance: float,
) -> Floats:
    """SLSQP (Kraft, 1988) on the `free` inputs, with the box, cost and limits all of unit size."""
    if not free.any():
        return start
    low, width = box[0][free], (box[1] - box[0])[free]
    cost_unit, units = _reach(cost(start)[1], box), _reach(limits(start)[1], box)
    order, sums = _structure(domain, free)
    trials: list[Floats] = []

    def placed(unit: Floats) -> Floats:
        point = start.copy()
        point[free] = low + width * unit
        return point

    def scaled_cost(unit: Floats) -> tuple[float, Floats]:
        trials.append(unit.copy())
        if len(trials) > 2 and np.ptp(trials[-3:], axis=0).max() < precision.step:
            raise _SettledError
        value, slopes = cost(placed(unit))
        return float(value / cost_unit), slopes[free] * width / cost_unit

    @lru_cache(maxsize=1)
    def room(*unit: float) -> tuple[Floats, Floats]:
        values, slopes = limits(point := placed(np.array(unit)))
        rows = np.vstack([-slopes / units[:, None], order])
        return np.append(-values / units - clearance, order @ point), rows[:, free] * width

    conditions = [
        {"type": "ineq", "fun": lambda x: room(*x)[0], "jac": lambda x: room(*x)[1]},
        {
            "type": "eq",
            "fun": lambda x: sums @ (placed(x) - start),
            "jac": lambda x: sums[:, free] * width,
        },
    ]
    try:
        end = optimize.minimize(
            scaled_cost,
            np.clip((start[free] - low) / width, 0, 1),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=conditions,
            options={"maxiter": _MOST_ITERATIONS, "ftol": precision.cost},
        ).x
    except _SettledError:
        end = trials[-1]
    return domain.snap(placed(end)[None])[0] if np.isfinite(end).all() else start


def _structure(domain: Domain, free: Booleans) -> tuple[Floats, Floats]:
    """Rows (., d) that ordered groups keep from being negative, and that fractions keep as is."""
    axes = np.eye(domain.dimension)
    order = [np.diff(axes[members], axis=0) for members in domain.ascending]
    sums = [own.widths @ axes[members] for members, own in domain.fractions if free[members].any()]
    return np.vstack([axes[:0], *order]), np.vstack([axes[:0], *sums])
