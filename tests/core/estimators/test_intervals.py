from functools import partial

import numpy as np
import pytest
from scipy import stats

from sobol_core.estimators import intervals
from sobol_core.estimators.moments import (
    powers,
    product_moments,
    read_products,
    read_replicas,
    replica_moments,
)

COMMON, *OWN = np.random.default_rng(0).normal(size=(3, 4000))
B, C = COMMON + OWN[0], COMMON + OWN[1]
ROWS = replica_moments(powers(B[:, None, None]), powers(C[:, None, None]), np.zeros(1))


@pytest.mark.parametrize("estimator", ["janon", "monod"])
def test_the_asymptotic_interval_is_that_of_janons_theorem(estimator):
    read = partial(read_replicas, estimator=estimator)
    index, b, c = read(ROWS.sum(axis=0)).value.item(), B - B.mean(), C - C.mean()
    squares = b**2 if estimator == "janon" else (b**2 + c**2) / 2
    expected = 1.96 * np.std(b * c - index * squares) / squares.mean() / np.sqrt(len(b))
    under, over = intervals.asymptotic(read, ROWS.sum(axis=0), np.split(ROWS, 4), 0.95)
    assert (under.item(), over.item()) == pytest.approx((expected, expected), rel=0.005)


def test_the_bootstrap_agrees_with_scipys():
    read, rng = partial(read_replicas, estimator="monod"), np.random.default_rng(1)
    under, over = intervals.bootstrap(read, ROWS.sum(axis=0), np.split(ROWS, 4), 0.9, rng)
    low, high = stats.bootstrap(
        (B, C),
        lambda b, c, axis: stats.pearsonr(b, c, axis=axis).statistic,
        paired=True,
        n_resamples=500,
        confidence_level=0.9,
        method="percentile",
        rng=rng,
    ).confidence_interval
    assert (under + over).item() == pytest.approx(high - low, rel=0.15)


def test_the_jackknife_of_a_mean_is_students_interval_with_fewer_degrees_of_freedom():
    terms = B[:, None, None]
    units = product_moments(terms, np.ones_like(terms)).reshape(10, 400, -1, 1).sum(axis=1)
    under, _ = intervals.jackknife(read_products, units.sum(axis=0), [units], 0.95)
    error = stats.sem(B.reshape(10, 400).mean(axis=1))
    assert under.item() == pytest.approx(stats.t.ppf(0.975, 9 / 1.5) * error, rel=0.002)
