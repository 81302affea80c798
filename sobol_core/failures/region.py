"""The region of the inputs in which runs fail, and whether the zones that were found explain it."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.failures.zone_search import find_zones
from sobol_core.failures.zones import Features, ZoneModel, features_of
from sobol_core.inputs.space import InputSpace

# These place an edge to a thousandth of the space, which is finer than any tolerance needs.
_MOST_RUNS = 2000
# Failures that no zone explains are clustered if neighbours agree by this many standard errors.
_CLUSTERED = 4.5
# Fewer strays than this show no pattern.
_FEWEST_CLUSTERED = 4
# A failure this far from every zone is a stray. Misses along an edge are bound to cluster, and the
# intervals allow for them while they are under this share of the runs.
_SURELY_CLEAR = 0.9
_SLIGHT_MISFIT = 0.05


@dataclass(frozen=True, eq=False)
class FailingRegion:
    """Made by `learn`. It may be empty, as when failures are scattered or too few to place."""

    space: InputSpace
    _features: Features
    _model: ZoneModel
    # The columns along which failures cluster in a way that no zone explains.
    unmapped: tuple[int, ...]
    # The share of the runs whose fate the zones get wrong.
    misfit: float

    @classmethod
    def learn(cls, space: InputSpace, points: Floats, succeeded: Booleans) -> "FailingRegion":
        rows = np.random.default_rng(0).permutation(len(points))[:_MOST_RUNS]
        points, succeeded = points[rows], succeeded[rows]
        features = Features.of(space, points)
        values = features(points)
        model = find_zones(values, succeeded, np.isnan(features.labels))
        clear = model.clear(values)
        misfit = float(np.abs(clear - succeeded).mean())
        strays = np.count_nonzero(~succeeded & (clear > _SURELY_CLEAR))
        unmapped: tuple[int, ...] = ()
        if strays >= _FEWEST_CLUSTERED or misfit > _SLIGHT_MISFIT:
            unmapped = _clustered(values, succeeded, features.columns, model)
        return cls(space, features, model, unmapped, misfit)

    @property
    def exists(self) -> bool:
        return bool(self._model.zones)

    @property
    def random_share(self) -> float:
        """The chance that a run outside the region fails."""
        return self._model.random

    @property
    def parameters(self) -> int:
        """How many numbers place the edges."""
        return sum(len(edge) for zone in self._model.zones for edge in zone)

    @property
    def columns(self) -> tuple[int, ...]:
        """The inputs that drive failure."""
        return tuple(sorted({int(column) for zone in self._zone_columns() for column in zone}))

    @property
    def couples_factors(self) -> bool:
        """Whether the part that ran is no box, so that inputs depend on each other within it."""
        return any(len({*self.space.factor_of_column[zone]}) > 1 for zone in self._zone_columns())

    def clear(self, points: Floats) -> Floats:
        """For each point (n, d), the chance that it lies outside the region."""
        return self._model.clear(self._features(points))

    def nearness(self, points: Floats) -> Floats:
        """A figure that rises towards the region."""
        return self._model.nearness(self._features(points))

    def _zone_columns(self) -> list[Integers]:
        return [self._features.columns[features_of(*zone)] for zone in self._model.zones]


def _clustered(
    features: Floats, succeeded: Booleans, columns: Integers, model: ZoneModel
) -> tuple[int, ...]:
    """The columns along which neighbours share their surprise; all, if only together they do."""
    surprise = model.surprise(features, succeeded)

    def is_shared(one: Integers, other: Integers) -> bool:
        one, other = np.unique(np.sort([one, other], axis=0), axis=1)
        products = surprise[one] * surprise[other]
        # The first bound holds when surprises are many, the second when they are few.
        spread = max(surprise.var() * np.sqrt(len(products)), np.linalg.norm(products) / 2)
        return bool(products.sum() > _CLUSTERED * spread)

    orders = np.argsort(features, axis=0, kind="stable").T
    alone = [f for f, order in enumerate(orders) if is_shared(order[:-1], order[1:])]
    if alone:
        return tuple(np.unique(columns[alone]).tolist())
    rows = np.arange(len(features))
    for chosen in filter(None, (features_of(*model.weights), list(range(len(columns))))):
        two = spatial.KDTree(features[:, chosen]).query(features[:, chosen], 2)[1]
        if is_shared(rows, np.where(two[:, 0] == rows, two[:, 1], two[:, 0])):
            return tuple(np.unique(columns[chosen]).tolist())
    return ()
