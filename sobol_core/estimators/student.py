"""Student's interval for a mean."""

import numpy as np
from scipy import special

from sobol_core.arrays import Floats

# The surrogates' integrals are no more exact than this, so no interval is narrower.
NUMERICAL_ERROR = 1e-6


def student_quantile(freedom: Floats | int, confidence: float) -> Floats:
    """Standard errors in half of a two-sided interval, with at least one degree of freedom."""
    return special.stdtrit(np.maximum(freedom, 1), (1 + confidence) / 2)


def margin(deviations: Floats, confidence: float) -> Floats:
    """Half the interval (...) of the mean of n samples, from their `deviations` (n, ...).

    A sample variance is as unsteady as a chi-squared with 2 n / (kurtosis - 1) degrees of freedom,
    so there is less freedom the more a few samples dominate.
    """
    runs = len(deviations)
    squares = deviations**2
    variance = np.maximum(squares.mean(axis=0), 1e-100)
    kurtosis = (squares**2).mean(axis=0) / variance**2
    freedom = np.minimum(2 * runs / np.maximum(kurtosis - 1, 1e-9), runs - 1)
    return student_quantile(freedom, confidence) * np.sqrt(variance / max(runs - 1, 1))
