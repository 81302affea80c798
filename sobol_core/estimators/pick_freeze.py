"""Estimators of Sobol' indices from pairs of runs that share some inputs (Gilquin 2016, 2.2).

Throughout, a = f(A) and b = f(B) are independent, and c = f(A with the inputs u of B). So c shares
u with b, and all the other inputs with a. Outputs are taken about a centre near their mean.
"""

from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats


def closed_terms(a: Floats, b: Floats, c: Floats) -> Floats:
    """Terms whose mean is the closed partial variance of u (Saltelli 2002)."""
    return b * (c - a)


def total_terms(a: Floats, c: Floats) -> Floats:
    """Terms whose mean is the total partial variance of u (Jansen 1999); with b, the variance."""
    return (a - c) ** 2 / 2


def with_aggregate(variances: Floats, weights: Floats | None) -> Floats:
    """`variances` (..., m) and, given `weights` (m,), their weighted sum as one more column."""
    if weights is None:
        return variances
    return np.concatenate([variances, variances @ weights[:, None]], axis=-1)


class Pair(NamedTuple):
    """The means of two outputs, of their squares and of their product."""

    x: Floats
    y: Floats
    xx: Floats
    yy: Floats
    xy: Floats

    @property
    def mean(self) -> Floats:
        return (self.x + self.y) / 2

    @property
    def variance(self) -> Floats:
        """Of the two outputs pooled."""
        return (self.xx + self.yy) / 2 - self.mean**2

    @property
    def covariance(self) -> Floats:
        """About the pooled mean: the partial variance of the inputs that the two share."""
        return self.xy - self.mean**2


def sobol(pair: Pair) -> Floats:
    """Equation (2.7); one minus it is Homma and Saltelli's total index, (2.8)."""
    return (pair.xy - pair.x**2) / (pair.xx - pair.x**2)


def janon(pair: Pair) -> Floats:
    """Equation (2.11): the slope of a regression."""
    return (pair.xy - pair.x * pair.y) / (pair.xx - pair.x**2)


def monod(pair: Pair) -> Floats:
    """Equation (2.12), which no other regular estimator from one pair beats."""
    return pair.covariance / pair.variance


# Each gives the index of the inputs that a pair shares.
PAIR_ESTIMATORS = {"sobol": sobol, "janon": janon, "monod": monod}


def first_and_total(estimator: str, ab: Pair, ac: Pair, bc: Pair) -> tuple[Floats, Floats]:
    """The closed and the total index of u. The last three estimators divide, in this order,
    E[b (c - a)], E[(b - mean) (c - a)] and E[(b - mean) (c - mean)] by the variance."""
    if estimator in PAIR_ESTIMATORS:
        return PAIR_ESTIMATORS[estimator](bc), 1 - PAIR_ESTIMATORS[estimator](ac)
    if estimator == "glen-isaacs":
        return _without_chance_correlation(monod(bc), monod(ac), monod(ab))
    centre = ab.mean
    partial = {
        "correlation1": bc.xy - ab.xy,
        "oracle1": bc.xy - ab.xy - centre * (bc.y - ab.x),
        "oracle2": bc.xy - centre * (bc.x + bc.y) + centre**2,
    }[estimator]
    total = (ac.xx + ac.yy) / 2 - ac.xy  # The mean of `total_terms`.
    return partial / ab.variance, total / ab.variance


def _without_chance_correlation(
    shared: Floats, others: Floats, chance: Floats
) -> tuple[Floats, Floats]:
    """Glen and Isaacs (2012): the coefficients of c regressed on both b and a.

    The sample correlation of a and b is pure error, so removing it serves small indices as well as
    large ones. Both indices are exact for a factor that does nothing, and for one that does all.
    """
    first = (shared - chance * others) / np.maximum(1 - chance**2, 1e-12)
    # Held between zero and the total index, the first's noise cannot swamp a small total.
    plausible = np.clip(first, 0, (1 - others) / np.maximum(1 - chance, 1e-12))
    return first, 1 - others + chance * plausible
