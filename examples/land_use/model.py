"""The land-use module for one transportable sector, after Gilquin (2016), chapter 6.

The thesis gives no price equations. Here a unit's price is its value added plus the cost of
what it consumes, and a cost is the expected price at the place of production plus the fare:

    p[n, j] = v[n, j] + sum over m of a[n, m] c[m, j]
    c[m, i] = sum over j of Pr[m, i, j] (p[m, j] + FARE t[i, j])

The other sectors keep their base-year costs, which leaves a linear system for this one's prices.
"""

import numpy as np
from region import FARE, SECTORS, ZONES, attractiveness, base_year, location_probabilities


def simulate(x):
    region, sector = base_year(), x["sector"]
    weights = np.array([0.0] + [x[f"b{other}"] for other in range(1, SECTORS + 1)])
    attraction = attractiveness(region.stocks, sector, weights)
    phi = match_productions(region, sector, attraction, x["beta"])
    shares = location_probabilities(attraction, x["beta"], phi, region.transport)
    prices = equilibrium_prices(region, sector, shares)

    # The logit fixes phi only up to a constant. Choose it so that shadow prices average 0.
    shadow = phi / x["lambda"] - prices
    normalised = 100 * np.abs((shadow - shadow.mean()) / prices)  # (6.2)
    return {
        "variance": normalised.var(),
        "maximum": normalised.max(),
        "phi_variance": phi.var(),
        "phi_price_covariance": np.cov(phi, prices, bias=True)[0, 1],
    }


def update_lambda(inputs, outputs):
    """The lambda that minimises the variance of the raw shadow prices (section 6.4.2)."""
    return {"lambda": outputs["phi_variance"] / outputs["phi_price_covariance"]}


def match_productions(region, sector, attraction, beta):
    """Solve (6.10) for phi = lambda (p + h). Proportional fitting brings its misfit to zero."""
    demand, observed = region.demands[sector], region.productions[sector]
    odds = attraction * np.exp(-beta * region.transport)
    factors = np.ones(ZONES)
    for _ in range(1000):
        produced = factors * ((demand / (odds @ factors)) @ odds)
        if np.abs(produced / observed - 1).max() < 1e-10:
            return -np.log(factors) / beta
        factors *= observed / produced
    raise RuntimeError("the productions did not converge to those of the base year")


def equilibrium_prices(region, sector, shares):
    own = region.technical[sector, sector]
    bought = region.technical[sector] @ region.costs - own * region.costs[sector]
    fares = FARE * (shares * region.transport).sum(axis=1)
    known = region.value_added[sector] + bought + own * fares
    return np.linalg.solve(np.eye(ZONES) - own * shares, known)
