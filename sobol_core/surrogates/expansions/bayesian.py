"""The Bayesian linear model on a Karhunen-Loeve basis (Pronzato 2017, sections 3.3 and 5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.eigenfunctions import FieldBasis, Fields
from sobol_core.surrogates.expansions.expansion import Expansion, StoredExpansion
from sobol_core.surrogates.expansions.truncation import largest_products

# The posterior's covariance is dense, and a fit is cubic in the terms.
MAX_TERMS = 2000
# Stands in for the trend's flat prior, so that a posterior exists before the first run.
_VAGUE = 1e-6


class Rows(NamedTuple):
    """The model at n points: its `functions` (n, M), and the variance of what they leave out."""

    functions: Floats
    noise: Floats

    def at(self, chosen: Integers) -> "Rows":
        return Rows(self.functions[chosen], self.noise[chosen])


@dataclass(frozen=True, eq=False)
class CoefficientPosterior:
    """Coefficients (M, q), normal about `mean` with covariance `covariance` (x) `scale`.

    `scatter` (q, q) sums the squared innovations, which have `freedom` degrees of freedom.
    """

    mean: Floats
    covariance: Floats
    scatter: Floats
    freedom: int

    @property
    def scale(self) -> Floats:
        """The restricted likelihood's estimate of sigma^2 (section 5.2), across the columns."""
        return self.scatter / max(self.freedom, 1)

    def updated(self, rows: Rows, targets: Floats) -> "CoefficientPosterior":
        """Recursive least squares, of gain C F' (F C F' + noise)^-1; noise < 0 undoes a run."""
        spread = rows.functions @ self.covariance
        innovations = targets - rows.functions @ self.mean
        variance = spread @ rows.functions.T + np.diag(rows.noise)
        solved = np.linalg.solve(variance, np.hstack([spread, innovations]))
        gain, weighted = np.hsplit(solved, [len(self.mean)])
        return CoefficientPosterior(
            self.mean + gain.T @ innovations,
            self.covariance - gain.T @ spread,
            self.scatter + innovations.T @ weighted,
            self.freedom + int(np.sign(rows.noise).sum()),
        )


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The constant and the terms `multi_indices`, with their priors. `nugget` is added noise."""

    basis: FieldBasis
    multi_indices: Integers
    nugget: float = 0.0

    @classmethod
    def truncated(cls, basis: FieldBasis, terms: int, nugget: float = 0.0) -> "LinearModel":
        """The `terms` largest eigenvalues, and every input's first function, however weak."""
        largest = largest_products([f.eigenvalues for f in basis.families], terms, MAX_TERMS)
        missing = ~largest.any(axis=0) & (basis.sizes > 1)
        firsts = np.eye(len(missing), dtype=np.int64)[missing]
        return cls(basis, np.vstack([largest, firsts]), nugget)

    @cached_property
    def eigenvalues(self) -> Floats:
        """The prior variances (M,), from the constant's."""
        listed = np.concatenate([field.eigenvalues for field in self.basis.families])
        return np.r_[1.0, listed[self.multi_indices + self.basis.offsets].prod(axis=1)]

    def rows(self, points: Floats) -> Rows:
        products = self.basis.tabulate(points).products(self.multi_indices)
        functions = np.column_stack([np.ones(len(points)), products.T])
        left_out = self.basis.prior_variance(points) - functions**2 @ self.eigenvalues
        # Discrete inputs can leave nothing out, and a run of no variance would have no inverse.
        floor = max(1e-3 * self.eigenvalues.min(), 1e-11)
        return Rows(functions, np.maximum(left_out, floor) + self.nugget)

    def posterior(self, rows: Rows, targets: Floats) -> CoefficientPosterior:
        """After the runs `rows` with `targets` (n, q); with no runs, the prior."""
        trend_sizes = [field.trend_size for field in self.basis.families]
        flat = np.r_[True, (self.multi_indices < trend_sizes).all(axis=1)]
        if 2 * flat.sum() > len(targets):
            flat[1:] = False
        precision = np.where(flat, _VAGUE, 1.0) / self.eigenvalues
        # By QR: the information matrix (5.1) itself squares a condition number that can be 1e7.
        root = np.sqrt(rows.noise)[:, None]
        size, width = len(precision), targets.shape[1]
        stacked = np.block([
            [rows.functions / root, targets / root],
            [np.diag(np.sqrt(precision)), np.zeros((size, width))],
        ])  # fmt: skip
        upper = linalg.qr(stacked, mode="r", overwrite_a=True)[0]
        inverse, misfit = linalg.lapack.dtrtri(upper[:size, :size])[0], upper[size:, size:]
        mean, freedom = inverse @ upper[:size, size:], len(targets) - int(flat.sum())
        return CoefficientPosterior(mean, inverse @ inverse.T, misfit.T @ misfit, freedom)


class StoredField(StoredExpansion):
    kernel: str
    trend: int
    lengths: list[float]


@dataclass(frozen=True, eq=False)
class FieldFit(Expansion):
    """The posterior mean as an expansion, with the model and the runs behind it."""

    model: LinearModel
    posterior: CoefficientPosterior
    rows: Rows
    targets: Floats
    warm_start = None  # The search for the lengths is short.

    @classmethod
    def of(cls, model: LinearModel, points: Floats, targets: Floats) -> "FieldFit":
        rows = model.rows(points)
        posterior = model.posterior(rows, targets)
        expansion = (model.basis, model.multi_indices, posterior.mean[1:], posterior.mean[0])
        return cls(*expansion, model, posterior, rows, targets)

    def without(self, folds: Sequence[Integers]) -> "FieldFit":
        """Side by side, the posterior mean without each fold's rows, at the same lengths."""
        removed = Rows(self.rows.functions, -self.rows.noise)
        means = np.hstack(
            [self.posterior.updated(removed.at(fold), self.targets[fold]).mean for fold in folds]
        )
        return replace(self, coefficients=means[1:], mean=means[0])

    def to_data(self) -> StoredField:
        fields, lengths = self.model.basis.fields, list(self.model.basis.lengths)
        return StoredField(
            **super().to_data(), kernel=fields.kernel, trend=fields.trend, lengths=lengths
        )


def load_field(data: StoredField, space: InputSpace) -> Expansion:
    fields = Fields.of(space, data["kernel"], data["trend"])
    return Expansion.from_data(data, fields.basis(data["lengths"]))


def covariance_after(covariance: Floats, rows: Rows) -> Floats:
    """The coefficients' covariance after further runs, which does not depend on their outputs."""
    before = CoefficientPosterior(np.empty((len(covariance), 0)), covariance, np.empty((0, 0)), 0)
    return before.updated(rows, np.empty((len(rows.noise), 0))).covariance


def matrix_root(covariance: Floats) -> Floats:
    """A lower Cholesky factor; scaled first, as the variances span many orders of magnitude."""
    spread = np.sqrt(covariance.diagonal())
    correlation = covariance / spread / spread[:, None] + 1e-12 * np.eye(len(spread))
    return spread[:, None] * linalg.cholesky(correlation, lower=True)
