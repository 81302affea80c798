"""How far the kriging under a near-optimal set can be trusted at the set's ends.

A search's runs crowd around the best one, where each is easy to predict from the others, while the
ends may be far from any run. So the held-out runs near the cut-off say by what factor the kriging
misjudges its own error, and that factor scales the error that it states at the ends.
"""

from dataclasses import replace

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.search.fitting import refitted_with_noise
from sobol_core.calibration.search.posterior import (
    LossPosterior,
    ResidualPosterior,
    WarpedPosterior,
)
from sobol_core.surrogates.kriging.model import Kriging

# Fewer held-out runs than this give too rough a factor.
_FEWEST_HELD_OUT = 5
# So few runs can all be predicted well by luck, so the stated error is at most halved.
_LEAST_FACTOR = 0.5
# Noise must raise the log likelihood by this much: far beyond chance, for one more parameter.
_CLEAR_NOISE = 10.0
# Under this share of the margin, a lucky run hardly moves the cut-off.
_HARMLESS_NOISE = 0.25
# Keeps the best run, which has no rise and may have no variance, out of log(0) and 0 / 0.
_TINY = 1e-300


def with_hidden_noise(
    posterior: LossPosterior, best: float, level: float
) -> WarpedPosterior | None:
    """The posterior with a fitted noise, if the runs clearly have one that matters at this margin.

    A kriging that passes through noisy runs digs a pit around the luckiest, and is sure of it.
    """
    if not isinstance(posterior, WarpedPosterior):
        return None
    smooth, harmless = refitted_with_noise(posterior), (_HARMLESS_NOISE * (level - best)) ** 2
    is_clear = smooth.model.log_likelihood > posterior.model.log_likelihood + _CLEAR_NOISE
    # A fit without noise can still find it, by a variance so large that its nugget stands in.
    return smooth if smooth.noise > harmless and (is_clear or posterior.noise > harmless) else None


def prediction_errors(
    posterior: LossPosterior, points: Floats, best: float, level: float
) -> Floats:
    """The standard error (k,) of the mean at `points` (k, d). All is in the posterior's scale."""
    model = Kriging(posterior.model.points, posterior.model.values, posterior.model.hyper)
    held_out = model.leave_one_out()
    values, squares, variances = held_out.values, held_out.residuals**2, held_out.variances
    if isinstance(posterior, ResidualPosterior):
        values = np.sqrt((values**2).sum(axis=1) + posterior.rest)
        squares, variances = squares.sum(axis=1), variances.sum(axis=1)
    rises = np.maximum(values - best, _TINY)
    from_cut_off = np.abs(np.log(rises) - np.log(max(level - best, _TINY)))
    size = points.shape[1]
    # Runs at other values of the fixed inputs or constants come last.
    order = np.lexsort((from_cut_off, model.points[:, size:].any(axis=1)))
    near = order[: max(_FEWEST_HELD_OUT, size + 2)]
    factor = max(np.sqrt(np.mean(squares[near] / (variances[near] + _TINY))), _LEAST_FACTOR)
    stated = replace(posterior, model=model).predict(points)
    # Errors in the residuals also add to their length, whatever their sign.
    bias = np.maximum(stated.mean - posterior.predict(points).mean, 0)
    return factor * (np.sqrt(stated.variance) + bias)
