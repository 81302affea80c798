"""The region of the inputs in which runs fail, learnt from the runs.

A run fails at random, or because it lies in one of a few zones. A zone is where all of its edges
are crossed, and an edge is a logistic function of a few inputs, their squares and products:

    P(success | x) = (1 - random) * prod over zones (1 - prod over edges expit(w . terms(x)))

Where the runs allow it, the edges come out sharp. Zones, edges and terms are added one at a time,
for as long as the likelihood gains more than chance would give.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import optimize, spatial, special

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.inputs.space import InputSpace

# A term is a product of features, an edge a sum of terms, and a zone a set of edges.
_Term = tuple[int, ...]
_Edge = tuple[_Term, ...]
_Zones = tuple[tuple[_Edge, ...], ...]

# These place an edge to a thousandth of the space, which is finer than any tolerance needs.
_MOST_RUNS = 2000
# The prior's deviation of a slope, on standardised features: edges may be very sharp.
_STEEPEST = 200.0
# What the log-likelihood must gain, beside the logarithm of the number of choices, for an edge and
# for each further term. Scattered failures then give a zone in about 1% of studies.
_EDGE_COST = 4.0
_TERM_COST = 1.5
# Bounds on the search: its steps, and the features that each step tries.
_MOST_STEPS = 10
_TRIED_FEATURES = 4
_MOST_PAIRED_FEATURES = 200
_MOST_LABELS = 50
# Failures that no zone explains are clustered if neighbours agree by this many standard errors.
_CLUSTERED = 4.5
_FEWEST_CLUSTERED = 4
# A failure this far from every zone is a stray. Misses along an edge are bound to cluster, and the
# intervals allow for them while they are under this share of the runs.
_SURELY_CLEAR = 0.9
_SLIGHT_MISFIT = 0.05
# Keeps the logarithms finite.
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class _Features:
    """Each numeric input standardised, a skewed one as its logarithm; and one for each label."""

    columns: Integers
    labels: Floats
    logarithmic: Booleans
    mean: Floats
    scale: Floats

    @classmethod
    def of(cls, space: InputSpace, points: Floats) -> "_Features":
        listed: list[tuple[int, float, bool]] = []
        for column, distribution in enumerate(space.distributions):
            if distribution.labels is not None:
                count = (
                    min(len(distribution.labels), _MOST_LABELS)
                    if len(distribution.labels) > 2
                    else 1
                )
                listed += [(column, label, False) for label in range(count)]
            else:
                low, middle, high = distribution.ppf(np.array([0.05, 0.5, 0.95]))
                skewed = (
                    low > 0 and distribution.support[0] >= 0 and high - middle > 2 * (middle - low)
                )
                listed.append((column, np.nan, bool(skewed)))
        columns, labels, logarithmic = map(np.array, zip(*listed, strict=True))
        raw = cls(columns, labels, logarithmic, np.zeros(len(listed)), np.ones(len(listed)))(points)
        spread = raw.std(axis=0)
        return cls(columns, labels, logarithmic, raw.mean(axis=0), spread + (spread == 0))

    def __call__(self, points: Floats) -> Floats:
        values = points[:, self.columns]
        values[:, self.logarithmic] = np.log(np.maximum(values[:, self.logarithmic], 1e-300))
        values = np.where(np.isnan(self.labels), values, values == self.labels)
        return (values - self.mean) / self.scale


@dataclass(frozen=True, eq=False)
class _Model:
    """`weights` has each edge's intercept and slopes; `random` is the chance of a stray failure."""

    zones: _Zones
    weights: dict[_Edge, Floats]
    random: float
    cost: float

    def clear(self, features: Floats) -> Floats:
        """The chance of lying in no zone."""
        clear = np.ones(len(features))
        for zone in self.zones:
            crossed = [special.expit(_terms(features, e) @ self.weights[e]) for e in zone]
            clear *= 1 - np.prod(crossed, axis=0)
        return clear

    def nearness(self, features: Floats) -> Floats:
        """Minus the distance to the nearest zone, roughly, in standardised features."""
        depths = [
            np.min([self._depth(features, edge) for edge in zone], axis=0) for zone in self.zones
        ]
        return np.max(depths, axis=0)

    def _depth(self, features: Floats, edge: _Edge) -> Floats:
        weights = self.weights[edge]
        return _terms(features, edge) @ weights / (np.linalg.norm(weights[1:]) + _TINY)


@dataclass(frozen=True, eq=False)
class FailingRegion:
    """Made by `learn`. It may be empty, as when failures are scattered or too few to place."""

    space: InputSpace
    _features: _Features
    _model: _Model
    # The columns along which failures cluster in a way that no zone explains.
    unmapped: tuple[int, ...]
    # The share of the runs whose fate the zones get wrong.
    misfit: float

    @classmethod
    def learn(cls, space: InputSpace, points: Floats, succeeded: Booleans) -> "FailingRegion":
        rows = np.random.default_rng(0).permutation(len(points))[:_MOST_RUNS]
        points, succeeded = points[rows], succeeded[rows]
        features = _Features.of(space, points)
        values = features(points)
        model = _search(values, succeeded, np.isnan(features.labels))
        clear = model.clear(values)
        misfit = float(np.abs(clear - succeeded).mean())
        strays = np.count_nonzero(~succeeded & (clear > _SURELY_CLEAR))
        unmapped: tuple[int, ...] = ()
        if strays >= _FEWEST_CLUSTERED or misfit > _SLIGHT_MISFIT:
            surprise = (1 - model.random) * clear - succeeded
            unmapped = _clustered(values, surprise, features.columns, model)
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
        return tuple(sorted(set().union(*self._zone_columns())))

    @property
    def couples_factors(self) -> bool:
        """Whether the part that ran is no box, so that inputs depend on each other within it."""
        owner = {c: factor.name for factor in self.space.factors for c in factor.columns}
        return any(len({owner[column] for column in zone}) > 1 for zone in self._zone_columns())

    def clear(self, points: Floats) -> Floats:
        """For each point (n, d), the chance that it lies outside the region."""
        return self._model.clear(self._features(points))

    def nearness(self, points: Floats) -> Floats:
        """A figure that rises towards the region."""
        return self._model.nearness(self._features(points))

    def _zone_columns(self) -> list[set[int]]:
        columns = self._features.columns.tolist()
        return [{columns[f] for edge in zone for f in _used(edge)} for zone in self._model.zones]


def _terms(features: Floats, edge: _Edge) -> Floats:
    return np.column_stack([features[:, list(term)].prod(axis=1) for term in ((), *edge)])


def _used(edge: _Edge) -> list[int]:
    return sorted({feature for term in edge for feature in term})


def _search(features: Floats, succeeded: Booleans, numeric: Booleans) -> _Model:
    """Forward selection, which after each step drops what has become needless."""
    best = _fit((), None, features, succeeded)
    for _ in range(_MOST_STEPS if succeeded.any() and not succeeded.all() else 0):
        larger = dict.fromkeys(_larger(best, features, succeeded, numeric))
        found = min((_fit(z, best, features, succeeded) for z in larger), key=lambda m: m.cost)
        if not found.cost < best.cost:
            break
        while found.cost < best.cost:
            best = found
            smaller = (_fit(zones, best, features, succeeded) for zones in _smaller(best.zones))
            found = min(smaller, key=lambda model: model.cost, default=best)
    return best


def _larger(
    model: _Model, features: Floats, succeeded: Booleans, numeric: Booleans
) -> Iterator[_Zones]:
    """The models of one more zone, edge or term, in the features that look most promising."""
    surprise = (1 - model.random) * model.clear(features) - succeeded
    surprise -= surprise.mean()
    scores = (surprise @ features) ** 2 + (surprise @ features**2) ** 2 / 2
    tried = np.argsort(-scores, kind="stable")[:_MOST_PAIRED_FEATURES]
    pairs = np.triu((surprise * features[:, tried].T) @ features[:, tried], 1) ** 2
    additions: list[_Edge] = []
    for feature in tried[:_TRIED_FEATURES].tolist():
        additions += [((feature,),), *[((feature,), (feature, feature))] * int(numeric[feature])]
    new_edges = list(additions)
    if len(tried) > 1:
        i, j = sorted(tried[list(np.unravel_index(pairs.argmax(), pairs.shape))].tolist())
        new_edges += [((i,), (j,), (i, j))] * (i != j)
        new_edges.append(tuple((feature,) for feature in sorted(tried[:2].tolist())))
    zones, known = model.zones, model.weights
    yield from ((*zones, (edge,)) for edge in new_edges if edge not in known)
    for place, zone in enumerate(zones):
        changed = [(*zone, edge) for edge in additions if len(edge) == 1 and edge not in known]
        for number, edge in enumerate(zone):
            products = [(pair,) for pair in combinations(_used(edge), 2)]
            squares = tuple((f, f) for f in _used(edge) if numeric[f])
            for terms in (*additions, *products, squares):
                if (grown := tuple(sorted({*edge, *terms}))) not in known:
                    changed.append((*zone[:number], grown, *zone[number + 1 :]))
        yield from ((*zones[:place], other, *zones[place + 1 :]) for other in changed)


def _smaller(zones: _Zones) -> Iterator[_Zones]:
    """The models without one feature of one edge."""
    known = {edge for zone in zones for edge in zone}
    for place, zone in enumerate(zones):
        for number, edge in enumerate(zone):
            for feature in _used(edge):
                rest = tuple(term for term in edge if feature not in term)
                if rest not in known:
                    other = tuple(filter(None, (*zone[:number], rest, *zone[number + 1 :])))
                    yield tuple(filter(None, (*zones[:place], other, *zones[place + 1 :])))


def _fit(zones: _Zones, earlier: _Model | None, features: Floats, succeeded: Booleans) -> _Model:
    """The posterior mode, whose `cost` includes the price of the model's size."""
    edges = [edge for zone in zones for edge in zone]
    terms = {edge: _terms(features, edge) for edge in edges}
    ends = np.cumsum([1, *(1 + len(edge) for edge in edges)])
    places = {edge: slice(a, b) for edge, a, b in zip(edges, ends, ends[1:], strict=False)}

    def cost(position: Floats) -> tuple[float, Floats]:
        random = special.expit(position[0])
        crossed = {edge: special.expit(terms[edge] @ position[places[edge]]) for edge in edges}
        inside = [np.prod([crossed[e] for e in zone], axis=0) * (1 - _TINY) for zone in zones]
        chance = np.full(len(features), 1 - random)
        for depth in inside:
            chance *= 1 - depth
        # The derivative of the log-likelihood by the logarithm of the chance of success.
        pull = np.where(succeeded, 1.0, -chance / (1 - chance + _TINY))
        gradient = position / _STEEPEST**2
        gradient[0] += random * pull.sum()
        for zone, depth in zip(zones, inside, strict=True):
            for edge in zone:
                by_run = pull * depth * (1 - crossed[edge]) / (1 - depth)
                gradient[places[edge]] += by_run @ terms[edge]
        likelihood = np.log(np.where(succeeded, chance, 1 - chance + _TINY) + 1e-300).sum()
        return position @ position / (2 * _STEEPEST**2) - likelihood, gradient

    start = np.zeros(ends[-1])
    start[0] = special.logit(np.clip((1 - succeeded.mean()) / 4, 1e-3, 0.5))
    known = earlier.weights if earlier else {}
    for zone in zones:
        for edge in zone:
            start[places[edge]] = _start(edge, known, len(zone) > 1, terms[edge], succeeded)
    bounds = [(-20, 10), *[(None, None)] * (len(start) - 1)]
    found = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 150}
    )
    choices = np.log(2 * features.shape[1])
    price = sum(
        _EDGE_COST + choices * len(_used(edge)) + _TERM_COST * (len(edge) - 1) for edge in edges
    )
    weights = {edge: found.x[places[edge]] for edge in edges}
    return _Model(zones, weights, float(special.expit(found.x[0])), found.fun + price)


def _start(
    edge: _Edge, known: dict[_Edge, Floats], shares_zone: bool, terms: Floats, succeeded: Booleans
) -> Floats:
    """A known edge, softened so that it can still move; or else the failures' own trend."""
    akin = [other for other in known if {*other} <= {*edge} or {*edge} <= {*other}]
    if akin:
        other = edge if edge in known else max(akin, key=len)
        weights = dict(zip(((), *other), known[other], strict=True))
        start = np.array([weights.get(term, 0.0) for term in ((), *edge)])
        return start / max(1.0, np.linalg.norm(known[other][1:]) / 8)
    # A zone's further edge begins by cutting nothing off, and a new zone by holding nothing.
    slopes = np.linalg.lstsq(terms, ~succeeded * 1.0)[0]
    slopes *= 2 / (np.linalg.norm(slopes[1:]) + _TINY)
    slopes[0] = 2.0 if shares_zone else -3.0
    return slopes


def _clustered(
    features: Floats, surprise: Floats, columns: Integers, model: _Model
) -> tuple[int, ...]:
    """The columns along which neighbours share their `surprise`; all, if only together they do."""
    surprise = surprise - surprise.mean()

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
    drivers = sorted({f for edge in model.weights for f in _used(edge)})
    rows = np.arange(len(features))
    for chosen in filter(None, (drivers, list(range(len(columns))))):
        two = spatial.KDTree(features[:, chosen]).query(features[:, chosen], 2)[1]
        if is_shared(rows, np.where(two[:, 0] == rows, two[:, 1], two[:, 0])):
            return tuple(np.unique(columns[chosen]).tolist())
    return ()
