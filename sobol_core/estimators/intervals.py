"""Intervals for indices that are functions of sums over rows.

Each function returns how far the interval reaches under and over the estimate.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.estimators.bootstrap import percentile_interval, poisson_counts
from sobol_core.estimators.moments import Readout

Reader = Callable[[Floats], Readout]
Reach = tuple[Floats, Floats]
# Ten resamples then lie beyond each end of a 95% interval.
RESAMPLES = 400
# Stopping favours a spread that is low by chance, so the degrees of freedom are divided by this.
_STOPPING_PENALTY = 1.5


def jackknife(read: Reader, total: Floats, units: Iterable[Floats], confidence: float) -> Reach:
    """From the spread between independent randomisations, whose sums `units` gives in batches.

    Each is a whole quasi-random design, so the interval narrows as fast as the true error does.
    """
    whole = read(total)
    variance, freedom = _leave_one_out(read, total, units)
    # A sample that rests on a few rows has no more freedom than they.
    freedom = 1 / (_STOPPING_PENALTY / freedom + whole.concentration)
    reach = special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance)
    return reach + whole.below, reach + whole.above


def with_unseen(readout: Readout, kurtosis: Floats, values: float, confidence: float) -> Readout:
    """Allow for variance in a part of the input space that no row has met: any input may own it.

    n draws can all miss a part of size -log(1 - confidence) / n, and the heavier the output's tails
    the more variance it may hold. `values` counts an input's distinct values, if rows repeat them.
    """
    share = -np.log1p(-confidence) * np.fmax(np.fmax(kurtosis / 3, 1) / readout.rows, 1 / values)
    index = np.clip(readout.value, 0, 1)
    return readout._replace(
        below=readout.below + share * index, above=readout.above + share * (1 - index)
    )


def asymptotic(read: Reader, total: Floats, rows: Iterable[Floats], confidence: float) -> Reach:
    """The normal interval of independent rows (Janon et al. 2014), for any estimator.

    The change from leaving out a row stands for the delta method's derivative.
    """
    variance, _ = _leave_one_out(read, total, rows)
    reach = special.ndtri((1 + confidence) / 2) * np.sqrt(variance)
    return reach, reach


def bootstrap(
    read: Reader, total: Floats, rows: Iterable[Floats], confidence: float, rng: np.random.Generator
) -> Reach:
    """Percentiles over resampled rows (Gilquin 2016, 6.B); NaN if any resample has no index."""
    resampled = np.zeros((RESAMPLES, total.size))
    for batch in rows:
        resampled += poisson_counts(rng, RESAMPLES, len(batch)) @ batch.reshape(len(batch), -1)
    batches = np.array_split(resampled.reshape(RESAMPLES, *total.shape), 16)
    values = np.concatenate([read(batch).value for batch in batches])
    low, high = percentile_interval(values, confidence, undefined=(np.nan, np.nan))
    estimate = read(total).value
    return np.maximum(estimate - low, 0), np.maximum(high - estimate, 0)


def _leave_one_out(read: Reader, total: Floats, parts: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The jackknife's variance, sum (1 - w) (S without the part - S)^2 over parts that hold shares
    w of the rows, and its degrees of freedom, 1 / sum w^2 - 1."""
    whole = read(total)
    variance, squared_shares = np.zeros_like(whole.value), np.zeros_like(whole.value)
    for batch in parts:
        rest = read(total - batch)
        kept = rest.rows / whole.rows
        variance += (kept * (rest.value - whole.value) ** 2).sum(axis=0)
        squared_shares += ((1 - kept) ** 2).sum(axis=0)
    return variance, 1 / squared_shares - 1
