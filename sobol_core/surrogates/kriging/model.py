"""A Gaussian process conditioned on runs, at given hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.kriging.basis import (
    CACHED_NUMBERS,
    Hyperparameters,
    KernelBasis,
    row_blocks,
)
from sobol_core.surrogates.kriging.system import SMALLEST_NUGGET, System

# A partial variance is a quadratic form in the weights. While their squares sum to less than
# this many output variances, rounding moves an index by under 1e-5 (see `wide`).
LARGEST_SQUARED_WEIGHTS = 1e17
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Each run's value less its prediction from the others, and that difference's variance."""

    values: Floats
    residuals: Floats
    variances: Floats

    @property
    def standardised(self) -> Floats:
        return self.residuals / np.sqrt(np.maximum(self.variances, _TINY))

    @property
    def spread(self) -> float:
        """Near 1 if the kriging knows its own errors."""
        return float(np.sqrt(np.mean(self.standardised**2)))

    @property
    def q2(self) -> Floats:
        return 1 - (self.residuals**2).mean(axis=0) / np.maximum(self.values.var(axis=0), _TINY)


class Kriging:
    """Universal kriging of `values`, (n,) or (n, m), at `points` of about unit range.

    The mean at x is r(x)' alpha + f(x)' beta, for the kernels r and the trend's monomials f, with
    the `weights` [alpha; beta] of `System` (Le Gratiet et al., section 3.1). Results follow the
    shape of `values`. The process variance is estimated unless it is given.
    """

    def __init__(
        self, points: Floats, values: Floats, hyper: Hyperparameters, variance: Floats | None = None
    ) -> None:
        self.points, self.values = np.asarray(points, float), np.asarray(values, float)
        self.system = self._system(hyper, KernelBasis(self.points, hyper).trend(self.points))
        self.hyper = replace(hyper, nugget=self.system.nugget)
        self.basis = KernelBasis(self.points, self.hyper)
        self.weights, squares = self._solve(self.values)
        estimated = squares / self.system.degrees_of_freedom(restricted=True)
        self.variance = estimated if variance is None else np.asarray(variance, float)

    @property
    def log_likelihood(self) -> float:
        """The restricted one, up to a constant: it compares models of one trend on one data set."""
        freedom = self.system.degrees_of_freedom(restricted=True)
        each = freedom * np.log(np.maximum(self.variance, _TINY))
        return float(-np.sum(each + self.system.log_determinant(restricted=True)) / 2)

    def predict(self, points: Floats) -> Floats:
        return self.basis.combine(points, self.weights)

    def predict_with_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean, and the variance of the noise-free value."""
        means, shares = [], []
        for rows in row_blocks(len(points), len(self.basis), 32 * CACHED_NUMBERS):
            functions = self.basis(points[rows])
            means.append(functions @ self.weights)
            shares.append(self.system.remaining_variance(functions))
        return np.concatenate(means), np.multiply.outer(np.concatenate(shares), self.variance)

    def predict_with_gradients(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean (k,), the variance (k,) and their gradients (k, d), for one output."""
        functions, slopes = self.basis.with_gradients(points)
        variance = self.variance * self.system.remaining_variance(functions)
        share_slopes = -2 * np.einsum("nk,knd->kd", self.system.dual(functions), slopes)
        mean = functions @ self.weights
        return mean, variance, self.weights @ slopes, self.variance * share_slopes

    def conditioned(self, points: Floats, values: Floats) -> "Kriging":
        """The same process, its variance included, given further runs."""
        points, values = np.vstack([self.points, points]), np.concatenate([self.values, values])
        return Kriging(points, values, self.hyper, self.variance)

    def steadied(self) -> "Kriging":
        """This model, with the nugget raised as far as its partial variances need."""
        model, limit = self, LARGEST_SQUARED_WEIGHTS * self.values.var(axis=0).sum()
        while (model.weights[: len(self.points)] ** 2).sum() > limit + _TINY:
            nugget = max(10 * model.hyper.nugget, SMALLEST_NUGGET)
            hyper = replace(self.hyper, nugget=nugget)
            model = type(self)(self.points, self.values, hyper)
        return model

    def weights_for(self, values: Floats) -> Floats:
        """The weights of the predictors of other outputs at the same points."""
        return self._solve(values)[0]

    def leave_one_out(self) -> LeaveOneOut:
        """Residual i is alpha_i / Q_ii, with Q the bordered matrix's inverse (Dubrule 1983)."""
        runs = len(self.points)
        shares = 1 / np.maximum(self.system.inverse.diagonal()[:runs], SMALLEST_NUGGET)
        residuals = (self.weights[:runs].T * shares).T
        return LeaveOneOut(self.values, residuals, np.multiply.outer(shares, self.variance))

    def _system(self, hyper: Hyperparameters, trend: Floats) -> System:
        return System(hyper.correlation(self.points, self.points), hyper.nugget, trend)

    def _solve(self, values: Floats) -> tuple[Floats, Floats]:
        # Centred first, so that a large mean costs no digits.
        centre = np.median(values, axis=0)
        weights, squares = self.system.solve(values - centre)
        weights[len(self.points)] += centre
        return weights, squares
