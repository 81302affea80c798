"""Gauss-Newton descents on an emulator of residuals, from many points at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats

# Of a finite difference: above a kriging's rounding, below any basin's or posterior's width.
_DIFFERENCE = 1e-4

# Of points (k, d): one row, or one number, for each.
OfPoints = Callable[[Floats], Floats]


def with_slopes(residuals: OfPoints, points: Floats, moves: Booleans) -> tuple[Floats, Floats]:
    """The residuals (k, q), and their slopes (k, q, d) along each input that `moves`."""
    count, size = points.shape
    nudges = _DIFFERENCE * np.vstack([np.zeros(size), np.diag(moves)])
    around = residuals((points[:, None] + nudges).reshape(-1, size)).reshape(count, size + 1, -1)
    return around[:, 0], (around[:, 1:] - around[:, :1]).transpose(0, 2, 1) / _DIFFERENCE


class Descents(NamedTuple):
    """Each takes up to `steps`, which move no input by more than `longest` or beyond `bounds`.

    It takes the best of the `shares` of a step, and ends once that gains no more than `settled`.
    """

    steps: int
    shares: tuple[float, ...]
    longest: float
    settled: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def bottoms(self, starts: Floats, cost: OfPoints, step_from: OfPoints) -> Floats:
        points, going = starts.copy(), np.arange(len(starts))
        shares = np.array([0, *self.shares])[:, None]
        for _ in range(self.steps):
            steps = step_from(own := points[going])
            steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / self.longest, 1)
            trials = np.clip(own[:, None] + shares * steps[:, None], *self.bounds)
            costs = cost(trials.reshape(-1, own.shape[1])).reshape(len(own), -1)
            points[going] = trials[np.arange(len(own)), costs.argmin(axis=1)]
            if not len(going := going[costs[:, 0] - costs.min(axis=1) > self.settled]):
                break
        return points
