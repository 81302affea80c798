"""A model of where runs fail.

A run fails at random, or because it lies in one of a few zones. A zone is where all of its edges
are crossed, and an edge is a logistic function of a few inputs, their squares and products:

    P(success | x) = (1 - random) * prod over zones (1 - prod over edges expit(w . monomials(x)))
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.inputs.space import InputSpace

# An edge lists its monomials, each the numbers of the features that it multiplies.
Edge = tuple[tuple[int, ...], ...]
Zone = tuple[Edge, ...]
Zones = tuple[Zone, ...]

# Each label is a feature, and the search tries them all.
_MOST_LABELS = 50
# Keeps logarithms and quotients finite.
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Features:
    """Each numeric input standardised, a skewed one as its logarithm; and one for each label.

    Every field is (features,). `labels` is NaN for a numeric feature.
    """

    columns: Integers
    labels: Floats
    logarithmic: Booleans
    mean: Floats
    scale: Floats

    @classmethod
    def of(cls, space: InputSpace, points: Floats) -> "Features":
        listed: list[tuple[int, float, bool]] = []
        for column, distribution in enumerate(space.distributions):
            if distribution.labels is not None:
                count = min(len(distribution.labels), _MOST_LABELS)
                # Of two labels, one tells all.
                listed += [(column, label, False) for label in range(count if count > 2 else 1)]
            else:
                low, middle, high = distribution.ppf(np.array([0.05, 0.5, 0.95]))
                is_positive = low > 0 and distribution.support[0] >= 0
                listed.append((column, np.nan, is_positive and high - middle > 2 * (middle - low)))
        columns, labels, logarithmic = map(np.array, zip(*listed, strict=True))
        raw = cls(columns, labels, logarithmic, np.zeros(len(listed)), np.ones(len(listed)))(points)
        spread = raw.std(axis=0)
        return cls(columns, labels, logarithmic, raw.mean(axis=0), np.where(spread, spread, 1.0))

    def __call__(self, points: Floats) -> Floats:
        values = points[:, self.columns]
        values[:, self.logarithmic] = np.log(np.maximum(values[:, self.logarithmic], 1e-300))
        values = np.where(np.isnan(self.labels), values, values == self.labels)
        return (values - self.mean) / self.scale


@dataclass(frozen=True, eq=False)
class ZoneModel:
    """`weights` has each edge's intercept and slopes; `random` is the chance of a stray failure."""

    zones: Zones
    weights: dict[Edge, Floats]
    random: float

    def clear(self, features: Floats) -> Floats:
        """The chance (n,) of lying in no zone, at `features` (n, features)."""
        clear = np.ones(len(features))
        for zone in self.zones:
            crossed = [special.expit(monomials(features, e) @ self.weights[e]) for e in zone]
            clear *= 1 - np.prod(crossed, axis=0)
        return clear

    def surprise(self, features: Floats, succeeded: Booleans) -> Floats:
        """Each run's chance of success less its fate, centred."""
        residuals = (1 - self.random) * self.clear(features) - succeeded
        return residuals - residuals.mean()

    def nearness(self, features: Floats) -> Floats:
        """Minus the distance to the nearest zone, roughly, in standardised features."""
        depths = {
            edge: monomials(features, edge) @ weights / (np.linalg.norm(weights[1:]) + TINY)
            for edge, weights in self.weights.items()
        }
        return np.max([np.min([depths[e] for e in zone], axis=0) for zone in self.zones], axis=0)


def monomials(features: Floats, edge: Edge) -> Floats:
    """(n, 1 + monomials): the constant, then the edge's own."""
    return np.column_stack([features[:, list(term)].prod(axis=1) for term in ((), *edge)])


def features_of(*edges: Edge) -> list[int]:
    return sorted({feature for edge in edges for term in edge for feature in term})
