"""Kriging of large designs with compact kernels (Svenson et al., section 5).

The supports' radii may sum to at most a quantile of the runs' L1 distances. No larger share of the
correlations can then be other than zero, and only those are ever computed.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, sparse, special
from scipy.linalg import lapack
from scipy.spatial import KDTree

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError
from sobol_core.surrogates.kriging.basis import Hyperparameters, KernelBasis, distance, row_blocks
from sobol_core.surrogates.kriging.fitting import MAX_POINTS, STARTING_NUGGET, posterior_of
from sobol_core.surrogates.kriging.likelihood import KernelPosterior
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.system import SMALLEST_NUGGET, System

# Below this a dense factorisation is the faster one.
FEWEST_SPARSE_RUNS = 1000
# Each pair takes three numbers, so these take half a gigabyte.
_MOST_PAIRS = 20_000_000
# These have two million distances, enough for any quantile.
_QUANTILE_RUNS = 2000
# The composite likelihood costs less than a dense one of `MAX_POINTS` runs.
_NEIGHBOURHOODS = 8
_NEIGHBOURS = 200
# Keeps the supports above 0 where many runs coincide.
_SHORTEST_SUPPORT = 1e-3


class SparseSystem(System):
    """`pairs` holds the correlations above the diagonal, of runs in the given `order`.

    Sorted along the input with the shortest support, the matrix is banded, and Cholesky's factor
    stays inside the band. SuperLU's minimum-degree order fills in as much, and is slower.
    """

    def __init__(
        self, pairs: sparse.coo_array, order: Integers, nugget: float, regressors: Floats
    ) -> None:
        self._pairs, self._order, self._regressors = pairs, order, regressors
        offsets = pairs.col - pairs.row
        while True:
            band = np.zeros((offsets.max(initial=0) + 1, len(order)), order="F")
            band[0], band[offsets, pairs.row] = 1 + nugget, pairs.data
            self.factor, failed_at = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            if not failed_at:
                break
            nugget = max(10 * nugget, SMALLEST_NUGGET)
        self.nugget = nugget
        self._regress_on(regressors)

    def whiten(self, values: Floats) -> Floats:
        return self._substitute(values[self._order], "N")

    def _unwhiten(self, values: Floats) -> Floats:
        return self._substitute(values, "T")[np.argsort(self._order)]

    def _substitute(self, values: Floats, transposed: str) -> Floats:
        columns = values.reshape(len(values), -1)
        return lapack.dtbtrs(self.factor, columns, "L", transposed)[0].reshape(values.shape)

    def log_determinant(self, restricted: bool) -> float:
        return float(2 * np.log(self.factor[0]).sum() + restricted * self._trend_log_determinant)

    def without(self, weights: Floats, rows: Integers) -> Floats:
        """By a new factorisation: the inverse would be dense."""
        alpha, beta = weights[: self.runs], weights[self.runs :]
        values = (1 + self.nugget) * alpha + self._regressors @ beta
        values[self._order] += self._pairs @ alpha[self._order] + self._pairs.T @ alpha[self._order]
        kept = np.delete(np.arange(self.runs), rows)
        places = np.flatnonzero(~np.isin(self._order, rows))
        pairs = self._pairs.tocsr()[places][:, places].tocoo()
        order = np.searchsorted(kept, self._order[places])
        others = SparseSystem(pairs, order, self.nugget, self._regressors[kept])
        remaining = np.zeros_like(weights)
        remaining[np.delete(np.arange(len(weights)), rows)] = others.solve(values[kept])[0]
        return remaining


class SparseKriging(Kriging):
    """For a compact kernel without amplitudes. It has no closed-form leave-one-out."""

    def _system(self, hyper: Hyperparameters, trend: Floats) -> System:
        radii = np.array(hyper.lengths, float)
        # Labels are all 1 apart, so a support that reaches further keeps none from any other.
        radii[[column for column in hyper.categorical if radii[column] > 1]] = np.inf
        scaled = self.points / radii
        order = np.argsort(min(scaled.T, key=_bandwidth), kind="stable")
        tree, points = KDTree(scaled[order]), self.points[order]
        probes = tree.data[:: math.ceil(len(points) / _NEIGHBOURS)]
        neighbours = tree.query_ball_point(probes, 1, np.inf, return_length=True).mean()
        if neighbours * len(points) / 2 > _MOST_PAIRS:
            raise InputError(
                f"over {_MOST_PAIRS:,} pairs of runs are correlated; lower it, or max_runs.",
                "density",
            )
        first, second = tree.query_pairs(1, np.inf, output_type="ndarray").T
        correlations = np.ones(len(first))
        for column, along in enumerate(points.T):
            for block in row_blocks(len(first), 1):
                one, other = along[first[block]], along[second[block]]
                correlations[block] *= hyper.factor(column, one, other)
        pairs = sparse.coo_array((correlations, (first, second)), shape=(len(points),) * 2)
        pairs.eliminate_zeros()
        return SparseSystem(pairs, order, hyper.nugget, trend)


def fit_sparse(
    points: Floats,
    values: Floats,
    chosen: Hyperparameters,
    density: float,
    *,
    noise: bool = False,
    restricted: bool = True,
    dense: bool = False,
) -> Kriging:
    """Kriging in which at most about `density` of the correlations are not zero.

    `dense` keeps the dense factorisation at any size, for what needs the inverse.
    """
    if len(points) <= MAX_POINTS:
        posteriors = [posterior_of(points, values, chosen, noise=noise, restricted=restricted)]
    else:
        posteriors = _local_posteriors(points, values, chosen, noise, restricted)
    hyper = _constrained_mode(posteriors, support_limit(points, density, chosen.categorical))
    hyper = replace(chosen, lengths=hyper.lengths, nugget=hyper.nugget)
    kind = Kriging if dense or len(points) < FEWEST_SPARSE_RUNS else SparseKriging
    return kind(points, values, hyper).steadied()


def support_limit(points: Floats, density: float, categorical: tuple[int, ...] = ()) -> float:
    """K of equation (5.1), from the first runs: all of a large design have too many pairs."""
    first, second = np.triu_indices(min(len(points), _QUANTILE_RUNS), 1)
    lengths = sum(
        distance(along[first], along[second], column in categorical)
        for column, along in enumerate(points.T)
    )
    quantile = float(np.quantile(lengths, density, method="lower")) if len(first) else 0.0
    return max(quantile, _SHORTEST_SUPPORT * points.shape[1])


def _local_posteriors(
    points: Floats, values: Floats, chosen: Hyperparameters, noise: bool, restricted: bool
) -> list[KernelPosterior]:
    """A composite likelihood of what the trend leaves, over the neighbours of a few runs.

    In a thinned design, as dense kriging uses, hardly a run would lie in another's support.
    """
    trend = KernelBasis(points, chosen).trend(points)
    residuals = values - trend @ linalg.lstsq(trend, values)[0]
    neighbourhoods = KDTree(points).query(points[:_NEIGHBOURHOODS], _NEIGHBOURS, p=1)[1]
    level = replace(chosen, trend=0)
    posteriors = [
        posterior_of(points[rows], residuals[rows], level, noise=noise, restricted=restricted)
        for rows in neighbourhoods
    ]
    # Clashing repeats in one neighbourhood give it a nugget, which all must then have.
    if len({posterior.noise for posterior in posteriors}) > 1:
        return _local_posteriors(points, values, chosen, True, restricted)
    return posteriors


def _constrained_mode(posteriors: list[KernelPosterior], limit: float) -> Hyperparameters:
    first, dimension = posteriors[0], posteriors[0].dimension
    informative = [each for each in posteriors if len(each.values) > 2 and each.values.any()]
    runs = sum(len(each.values) for each in informative)
    position, bounds = np.full(len(first.centre), math.log(STARTING_NUGGET)), first.bounds.copy()
    position[:dimension] = math.log(limit / dimension)
    bounds[:dimension] = math.log(_SHORTEST_SUPPORT / 2), math.log(limit)

    def objective(trial: Floats) -> tuple[float, Floats]:
        costs, gradients = zip(*(p.cost_and_gradient(trial) for p in informative), strict=True)
        return sum(costs) / runs, np.asarray(sum(gradients)) / runs

    def slack(trial: Floats) -> float:
        return math.log(limit) - special.logsumexp(trial[:dimension])

    if informative:
        position = optimize.minimize(
            objective,
            position,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints={"type": "ineq", "fun": slack},
            options={"maxiter": 40, "ftol": 1e-5},
        ).x
    # The optimiser keeps its constraint only to a tolerance, and the logarithms round.
    position[:dimension] += min(slack(position) - 1e-12, 0)
    return first.hyperparameters(position)


def _bandwidth(along: Floats) -> int:
    """The most runs that lie within 1 above any one."""
    ranked = np.sort(along)
    return int((np.searchsorted(ranked, ranked + 1) - np.arange(len(ranked))).max())
