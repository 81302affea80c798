"""Improving many minor inputs at once, in fewer runs than there are of them.

Each is too weak to be worth a search, but together they may cost more than the search has left to
gain. With the calibrated inputs held at the best run, the loss is taken to be a sum of one parabola
for each. A Bayesian regression learns them from runs that move many at a time, and each run goes to
the minimum of one draw from it (Thompson, 1933).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.screening.group_tests import Unit
from sobol_core.inputs.space import InputSpace

# The prior standard deviations of an input's curvature, and of the part that all inputs share, in
# those of a slope. A parabola whose minimum may be anywhere in the range has about this ratio.
_OWN_CURVATURE, _SHARED_CURVATURE = 1.5, 2.0
# The variance of what parabolas cannot explain, in that of a slope.
_NUGGET = 1e-3
# A few inputs usually have most of the effect. These rounds of the EM algorithm find their sizes.
_ROUNDS = 3
# Each size is drawn towards this variance, as if by two more observations of it.
_USUAL_VARIANCE = 0.5
# The values that are tried for each input: a finer grid would gain under 1% of its effect.
_GRID = np.linspace(0, 1, 21)
# The inputs with the last twentieth of the gain stay fixed. They are usually a third of all.
_GAIN_KEPT = 0.95


class Moves(NamedTuple):
    """Runs at `points` (n, inputs), and the `changes` in the loss from those at their `bases`.

    A failed run's change is NaN.
    """

    bases: Floats
    points: Floats
    changes: Floats

    def joined(self, other: Self) -> "Moves":
        return Moves(*map(np.concatenate, zip(self, other, strict=True)))

    def within(self, columns: list[int]) -> "Moves":
        """Those that moved no other input."""
        rows = ~np.delete(self.points != self.bases, columns, axis=1).any(axis=1)
        return Moves(*(part[rows] for part in self))


class Tuning(BaseModel):
    """One block of the `planned` runs that move `units` from the point `base`, which has `loss`.

    Earlier blocks have `made` so many. An input that would gain under `least` stays as it is.
    """

    base: tuple[float, ...]
    loss: float
    units: tuple[Unit, ...]
    least: float
    planned: int
    made: int = 0

    @property
    def is_first(self) -> bool:
        return not self.made

    def points(
        self, space: InputSpace, moves: Moves, count: int, room: int, rng: np.random.Generator
    ) -> Floats:
        """Up to `count` new ones, none of which moves over `room` inputs.

        The first is the best guess. The others stray from it less as the runs are used up.
        """
        parabolas, spread = self._parabolas(space, moves), 1 - self.made / self.planned
        draws = [parabolas.mean, *(parabolas.draw(spread, rng) for _ in range(count - 1))]
        points = np.array([self._lowest(parabolas, weights, room) for weights in draws])
        known = np.vstack([self.base, moves.points])
        _, first = np.unique(np.vstack([known, points]), axis=0, return_index=True)
        return points[np.sort(first[first >= len(known)]) - len(known)]

    def gains(self, space: InputSpace, moves: Moves) -> dict[Unit, float]:
        """What each unit is expected to gain at its best values."""
        parabolas = self._parabolas(space, moves)
        return self._by_unit(parabolas.domain, parabolas.minima(parabolas.mean)[1])

    def _parabolas(self, space: InputSpace, moves: Moves) -> "Parabolas":
        columns = [column for unit in self.units for column in unit]
        return Parabolas.fit(Domain(space, columns, np.array(self.base)), moves.within(columns))

    def _lowest(self, parabolas: "Parabolas", weights: Floats, room: int) -> Floats:
        coordinates, gains = parabolas.minima(weights)
        target, point = parabolas.domain.decode(coordinates[None])[0], np.array(self.base)
        wanted = _GAIN_KEPT * gains.sum()
        by_unit = self._by_unit(parabolas.domain, gains)
        for unit, gain in sorted(by_unit.items(), key=lambda pair: -pair[1]):
            if wanted <= 0 or gain <= self.least or len(unit) > room:
                break
            point[list(unit)] = target[list(unit)]
            wanted, room = wanted - gain, room - len(unit)
        return point

    def _by_unit(self, domain: Domain, gains: Floats) -> dict[Unit, float]:
        own = dict(zip(domain.columns, gains.tolist(), strict=True))
        return {unit: sum(own[column] for column in unit) for unit in self.units}


@dataclass(frozen=True, eq=False)
class Parabolas:
    """The normal posterior of the weights w in: change = features @ w + noise.

    They are each input's slope, each one's curvature, and a curvature that all share. Their prior
    has the mean 0 and the variances `scale * variances`. `gain` is the posterior's Kalman gain.
    """

    domain: Domain
    features: Floats
    variances: Floats
    gain: Floats
    mean: Floats
    scale: float

    @classmethod
    def fit(cls, domain: Domain, moves: Moves) -> Self:
        """A failed run counts as the largest change that was seen, upwards."""
        worst = np.fmax.reduce(np.abs(moves.changes), initial=0.0)
        changes, size = np.nan_to_num(moves.changes, nan=worst), domain.dimension
        features = _features(domain.encode(moves.points)) - _features(domain.encode(moves.bases))
        sizes = np.ones(size)
        for _ in range(_ROUNDS + 1):
            variances = np.concatenate([sizes, _OWN_CURVATURE**2 * sizes, [_SHARED_CURVATURE**2]])
            covariance = (features * variances) @ features.T + _NUGGET * np.eye(len(changes))
            inverse = np.linalg.inv(covariance)
            gain = (features * variances).T @ inverse
            mean = gain @ changes
            scale = float(changes @ inverse @ changes) / max(len(changes), 1) or 1.0
            squares = mean**2 / scale + variances * (1 - (gain * features.T).sum(axis=1))
            sizes = (
                2 * _USUAL_VARIANCE + squares[:size] + squares[size:-1] / _OWN_CURVATURE**2
            ) / 4
        return cls(domain, features, variances, gain, mean, scale)

    def draw(self, spread: float, rng: np.random.Generator) -> Floats:
        """Weights from the posterior, with its standard deviations multiplied by `spread`."""
        prior = np.sqrt(self.scale * self.variances) * rng.standard_normal(len(self.mean))
        return self.mean + spread * (prior - self.gain @ (self.features @ prior))

    def minima(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each input's best coordinate under these weights, and what it gains over its start."""
        domain, size = self.domain, self.domain.dimension
        grid = np.column_stack([axis.encode(axis.decode(_GRID)) for axis in domain.axes])
        options = np.vstack([domain.encode(domain.start[None]), grid])
        offsets = options - 0.5
        losses = weights[:size] * offsets + (weights[size:-1] + weights[-1]) * offsets**2
        return options[losses.argmin(axis=0), np.arange(size)], losses[0] - losses.min(axis=0)


def _features(coordinates: Floats) -> Floats:
    offsets = coordinates - 0.5
    return np.column_stack([offsets, offsets**2, (offsets**2).sum(axis=1)])
