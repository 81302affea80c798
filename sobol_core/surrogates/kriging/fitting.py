"""Estimating the hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from sobol_core.arrays import Booleans, Floats
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.likelihood import KernelPosterior
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.system import SMALLEST_NUGGET

# Each evaluation of the likelihood is cubic in the runs, and more hardly move the lengths.
MAX_POINTS = 600
# A bound on time; a search usually settles well before it.
MAX_EVALUATIONS = 150
# The likelihood holds up to three numbers for each input and pair of runs: 1.2 GB in all.
_MAX_GAPS = 50_000_000
# Runs this close are repeats.
_REPEAT = 1e-6
# Near runs are noisy if their outputs differ by more than a margin and a slope, in standard
# deviations: no length scale could explain them.
_NEAR = 1e-4
_MARGIN = 1e-3
_STEEPEST = 1e3
# At the prior's centre, the likelihood is too flat in the nugget to find real noise.
STARTING_NUGGET = 1e-4
# A log likelihood means nothing to the second decimal, so a search ends on so small a gain.
_SETTLED = 0.02
# That gain is taken over this many steps, since one may stall by chance.
_PATIENCE = 3


def fit(
    points: Floats,
    values: Floats,
    *,
    kernel: str = "matern52",
    trend: int = 0,
    amplitudes: bool = False,
    noise: bool = False,
    nugget: float = SMALLEST_NUGGET,
    categorical: Sequence[int] = (),
    start: Hyperparameters | None = None,
    max_points: int = MAX_POINTS,
    max_evaluations: int = MAX_EVALUATIONS,
    steady: bool = True,
) -> Kriging:
    """Kriging at the most probable hyperparameters, for finite `values` (n,) or (n, m).

    They are estimated from the first `max_points` distinct runs, starting from `start` if that
    is any good. `nugget` is the least one; with `noise` it is estimated. `steady` gives up a
    little accuracy at the runs where partial variances would otherwise drown in rounding.
    """
    points, values = np.asarray(points, float), np.asarray(values, float)
    chosen = replace(template(points, kernel, trend, categorical, amplitudes), nugget=nugget)
    posterior = posterior_of(points, values, chosen, noise=noise, max_points=max_points)
    hyper = posterior.hyperparameters(find_mode(posterior, start, max_evaluations))
    model = Kriging(points, values, hyper)
    return model.steadied() if steady else model


def template(
    points: Floats,
    kernel: str,
    trend: int = 0,
    categorical: Sequence[int] = (),
    amplitudes: bool = False,
) -> Hyperparameters:
    """What is chosen and not estimated.

    The trend loses its cross terms, and then degrees, until each term has two distinct runs.
    """
    ones = (1.0,) * points.shape[1]
    numeric, cross_terms = len(ones) - len(categorical), True
    if trend:
        most = min(len(np.unique(points, axis=0)), MAX_POINTS) // 2
        if not (cross_terms := math.comb(numeric + trend, trend) <= most):
            trend = min(trend, max(most - 1, 0) // max(numeric, 1))
    odds, labels = ones if amplitudes else (), tuple(categorical)
    return Hyperparameters(kernel, ones, SMALLEST_NUGGET, trend, labels, odds, cross_terms)


def posterior_of(
    points: Floats,
    values: Floats,
    chosen: Hyperparameters,
    *,
    noise: bool = False,
    restricted: bool = True,
    max_points: int = MAX_POINTS,
    drift: Floats | None = None,
) -> KernelPosterior:
    """`drift` has one more regressor for each column of `values`: the cheaper level's outputs."""
    standard = standardised(values.reshape(len(points), -1))
    repeats, clash = _repeats(points, standard)
    limit = min(max_points, math.isqrt(2 * _MAX_GAPS // points.shape[1]))
    # A repeat that agrees tells nothing, yet would count as a perfect prediction.
    rows = np.flatnonzero(~repeats | clash)[:limit]
    if drift is not None:
        varies = np.ptp(values, axis=0) > 0
        drift = drift[np.ix_(rows, varies)] if varies.any() else None
    return KernelPosterior(points[rows], standard[rows], chosen, noise or clash, restricted, drift)


def find_mode(
    posterior: KernelPosterior,
    start: Hyperparameters | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
) -> Floats:
    """A local search from the best of `start` and a few guesses with equal length scales."""
    if len(posterior.values) < 3 or not posterior.values.any():
        return posterior.centre
    warm = start is not None and len(start.lengths) == posterior.dimension
    guesses = [posterior.position(start)] if start and warm else []
    for shift in (0.0,) if warm else (0.0, -1.2, 1.2):
        guess = posterior.centre.copy()
        guess[: posterior.dimension] += shift
        if posterior.noise:
            guess[-1] = math.log(STARTING_NUGGET)
        guesses.append(guess)
    return _descend(posterior, min(guesses, key=posterior.cost), max_evaluations)


def standardised(values: Floats) -> Floats:
    """The columns that vary, centred, the largest variance being 1; zeros if none varies."""
    varying = values[:, np.ptp(values, axis=0) > 0]
    if not varying.size:
        return np.zeros((len(values), 1))
    centred = varying - varying.mean(axis=0)
    centred /= np.abs(centred).max()
    return centred / centred.std(axis=0).max()


def _repeats(points: Floats, values: Floats) -> tuple[Booleans, bool]:
    """Which runs repeat an earlier one, and whether any two runs clash."""
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    near = first[KDTree(points[first]).query_pairs(_NEAR, np.inf, output_type="ndarray")]
    equal = np.column_stack([first[group.ravel()], np.arange(len(points))])
    earlier, later = np.sort(np.concatenate([near, equal]), axis=1).T
    gaps = np.abs(points[earlier] - points[later]).max(axis=1)
    differences = np.abs(values[earlier] - values[later]).max(axis=1)
    repeats = np.isin(np.arange(len(points)), later[(earlier < later) & (gaps <= _REPEAT)])
    return repeats, bool((differences > _MARGIN + _STEEPEST * gaps).any())


def _descend(posterior: KernelPosterior, position: Floats, max_evaluations: int) -> Floats:
    # With bounds, L-BFGS-B's first step is the whole gradient, which would end in a corner.
    first = posterior.cost_and_gradient(position)
    scale = max(1.0, float(np.abs(first[1]).max()))
    costs = [first[0]]

    def objective(trial: Floats) -> tuple[float, Floats]:
        known = np.array_equal(trial, position)
        cost, gradient = first if known else posterior.cost_and_gradient(trial)
        return cost / scale, gradient / scale

    def stop_when_settled(intermediate_result: optimize.OptimizeResult) -> None:
        costs.append(intermediate_result.fun * scale)
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _SETTLED:
            raise StopIteration

    return optimize.minimize(
        objective,
        position,
        jac=True,
        method="L-BFGS-B",
        bounds=posterior.bounds,
        callback=stop_when_settled,
        options={"maxfun": max_evaluations, "maxls": 8, "maxcor": 20, "gtol": 0.01 / scale},
    ).x
