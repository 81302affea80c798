"""A surrogate's indices over the part of the input space that ran.

With P the inputs' distribution given that a run succeeds, the parts keep their definitions:

    closed: h = E_P[g | x_u] - E_P[g],    total: h = g - E_P[g | x_-u],    N = E_P[h^2].

Under P, only the inputs D that drive failure change their distributions and depend on each other.
So the surrogate's closed forms integrate the others out, and quasi-Monte Carlo does D.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.failures.region import FailingRegion
from sobol_core.loop.history import generator
from sobol_core.surrogates.common.coordinates import IndependentCoordinates
from sobol_core.surrogates.common.fitted import Fitted, Part

# The spread of this many independent rules measures their error.
_RULES = 4
# The points of each rule: a power of two, at which a Sobol' sequence is even.
_POINTS = 4096
# A fold's fit is compared with the whole fit on one small rule, whose error is common to both.
_POINTS_TO_COMPARE = 1024
# Points in each of the two samples that integrate drivers out at one place.
_INNER_POINTS = 16
# Bounds the memory of a call for effects.
_PARTS_AT_ONCE = 64
# A place whose every inner point fails still needs a mean.
_LEAST_WEIGHT = 1e-12


class _Conditional(NamedTuple):
    """Some parts at K places, with the drivers that they do not fix integrated out.

    `weights` (K,) is each place's chance of success. `mean` and `error` (K, parts, q) are half the
    sum and half the difference of two independent estimates. `within` (parts, q, q) is the mean
    covariance about `mean`.
    """

    weights: Floats
    mean: Floats
    error: Floats
    within: Floats


class PartThatRan:
    """One quasi-random rule for P, in independent coordinates."""

    def __init__(
        self,
        coordinates: IndependentCoordinates,
        region: FailingRegion,
        number: int,
        size: int = _POINTS,
    ) -> None:
        self.coordinates, self.region, self.number, self.size = coordinates, region, number, size
        factors = coordinates.space.factors
        driving = [f.columns for f in factors if {*f.columns} & {*region.columns}]
        self.drivers = frozenset(column for columns in driving for column in columns)

    def replicates(self) -> list["PartThatRan"]:
        others = range(self.number + 1, self.number + _RULES)
        return [self, *(PartThatRan(self.coordinates, self.region, n) for n in others)]

    @cached_property
    def small(self) -> "PartThatRan":
        return PartThatRan(self.coordinates, self.region, self.number, _POINTS_TO_COMPARE)

    def sample(self, count: int, purpose: str = "sample") -> Floats:
        """Points (count, d) that follow P, by systematic resampling."""
        points = self._draw(purpose, self.size)
        cumulative = np.cumsum(self._weights(points))
        chosen = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        return points[generator(0, purpose, self.number).permutation(chosen)]

    def covariances(self, fit: Fitted, parts: Sequence[Part]) -> Floats:
        """For each part, its covariance matrix over the fit's columns: (parts, q, q)."""
        found: dict[Part, Floats] = {}
        for free, alike in self._grouped(parts):
            places = self._points[: self._places(free, alike[0])]
            weights, mean, error, within = self._conditional(fit, places, free, alike)
            weights = weights / weights.sum()
            noise = _covariance(error, weights)
            if free and alike[0].total:
                found |= dict(zip(alike, within + noise, strict=True))
            else:
                between = _covariance(mean - np.tensordot(weights, mean, 1), weights)
                found |= dict(zip(alike, between - noise, strict=True))
        return np.array([found[part] for part in parts])

    def effects(self, fit: Fitted, points: Floats, parts: Sequence[Part]) -> Floats:
        """Each part's values at the points: (n, parts, q)."""
        found: dict[Part, Floats] = {}
        places = self.small._points
        mean = np.average(fit.effects(places, [self._whole]), axis=0, weights=self._weights(places))
        for free, alike in self._grouped(parts):
            effects = self._conditional(fit, points, free, alike).mean
            if free and alike[0].total:
                effects = fit.effects(points, [self._whole]) - effects
            elif not alike[0].total and not self._is_apart(free, alike[0]):
                effects = effects - mean
            found |= dict(zip(alike, effects.swapaxes(0, 1), strict=True))
        return np.stack([found[part] for part in parts], axis=1)

    @cached_property
    def _points(self) -> Floats:
        return self._draw("places", self.size)

    @cached_property
    def _inner(self) -> Floats:
        """(2, size / 2, d), in which every stretch of `_INNER_POINTS` is even."""
        return np.array([self._draw(f"inner {half}", self.size // 2) for half in range(2)])

    @cached_property
    def _successes(self) -> Floats:
        """(2, size / 2, d): two samples of P."""
        return np.array([self.sample(self.size // 2, f"successes {half}") for half in range(2)])

    @property
    def _whole(self) -> Part:
        return Part(tuple(range(self.coordinates.space.dimension)))

    def _draw(self, purpose: str, count: int) -> Floats:
        space = self.coordinates.independent
        # The first columns of a Sobol' sequence are the most even, and the edges need that most.
        order = np.argsort([c not in self.drivers for c in range(space.dimension)], kind="stable")
        unit = sobol_points(generator(0, purpose, self.number), space.dimension, 0, count)
        return space.from_unit(unit[:, np.argsort(order)])

    def _weights(self, points: Floats) -> Floats:
        return self.region.clear(self.coordinates.decode(points)) + _LEAST_WEIGHT

    def _grouped(self, parts: Sequence[Part]) -> Iterator[tuple[list[int], list[Part]]]:
        """Parts of one kind that integrate the same drivers out, with those drivers."""
        groups = defaultdict(list)
        for part in dict.fromkeys(parts):
            free = self.drivers & {*part.columns} if part.total else self.drivers - {*part.columns}
            groups[free, part.total].append(part)
        for (free, _), alike in groups.items():
            for start in range(0, len(alike), _PARTS_AT_ONCE):
                yield sorted(free), alike[start : start + _PARTS_AT_ONCE]

    def _is_apart(self, free: list[int], part: Part) -> bool:
        """Whether a closed part holds no driver, so that its inputs keep their distributions."""
        return not part.total and len(free) == len(self.drivers)

    def _places(self, free: list[int], part: Part) -> int:
        inner = 1 if not free else 2 if self._is_apart(free, part) else 2 * _INNER_POINTS
        return self.size // inner

    def _conditional(
        self, fit: Fitted, places: Floats, free: list[int], parts: list[Part]
    ) -> _Conditional:
        if not free:
            effects = fit.effects(places, parts)
            return _Conditional(self._weights(places), effects, 0 * effects, np.zeros(()))
        apart = self._is_apart(free, parts[0])
        inner, count = (self._successes, 1) if apart else (self._inner, _INNER_POINTS)
        rows = np.arange(len(places) * count) % inner.shape[1]
        points = np.tile(np.repeat(places, count, axis=0), (2, 1))
        points[:, free] = inner[:, rows][..., free].reshape(len(points), -1)
        joint = [Part(tuple(sorted(self.drivers | {*part.columns}))) for part in parts]
        weights: Floats
        if apart:
            # The drivers' own effect is the same for every place, and would only add noise.
            effects = fit.effects(points, [*joint, Part(tuple(free))])
            values, weights = effects[:, :-1] - effects[:, -1:], np.ones(len(points))
        else:
            values = fit.effects(points, [self._whole] * len(parts) if parts[0].total else joint)
            weights = self._weights(points)
        weights = weights.reshape(2, len(places), count)
        values = values.reshape(*weights.shape, *values.shape[1:])
        sums, totals = np.einsum("hkj,hkjpq->hkpq", weights, values), weights.sum(axis=2)
        mean = sums.sum(axis=0) / totals.sum(axis=0)[:, None, None]
        one, other = sums / totals[:, :, None, None]
        # Near a corner, one sample may have no success, and then says nothing of the error.
        balance = np.sqrt(totals.prod(axis=0)) / totals.sum(axis=0)
        deviations = (values - mean[:, None]).reshape(len(points), *mean.shape[1:])
        within = _covariance(deviations, weights.ravel() / weights.sum())
        error = (one - other) * balance[:, None, None]
        return _Conditional(totals.sum(axis=0), mean, error, within)


def _covariance(deviations: Floats, weights: Floats) -> Floats:
    """(parts, q, q) from (n, parts, q), with weights (n,) that sum to 1."""
    return (deviations * weights[:, None, None]).transpose(1, 2, 0) @ deviations.swapaxes(0, 1)
