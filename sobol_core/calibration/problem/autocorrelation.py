"""Errors of a series that follow an AR(1) process: those `lag` apart correlate by rho ** lag."""

import numpy as np

from sobol_core.arrays import Floats


def lags_between(places: Floats) -> Floats:
    """The k - 1 distances between k sorted places, in units of their median positive distance.

    Replicates at one place are infinitely far apart, which leaves their errors uncorrelated.
    """
    distances = np.diff(places)
    apart = distances > 0
    unit = np.median(distances[apart]) if apart.any() else 1.0
    return np.where(apart, distances / unit, np.inf)


def successive_correlation(residuals: Floats, lags: Floats) -> tuple[float, int]:
    """Of sorted residuals, not all 0, and the number of pairs that are not replicates.

    That of k pairs of independent errors has the sd 1 / sqrt(k).
    """
    scaled = residuals / np.abs(residuals).max()
    products = (scaled[1:] * scaled[:-1])[np.isfinite(lags)]
    return float(products.sum() / max(len(products), 1) / np.mean(scaled**2)), len(products)


def decorrelated(residuals: Floats, lags: Floats, rho: float | Floats) -> Floats:
    """The innovations of sorted residuals (..., k), of unit variance if the residuals have it.

    With c = rho ** lag they are (r[i] - c r[i - 1]) / sqrt(1 - c^2), and the first is r[0].
    `rho` is one number in [0, 1), or one for each row of residuals, as (..., 1).
    """
    carried = rho**lags
    later = (residuals[..., 1:] - carried * residuals[..., :-1]) / np.sqrt(1 - carried**2)
    return np.concatenate([residuals[..., :1], later], axis=-1)
