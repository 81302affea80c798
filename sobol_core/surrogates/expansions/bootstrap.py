"""Percentile and BCa intervals from resampled indices (Dubreuil et al. 2014, section 3.1)."""

import numpy as np
from scipy import special

from sobol_core.arrays import Floats


def percentile_interval(samples: Floats, confidence: float) -> Floats:
    """The bounds (2, ...) from `samples` (B, ...)."""
    tail = (1 - confidence) / 2
    return _quantiles(samples, np.multiply.outer([tail, 1 - tail], np.ones(samples.shape[1:])))


def bca_interval(samples: Floats, estimate: Floats, jackknife: Floats, confidence: float) -> Floats:
    """The percentile interval, corrected for bias and for the skew that `jackknife` shows."""
    # Ties count half: a sparse fit gives many indices of exactly 0.
    below = (
        np.mean(samples < estimate - 1e-12, 0) + np.mean(abs(samples - estimate) <= 1e-12, 0) / 2
    )
    bias = special.ndtri(np.clip(below, 0.5 / len(samples), 1 - 0.5 / len(samples)))
    jackknife = np.where(np.isnan(jackknife), estimate, jackknife)
    influence = jackknife.mean(axis=0) - jackknife
    acceleration = np.sum(influence**3, 0) / (6 * np.sum(influence**2, 0) ** 1.5 + 1e-36)
    scores = np.add.outer(np.array([-1, 1]) * special.ndtri((1 + confidence) / 2), bias)
    levels = special.ndtr(bias + scores / np.maximum(1 - acceleration * scores, 1e-9))
    return _quantiles(samples, levels)


def _quantiles(samples: Floats, levels: Floats) -> Floats:
    """A constant fit has no index, which is NaN here and counts against both bounds."""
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
