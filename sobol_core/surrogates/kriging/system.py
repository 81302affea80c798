"""The linear algebra of universal kriging, for a dense correlation matrix."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from sobol_core.arrays import Floats, Integers

# Keeps the condition number of n runs under 1e10 n, so that doubles can factorise the matrix.
SMALLEST_NUGGET = 1e-10
# Where a nugget of 0 fails, the next try is just above the diagonal's rounding.
_FIRST_RAISE = 1e-14
# Regressors that are collinear on the design, as x and x^3 of a two-valued input, count once.
_COLLINEAR = 1e-9


class System:
    """The equations [[K, F], [F', 0]] [alpha; beta] = [y; 0], where K = R + nugget I.

    Only the lower triangle of `correlation` is read. Where K cannot be factorised the nugget is
    raised until it can, and `nugget` says to what.
    """

    def __init__(self, correlation: Floats, nugget: float, regressors: Floats) -> None:
        self.factor, self.nugget = _factorise(correlation, nugget)
        self._regress_on(regressors)

    def _regress_on(self, regressors: Floats) -> None:
        self.runs = len(regressors)
        whitened = self.whiten(regressors)
        norms = np.maximum(np.linalg.norm(whitened, axis=0), np.finfo(float).tiny)
        left, singular, right = np.linalg.svd(whitened / norms, full_matrices=False)
        kept = singular > _COLLINEAR * singular[0]
        self.rank = int(kept.sum())
        # An orthonormal frame of the whitened regressors, and the map from it to beta.
        self._frame = left[:, kept]
        self._to_beta = right[kept].T / singular[kept] / norms[:, None]
        self._trend_log_determinant = 2 * (np.log(singular[kept]).sum() + np.log(norms).sum())

    def whiten(self, values: Floats) -> Floats:
        return linalg.solve_triangular(self.factor, values, lower=True, check_finite=False)

    def _unwhiten(self, values: Floats) -> Floats:
        return linalg.solve_triangular(self.factor, values, lower=True, trans=1, check_finite=False)

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """The weights [alpha; beta] for each column of `values`, and its sum of squares."""
        along, residuals = self._split(values)
        weights = np.concatenate([self._unwhiten(residuals), self._to_beta @ along])
        return weights, (residuals**2).sum(axis=0)

    def regress(self, values: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """Each column's coefficient on that of `drift` beside the trend, and its variance over
        the process variance. Both are 0 where the trend already holds the drift.
        """
        residuals, (along, free) = self._split(values)[1], self._split(drift)
        squares = (free**2).sum(axis=0)
        usable = squares > _COLLINEAR**2 * (along**2).sum(axis=0)
        spread = np.divide(1, squares, out=np.zeros_like(squares), where=usable)
        return spread * (free * residuals).sum(axis=0), spread

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        """Whitened values, as coordinates in the regressors' frame and what that leaves."""
        whitened = self.whiten(values)
        along = self._frame.T @ whitened
        return along, whitened - self._frame @ along

    def degrees_of_freedom(self, restricted: bool) -> int:
        return max(self.runs - self.rank * restricted, 1)

    def log_determinant(self, restricted: bool) -> float:
        """log |K|, and for the restricted likelihood log |F' K^-1 F| as well."""
        own = 2 * np.log(self.factor.diagonal()).sum()
        return float(own + restricted * self._trend_log_determinant)

    def lower_precision(self, restricted: bool) -> Floats:
        """K^-1, less the trend's part if `restricted`. Only the lower triangle is meaningful."""
        inverse, _ = lapack.dpotri(self.factor, lower=True)
        if not restricted:
            return inverse
        spread = self._unwhiten(self._frame)
        return linalg.blas.dsyrk(-1.0, spread, 1.0, inverse, lower=True, overwrite_c=True)

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of the whole bordered matrix, (N, N)."""
        lower = np.tril(self.lower_precision(restricted=True))
        border = self._to_beta @ self._unwhiten(self._frame).T
        corner = -self._to_beta @ self._to_beta.T
        return np.block([[lower + np.tril(lower, -1).T, border.T], [border, corner]])

    def without(self, weights: Floats, rows: Integers) -> Floats:
        """The weights (N, q) as they would be without these runs.

        Leaving runs out is the same as replacing their values by what the others predict.
        """
        block = self.inverse[np.ix_(rows, rows)]
        try:
            residuals = np.linalg.solve(block, weights[rows])
        except np.linalg.LinAlgError:
            # The other runs leave part of the trend undetermined.
            residuals = np.linalg.lstsq(block, weights[rows])[0]
        remaining = weights - self.inverse[:, rows] @ residuals
        remaining[rows] = 0
        return remaining

    def explained(self, functions: Floats) -> tuple[Floats, Floats]:
        """For basis functions (k, N) at k points, matrices A and B such that the posterior
        correlation between the points is the prior one - A' A + B' B.
        """
        whitened = self.whiten(functions[:, : self.runs].T)
        return whitened, self._to_beta.T @ functions[:, self.runs :].T - self._frame.T @ whitened

    def explained_weights(self) -> tuple[Floats, Floats]:
        """The rows of `explained`'s A and B as weighted sums of the basis: (N, n), (N, rank)."""
        taken = np.zeros((self.runs + len(self._to_beta), self.runs))
        taken[: self.runs] = self._unwhiten(np.eye(self.runs))
        return taken, np.concatenate([-self._unwhiten(self._frame), self._to_beta])

    def remaining_variance(self, functions: Floats) -> Floats:
        """The share of the process variance that is left at each of k points."""
        taken, added = self.explained(functions)
        return np.maximum(1 - (taken**2).sum(axis=0) + (added**2).sum(axis=0), 0)

    def dual(self, functions: Floats) -> Floats:
        """`inverse @ functions.T`, by triangular solves, which lose half as many digits."""
        taken, added = self.explained(functions)
        return np.concatenate([self._unwhiten(taken + self._frame @ added), -self._to_beta @ added])


def _factorise(correlation: Floats, nugget: float) -> tuple[Floats, float]:
    while nugget < 1e6:
        matrix = np.array(correlation, order="F")
        np.fill_diagonal(matrix, 1 + nugget)
        factor, failed_at = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed_at:
            return factor, nugget
        nugget = max(10 * nugget, _FIRST_RAISE)
    raise np.linalg.LinAlgError("the correlation matrix is not finite")
