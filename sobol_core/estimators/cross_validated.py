"""Intervals for a surrogate's indices that do not trust the surrogate.

Write the model as f = g + r, with g the surrogate. For a partial variance N whose part of g is h,

    N(f) = N(g) + 2 E[h r] + N(r),    0 <= N(r) <= Var r,

and runs that g has not seen estimate E[h r] and Var r.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.reduced import Basis

FOLDS = 10
# Below this, the runs say too little about their own spread to bound anything.
FEWEST_RUNS = 12
# The surrogates' integrals are no more exact than this.
_NUMERICAL_ERROR = 1e-6
_CHUNK = 2_000_000


def split_folds(rows: Integers) -> list[Integers]:
    """Consecutive runs, because a stretch of a Sobol' sequence is even, and so is the rest."""
    return np.array_split(rows, min(FOLDS, len(rows)))


def optimism(tuned: int, runs: int) -> float:
    """How far held-out squared errors fall short when the same runs chose `tuned` parameters.

    This is Akaike's final prediction error, with a limit for when the parameters are too many.
    """
    return (runs + tuned) / max(runs - tuned, runs / 4)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each run says, as unbiased samples.

    `known` (n, 1 + terms, m) samples N(g) + 2 E[h r], first for the whole variance and then for
    each term. `unknown` (n, m) samples Var r.
    """

    known: Floats
    unknown: Floats

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.known + other.known, self.unknown + other.unknown)

    def weighted(self, weights: Floats) -> "Evidence":
        """The evidence on the columns' weighted sum of variances, as one column."""
        return Evidence(self.known @ weights[:, None], self.unknown @ weights[:, None])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Runs beside fits that did not see them.

    `observed` (n, m) is standardised; `predicted` (n, q) and `effects` (n, 1 + terms, q) are in
    the basis's scores. Run k was judged by the fit with `covariances[fit[k]]` (1 + terms, q, q).
    """

    basis: Basis
    observed: Floats
    predicted: Floats
    effects: Floats
    covariances: Floats
    fit: Integers
    optimism: float

    @property
    def residuals(self) -> Floats:
        return self.observed - self.predicted @ self.basis.loadings

    @property
    def q2(self) -> Floats:
        """The share of each column's variance that the predictions explain; it can be negative."""
        return 1 - (self.residuals**2).mean(axis=0) / np.maximum(self.observed.var(axis=0), 1e-30)

    def evidence(self) -> Iterator[tuple[slice, Evidence]]:
        """A few columns at a time, so that a long series needs little memory."""
        residuals = self.residuals
        residuals = (residuals - residuals.mean(axis=0)) * np.sqrt(self.optimism)
        width = max(1, _CHUNK // self.effects[:, :, 0].size)
        for start in range(0, residuals.shape[1], width):
            chosen = slice(start, start + width)
            yield chosen, Evidence(self.known(residuals, chosen), residuals[:, chosen] ** 2)

    def known(self, residuals: Floats, chosen: slice = slice(None)) -> Floats:
        """Each run's sample (n, 1 + terms, m) of N(g) + 2 E[h r]."""
        known = 2 * (self.effects @ self.basis.loadings[:, chosen]) * residuals[:, None, chosen]
        known += self.basis.variances(self.covariances, chosen)[self.fit]
        return known


@dataclass(frozen=True, eq=False)
class Bounds:
    """`low` and `high` are (m, terms). `unexplained` (m,) is Var r / Var f."""

    low: Floats
    high: Floats
    unexplained: Floats

    @classmethod
    def joined(cls, parts: Sequence["Bounds"]) -> "Bounds":
        fields = zip(*((part.low, part.high, part.unexplained) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))


def cross_validated_bounds(evidence: Evidence, confidence: float) -> Bounds:
    runs = len(evidence.unknown)
    unknown = evidence.unknown[:, None, :]
    known, variance = evidence.known[:, 1:], evidence.known[:, :1] + unknown
    mean_variance = variance.mean(axis=0)
    # A fold's fit can be so wild that the estimate of the variance is itself of no use.
    usable = (mean_variance[0] > 0) & (runs >= FEWEST_RUNS)
    mean_variance = np.where(usable, mean_variance, 1.0)
    ends = []
    for side, samples in ((-1, known), (1, known + unknown)):
        ratio = samples.mean(axis=0) / mean_variance
        reach = margin(side * (samples - ratio * variance) / mean_variance, confidence)
        ends.append(np.where(usable, ratio + side * (reach + _NUMERICAL_ERROR), side).T)
    unexplained = np.where(usable, evidence.unknown.mean(axis=0) / mean_variance[0], 1.0)
    return Bounds(np.clip(ends[0], 0, 1), np.clip(ends[1], 0, 1), np.minimum(unexplained, 1))


def margin(deviations: Floats, confidence: float) -> Floats:
    """How far above their mean of 0 the expectation of these samples may lie."""
    runs = len(deviations)
    squares = deviations**2
    variance = np.maximum(squares.mean(axis=0), 1e-100)
    kurtosis = (squares**2).mean(axis=0) / variance**2
    freedom = np.clip(2 * runs / np.maximum(kurtosis - 1, 1e-9), 1, max(runs - 1, 1))
    return special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance / max(runs - 1, 1))
