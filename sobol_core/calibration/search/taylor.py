"""The residuals near one run, as a Taylor series whose coefficients are normal a priori.

At the step s from that run, with u = s / length, each residual changes by a process of covariance

    k(u, v) = A u.v + (u.v)^2 + (u.v)^3.

The terms that are left out count as noise of variance |u|^8. So near runs are interpolated and far
ones regressed; d + 1 runs give the linear model of Gauss-Newton, and each further one teaches
curvature, as in the least Frobenius norm models of Powell (2004).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from sobol_core.arrays import Floats

# A: slopes are left nearly free, so that the first runs go to learning them.
_SLOPE_VARIANCE = 10.0
# Distances in the unit cube over which the series may hold. The likeliest is taken.
_LENGTHS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# The same for a solver's rounding, given as the step that changes the residuals as much.
_ROUNDINGS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# Rounding must be this much likelier, in logarithms, than none: kinks and bends resemble it.
_ROUNDING_EVIDENCE = 3.0
# The share of its variance that each run gets as noise, which keeps the factorisation stable.
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class TaylorPrior:
    """All that does not depend on the residuals' values, for runs at `steps` (n, d).

    Run i is off by as much as a step of `blurs[i]` would change it, and every run by `rounding`.
    """

    steps: Floats
    blurs: Floats
    length: float
    rounding: float = 0.0

    @classmethod
    def without_runs(cls, dimension: int) -> Self:
        return cls(np.empty((0, dimension)), np.empty(0), 1.0)

    @property
    def shortest_probe(self) -> float:
        """In a shorter difference, rounding would cost more than curvature does."""
        rounding = max(self.rounding, _JITTER * self.length)
        return float(np.sqrt(_SLOPE_VARIANCE * rounding * self.length))

    @cached_property
    def factor(self) -> Floats:
        """The lower Cholesky factor of the changes' covariance."""
        products = self.steps @ self.steps.T / self.length**2
        # The rounding of the central run is part of every change.
        rounding = _SLOPE_VARIANCE * (self.rounding / self.length) ** 2
        covariance = _kernel(products) + rounding
        noise = products.diagonal() ** 4 + _SLOPE_VARIANCE * (self.blurs / self.length) ** 2
        covariance += np.diag(noise + rounding + _JITTER * covariance.diagonal())
        return linalg.cholesky(covariance, lower=True, check_finite=False)

    def whitened(self, values: Floats) -> Floats:
        return linalg.solve_triangular(self.factor, values, lower=True, check_finite=False)

    def cost(self, changes: Floats) -> float:
        """Minus the log likelihood of `changes` (n, m), at the likeliest common variance."""
        squares = np.sum(self.whitened(changes) ** 2) + np.finfo(float).tiny
        return float(len(changes) * np.log(squares) / 2 + np.log(self.factor.diagonal()).sum())

    def slopes(self, changes: Floats) -> Floats:
        """The Jacobian (m, d) at the central run, given the `changes` (n, m)."""
        weights = linalg.cho_solve((self.factor, True), self.steps / self.length**2)
        return np.asarray(_SLOPE_VARIANCE * changes.T @ weights)

    def slope_errors(self) -> tuple[Floats, Floats]:
        """The principal errors of the slopes, the largest first, and their directions as rows.

        Each is given as the length of a one-sided difference that would be as wrong. It is infinite
        where the runs say next to nothing.
        """
        size = self.steps.shape[1]
        if not len(self.steps):
            return np.full(size, np.inf), np.eye(size)
        explained = self.whitened(self.steps / self.length)
        shares, directions = np.linalg.eigh(_SLOPE_VARIANCE * explained.T @ explained)
        with np.errstate(divide="ignore"):
            odds = np.maximum(1 - shares, 0) / np.where(shares > 1e-9, shares, 0)
        return self.length * np.sqrt(_SLOPE_VARIANCE * odds), directions.T


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """The residuals at the step s are `centre + k(s, steps) @ weights`, up to a rotation."""

    prior: TaylorPrior
    centre: Floats
    weights: Floats

    @classmethod
    def fit(cls, steps: Floats, blurs: Floats, centre: Floats, changes: Floats) -> Self:
        """From the residuals (m,) of the central run, and their `changes` (n, m) at the others."""
        if changes.shape[1] > len(changes) + 1:
            # Sums of squares do not change under a rotation into the runs' own span.
            rotated = np.asarray(np.linalg.qr(np.vstack([centre, changes]).T, mode="r")).T
            centre, changes = rotated[0], rotated[1:]
        return cls.through(steps, blurs, centre, changes)

    @classmethod
    def through(cls, steps: Floats, blurs: Floats, centre: Floats, changes: Floats) -> Self:
        """As `fit`, but never rotated, so that each value keeps its own meaning."""
        prior = likeliest_prior(steps, blurs, changes)
        return cls(prior, centre, linalg.cho_solve((prior.factor, True), changes))

    def residuals(self, step: Floats) -> Floats:
        return self.centre + _kernel(self._scaled_steps @ step) @ self.weights

    def jacobian(self, step: Floats) -> Floats:
        products = self._scaled_steps @ step
        slopes = _SLOPE_VARIANCE + products * (2 + 3 * products)
        return self.weights.T @ (slopes[:, None] * self._scaled_steps)

    @cached_property
    def _scaled_steps(self) -> Floats:
        return self.prior.steps / self.prior.length**2


def _kernel(products: Floats) -> Floats:
    return products * (_SLOPE_VARIANCE + products * (1 + products))


def likeliest_prior(steps: Floats, blurs: Floats, changes: Floats) -> TaylorPrior:
    if len(steps) <= steps.shape[1]:
        # Slopes alone explain so few runs, whatever the length.
        return TaylorPrior(steps, blurs, 1.0)
    priors = (TaylorPrior(steps, blurs, length) for length in _LENGTHS)
    smooth = min(priors, key=lambda prior: prior.cost(changes))
    # Rounding that is far under the shortest step could not show.
    shortest = np.linalg.norm(steps, axis=1).min()
    rounded = [replace(smooth, rounding=size) for size in _ROUNDINGS if size > 1e-3 * shortest]
    return min(
        [smooth, *rounded],
        key=lambda prior: prior.cost(changes) + _ROUNDING_EVIDENCE * bool(prior.rounding),
    )
