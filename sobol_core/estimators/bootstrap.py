"""The bootstrap: how often resamples hold each row, and intervals from the resampled indices."""

import numpy as np
from scipy import special

from sobol_core.arrays import Floats, Integers

# Poisson(1) quantiles at 2^16 levels: looking them up is many times faster than drawing them.
_LEVELS = (np.arange(2**16) + 0.5) / 2**16
_POISSON = np.searchsorted(special.pdtr(np.arange(9), 1), _LEVELS).astype(np.float64)
# Resampled indices this close to the estimate are equal to it.
_TIE = 1e-12


def multinomial_counts(rng: np.random.Generator, resamples: int, rows: int) -> Integers:
    """(resamples, rows): each resample draws `rows` rows with replacement."""
    return rng.multinomial(rows, np.full(rows, 1 / rows), resamples)


def poisson_counts(rng: np.random.Generator, resamples: int, rows: int) -> Floats:
    """(resamples, rows), all independent, so that a long sample can pass once, in batches."""
    return _POISSON.take(rng.integers(len(_POISSON), size=(resamples, rows), dtype=np.uint16))


def percentile_interval(
    samples: Floats, confidence: float, undefined: tuple[float, float] = (0.0, 1.0)
) -> Floats:
    """The bounds (2, ...) from `samples` (resamples, ...) (Dubreuil et al. 2014, section 3.1).

    A constant resample has no index. Its NaN counts as `undefined` in the low and the high bound.
    """
    levels = (1 - confidence) / 2, (1 + confidence) / 2
    filled = (np.where(np.isnan(samples), value, samples) for value in undefined)
    return np.array([np.quantile(x, at, axis=0) for x, at in zip(filled, levels, strict=True)])


def bca_interval(samples: Floats, estimate: Floats, jackknife: Floats, confidence: float) -> Floats:
    """The percentile interval, corrected for bias and skew (Efron 1987).

    A bound of normal score z moves to the level Phi(b + (b + z) / (1 - a (b + z))). Phi(b) is the
    share of `samples` below `estimate`, and a is a sixth of the skew of `jackknife` (runs, ...).
    """
    # Ties count half: a sparse fit gives many indices of exactly 0.
    below = np.mean(samples < estimate - _TIE, 0) + np.mean(abs(samples - estimate) <= _TIE, 0) / 2
    bias = special.ndtri(np.clip(below, 0.5 / len(samples), 1 - 0.5 / len(samples)))
    jackknife = np.where(np.isnan(jackknife), estimate, jackknife)
    influence = jackknife.mean(axis=0) - jackknife
    acceleration = np.sum(influence**3, 0) / (6 * np.sum(influence**2, 0) ** 1.5 + 1e-36)
    scores = np.add.outer(np.array([-1, 1]) * special.ndtri((1 + confidence) / 2), bias)
    levels = special.ndtr(bias + scores / np.maximum(1 - acceleration * scores, 1e-9))
    return _quantiles(samples, levels)


def _quantiles(samples: Floats, levels: Floats) -> Floats:
    """Each index at its own `levels` (2, ...), which NumPy cannot do. NaN counts as 0, then 1."""
    bounds = []
    for unknown, level in enumerate(levels):
        ordered = np.sort(np.nan_to_num(samples, nan=unknown), axis=0)
        place = level * (len(samples) - 1)
        under, over = (
            np.take_along_axis(ordered, rounded(place).astype(int)[None], axis=0)[0]
            for rounded in (np.floor, np.ceil)
        )
        bounds.append(under + place % 1 * (over - under))
    return np.array(bounds)
