"""Finding the zones in which runs fail, by stepwise selection.

Zones, edges and terms are added one at a time, for as long as the likelihood gains more than
chance would give. Where the runs allow it, the edges come out sharp.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize, special

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.zones import TINY, Edge, ZoneModel, Zones, features_of, monomials

T = TypeVar("T", bound=tuple)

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


class _Trial(NamedTuple):
    """`cost` is minus the log posterior at its mode, plus the price of the model's size."""

    cost: float
    model: ZoneModel


def find_zones(features: Floats, succeeded: Booleans, numeric: Booleans) -> ZoneModel:
    """Forward selection, which after each step drops what has become needless."""
    best = _fit((), {}, features, succeeded)

    def best_of(choices: Iterator[Zones]) -> _Trial:
        trials = (_fit(z, best.model.weights, features, succeeded) for z in dict.fromkeys(choices))
        return min(trials, key=lambda trial: trial.cost, default=best)

    for _ in range(_MOST_STEPS if succeeded.any() and not succeeded.all() else 0):
        found = best_of(_larger(best.model, features, succeeded, numeric))
        if not found.cost < best.cost:
            break
        while found.cost < best.cost:
            best = found
            found = best_of(_smaller(best.model))
    return best.model


def _larger(
    model: ZoneModel, features: Floats, succeeded: Booleans, numeric: Booleans
) -> Iterator[Zones]:
    """The models of one more zone, edge or term, in the features that look most promising."""
    surprise = model.surprise(features, succeeded)
    scores = (surprise @ features) ** 2 + (surprise @ features**2) ** 2 / 2
    tried = np.argsort(-scores, kind="stable")[:_MOST_PAIRED_FEATURES]
    pairs = np.triu((surprise * features[:, tried].T) @ features[:, tried], 1) ** 2
    additions: list[Edge] = []
    for feature in tried[:_TRIED_FEATURES].tolist():
        additions.append(((feature,),))
        if numeric[feature]:
            additions.append(((feature,), (feature, feature)))
    new_edges = list(additions)
    if len(tried) > 1:
        i, j = sorted(tried[list(np.unravel_index(pairs.argmax(), pairs.shape))].tolist())
        if i != j:
            new_edges.append(((i,), (j,), (i, j)))
        new_edges.append(tuple((feature,) for feature in sorted(tried[:2].tolist())))
    zones, known = model.zones, model.weights
    yield from ((*zones, (edge,)) for edge in new_edges if edge not in known)
    for place, zone in enumerate(zones):
        changed = [(*zone, edge) for edge in additions if len(edge) == 1 and edge not in known]
        for number, edge in enumerate(zone):
            products = [(pair,) for pair in combinations(features_of(edge), 2)]
            squares = tuple((f, f) for f in features_of(edge) if numeric[f])
            for terms in (*additions, *products, squares):
                if (grown := tuple(sorted({*edge, *terms}))) not in known:
                    changed.append(_replaced(zone, number, grown))
        yield from (_replaced(zones, place, other) for other in changed)


def _smaller(model: ZoneModel) -> Iterator[Zones]:
    """The models without one feature of one edge."""
    for place, zone in enumerate(model.zones):
        for number, edge in enumerate(zone):
            for feature in features_of(edge):
                rest = tuple(term for term in edge if feature not in term)
                if rest not in model.weights:
                    yield _replaced(model.zones, place, _replaced(zone, number, rest))


def _replaced(items: tuple[T, ...], place: int, item: T) -> tuple[T, ...]:
    """With `item` at `place`; an empty one leaves nothing there."""
    return tuple(filter(None, (*items[:place], item, *items[place + 1 :])))


def _fit(zones: Zones, known: dict[Edge, Floats], features: Floats, succeeded: Booleans) -> _Trial:
    """The posterior mode, from the `known` weights. A position is logit(random), then weights."""
    edges = [edge for zone in zones for edge in zone]
    terms = {edge: monomials(features, edge) for edge in edges}
    ends = np.cumsum([1, *(1 + len(edge) for edge in edges)])
    places = {edge: slice(a, b) for edge, a, b in zip(edges, ends, ends[1:], strict=False)}

    def cost(position: Floats) -> tuple[float, Floats]:
        random = special.expit(position[0])
        crossed = {edge: special.expit(terms[edge] @ position[places[edge]]) for edge in edges}
        inside = [np.prod([crossed[e] for e in zone], axis=0) * (1 - TINY) for zone in zones]
        chance = np.full(len(features), 1 - random)
        for depth in inside:
            chance *= 1 - depth
        # The derivative of the log-likelihood by the logarithm of the chance of success.
        pull = np.where(succeeded, 1.0, -chance / (1 - chance + TINY))
        gradient = position / _STEEPEST**2
        gradient[0] += random * pull.sum()
        for zone, depth in zip(zones, inside, strict=True):
            for edge in zone:
                by_run = pull * depth * (1 - crossed[edge]) / (1 - depth)
                gradient[places[edge]] += by_run @ terms[edge]
        likelihood = np.log(np.where(succeeded, chance, 1 - chance + TINY) + 1e-300).sum()
        return position @ position / (2 * _STEEPEST**2) - likelihood, gradient

    start = np.zeros(ends[-1])
    start[0] = special.logit(np.clip((1 - succeeded.mean()) / 4, 1e-3, 0.5))
    for zone in zones:
        for edge in zone:
            start[places[edge]] = _start(edge, known, len(zone) > 1, terms[edge], succeeded)
    bounds = [(-20, 10), *[(None, None)] * (len(start) - 1)]
    found = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 150}
    )
    choices = np.log(2 * features.shape[1])
    price = sum(
        _EDGE_COST + choices * len(features_of(edge)) + _TERM_COST * (len(edge) - 1)
        for edge in edges
    )
    weights = {edge: found.x[places[edge]] for edge in edges}
    return _Trial(found.fun + price, ZoneModel(zones, weights, float(special.expit(found.x[0]))))


def _start(
    edge: Edge, known: dict[Edge, Floats], shares_zone: bool, terms: Floats, succeeded: Booleans
) -> Floats:
    """A known edge, softened so that it can still move; or else the failures' own trend."""
    akin = [other for other in known if {*other} <= {*edge} or {*edge} <= {*other}]
    if akin:
        other = edge if edge in known else max(akin, key=len)
        weights = dict(zip(((), *other), known[other], strict=True))
        start = np.array([weights.get(term, 0.0) for term in ((), *edge)])
        return start / max(1.0, np.linalg.norm(known[other][1:]) / 8)
    # A zone's further edge begins by cutting nothing off, and a new zone by holding nothing.
    slopes = np.linalg.lstsq(terms, (~succeeded).astype(float))[0]
    slopes *= 2 / (np.linalg.norm(slopes[1:]) + TINY)
    slopes[0] = 2.0 if shares_zone else -3.0
    return slopes
