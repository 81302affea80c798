"""Intervals for indices that are functions of sums over rows.

Each function returns how far the interval reaches under and over the estimate.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.estimators.moments import Reading

Reader = Callable[[Floats], Reading]
Reach = tuple[Floats, Floats]
RESAMPLES = 400
_STOPPING_PENALTY = 1.5


def jackknife(read: Reader, total: Floats, units: Iterable[Floats], confidence: float) -> Reach:
    """From the spread between independent randomisations, whose sums `units` gives in batches.

    Each is a whole quasi-random design, so the interval narrows as fast as the true error does.
    """
    whole = read(total)
    variance, freedom = _leave_one_out(read, total, units)
    # Stopping favours a spread that is low by chance, and so does a sample that rests on a few
    # rows. Both are paid for in degrees of freedom.
    freedom = 1 / (_STOPPING_PENALTY / freedom + whole.concentration)
    reach = special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance)
    return reach + whole.below, reach + whole.above


def with_unseen(reading: Reading, kurtosis: Floats, values: float, confidence: float) -> Reading:
    """Allow for variance in a part of the input space that no row has met: any input may own it.

    n draws can all miss a part of size -log(1 - confidence) / n, and the heavier the output's tails
    the more variance it may hold. `values` counts an input's distinct values, if rows repeat them.
    """
    share = -np.log1p(-confidence) * np.fmax(np.fmax(kurtosis / 3, 1) / reading.rows, 1 / values)
    index = np.clip(reading.value, 0, 1)
    return reading._replace(
        below=reading.below + share * index, above=reading.above + share * (1 - index)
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
    """Percentiles over resampled rows (Gilquin 2016, 6.B).

    Each row is drawn a Poisson number of times, so the rows pass once, in batches.
    """
    resampled = np.zeros((RESAMPLES, total.size))
    # Poisson quantiles at 2^16 levels: looking them up is many times faster than drawing them.
    counts = np.searchsorted(special.pdtr(np.arange(9), 1), (np.arange(2**16) + 0.5) / 2**16)
    counts = counts.astype(float)
    for batch in rows:
        draws = rng.integers(2**16, size=(RESAMPLES, len(batch)), dtype=np.uint16)
        resampled += counts.take(draws) @ batch.reshape(len(batch), -1)
    batches = np.array_split(resampled.reshape(RESAMPLES, *total.shape), 16)
    values = np.concatenate([read(batch).value for batch in batches])
    low, high = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    estimate = read(total).value
    return np.maximum(estimate - low, 0), np.maximum(high - estimate, 0)


def _leave_one_out(read: Reader, total: Floats, parts: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The jackknife's variance over parts of unequal size, and its degrees of freedom."""
    whole = read(total)
    variance, squared_shares = np.zeros_like(whole.value), np.zeros_like(whole.value)
    for batch in parts:
        rest = read(total - batch)
        kept = rest.rows / whole.rows
        variance += (kept * (rest.value - whole.value) ** 2).sum(axis=0)
        squared_shares += ((1 - kept) ** 2).sum(axis=0)
    return variance, 1 / squared_shares - 1
