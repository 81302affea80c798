"""A synthetic region of 100 zones and 12 sectors, in equilibrium under known parameters.

Equation numbers are those of Gilquin (2016), appendix 6.A. Sectors are numbered as there:
1 is exogenous, 2 commerce, 3 other industry, 4 to 9 households and 10 to 12 floorspace.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

ZONES, SECTORS = 100, 12


class Truth(NamedTuple):
    """`attractors` are the sectors that draw this one to a zone, with their weights b."""

    beta: float
    marginal_utility: float
    attractors: dict[int, float]


# The transportable sectors, and what a calibration should recover.
TRUTH = {
    2: Truth(4.0, 0.08, {5: 0.70}),
    4: Truth(6.5, 0.06, {10: 0.15, 11: 0.80}),
    5: Truth(4.5, 0.09, {10: 0.85, 11: 0.10}),
    6: Truth(6.0, 0.07, {10: 0.75, 12: 0.15}),
    7: Truth(5.5, 0.05, {11: 0.70, 12: 0.20}),
    8: Truth(7.0, 0.06, {10: 0.80}),
    9: Truth(5.0, 0.08, {12: 0.75}),
}
# In a sector's attractor, its own stock and its attractors' count in full, all others this little.
BACKGROUND = 0.01
# Money for each unit of transport disutility.
FARE = 0.5


@dataclass(frozen=True)
class Region:
    """Arrays over sectors have a row 0 that is not used, so that row n is sector n."""

    transport: np.ndarray  # t[i, j]
    stocks: np.ndarray  # the previous period's production, [sector, zone]
    technical: np.ndarray  # a[m, n]: units of n that a unit of m consumes
    value_added: np.ndarray
    demands: np.ndarray
    productions: np.ndarray  # Y0, the base year's observations
    costs: np.ndarray  # of consuming a unit, [sector, zone]


def attractiveness(stocks, sector, weights):
    """(6.15), with `weights` b for sectors 0 to 12."""
    relevance = np.full(SECTORS + 1, BACKGROUND)
    relevance[[sector, *TRUTH[sector].attractors]] = 1
    return (weights * relevance) @ stocks


def location_probabilities(attraction, beta, phi, transport):
    """(6.13) and (6.14), with phi = lambda (p + h): rows are zones of demand."""
    odds = attraction * np.exp(-beta * (phi - phi.min() + transport))
    return odds / odds.sum(axis=1, keepdims=True)


def true_weights(sector):
    weights = np.full(SECTORS + 1, 0.3)
    weights[sector] = 1
    for attractor, weight in TRUTH[sector].attractors.items():
        weights[attractor] = weight
    return weights


@cache
def base_year():
    """Iterate demands, locations, costs and prices until they agree."""
    rng = np.random.default_rng(2016)
    places = rng.random((ZONES, 2))
    transport = 1.0 * np.linalg.norm(places[:, None] - places, axis=2)
    shape = (SECTORS + 1, ZONES)
    stocks = rng.lognormal(0, 0.8, shape)
    stocks[list(TRUTH)] = rng.lognormal(-1, 0.4, (len(TRUTH), ZONES))
    stocks[5] = rng.lognormal(0, 0.8, ZONES)
    technical = rng.uniform(0.01, 0.05, (SECTORS + 1, SECTORS + 1))
    technical[:, :2] = technical[0] = technical[10:] = 0
    technical[1:10, 10:] *= 4
    value_added = rng.lognormal(0.5, 0.25, shape)
    exports = np.zeros(shape)
    exports[1] = 1000 * stocks[1]
    outside_demand = rng.uniform(5, 15, shape)
    # What the model cannot explain: the shadow prices left by a perfect calibration.
    shadow = rng.normal(0, 0.03, shape)

    productions, prices = np.zeros(shape), value_added
    for _ in range(60):
        demands = outside_demand + technical.T @ (exports + productions)  # (6.11), (6.12); S = 1
        productions, costs = demands.copy(), prices.copy()  # Others are made where they are used.
        productions[:2] = 0
        for n, truth in TRUTH.items():
            phi = truth.marginal_utility * (prices[n] + shadow[n])
            attraction = attractiveness(stocks, n, true_weights(n))
            shares = location_probabilities(attraction, truth.beta, phi, transport)
            productions[n] = demands[n] @ shares  # (6.16) to (6.18)
            costs[n] = (shares * (prices[n] + FARE * transport)).sum(axis=1)
        prices = value_added + technical @ costs
    return Region(transport, stocks, technical, value_added, demands, productions, costs)
