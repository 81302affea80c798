"""The parts of any function, by quasi-Monte Carlo on its predictions.

Take independent draws a and b, and let y_u be the function at a point that keeps the columns u
of a and redraws the others. Then y_u samples E[g | a_u], and by Jansen's (1999) formula

    c(u) = Var g - E[(y_all - y_u)^2] / 2.

A part's weights on the coalitions sum to 0, so that Var g and E[g] cancel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.surrogates.sampled.coalitions import ALL, Coalitions
from sobol_core.surrogates.sampled.joint import Joint

# A bound on memory: the points that are predicted at once.
_POINTS_AT_ONCE = 4096

# From points (n, d) to values (n, q).
Function = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class SampledParts:
    joint: Joint
    coalitions: Coalitions

    def rows(self, rng: np.random.Generator, start: int, stop: int) -> Floats:
        """Of one scrambled Sobol' sequence: uniforms for a, for b, and for the factors' order."""
        columns = 2 * self.joint.space.dimension + self.coalitions.factors
        return sobol_points(rng, columns, start, stop)

    def covariances(self, function: Function, rows: Floats, versions: int = 1) -> Floats:
        """(versions, parts, q, q), for a function that gives its versions side by side."""
        sums: Floats = np.zeros(())
        a = self.joint.draws(rows[:, : self.joint.space.dimension])
        for values in self._values(function, a, rows):
            gaps = (values - values[:, ALL, None]).reshape(*values.shape[:2], versions, -1)
            sums = sums + gaps.transpose(1, 2, 3, 0) @ gaps.transpose(1, 2, 0, 3)
        return np.tensordot(self.coalitions.weights, sums, 1).swapaxes(0, 1) / (-2 * len(rows))

    def effects(self, function: Function, points: Floats, rows: Floats) -> Floats:
        """Unbiased estimates (n, parts, q) of the parts' values; each point has as many `rows`."""
        each = len(rows) // len(points)
        a = np.repeat(self.joint.as_draws(points), each, axis=0)
        effects = [self.coalitions.weights @ values for values in self._values(function, a, rows)]
        return np.concatenate(effects).reshape(len(points), each, *effects[0].shape[1:]).mean(1)

    def _values(self, function: Function, a: Floats, rows: Floats) -> Iterator[Floats]:
        """y_u in each slot (n, slots, q), for a few rows at a time."""
        dimension, step = a.shape[1], max(1, _POINTS_AT_ONCE // len(self.coalitions))
        b = self.joint.draws(rows[:, dimension : 2 * dimension])
        for start in range(0, len(rows), step):
            chosen = slice(start, start + step)
            known, slots = self.coalitions.of_rows(rows[chosen, 2 * dimension :])
            points = self.joint.redrawn(a[chosen], b[chosen], known)
            values = function(points.reshape(-1, dimension)).reshape(*points.shape[:2], -1)
            yield values[np.arange(len(values))[:, None], slots]
