"""Intervals for a surrogate's indices that do not trust the surrogate.

Write the model as f = g + r, with g the surrogate. For a partial variance N whose part of g is h,

    N(f) = N(g) + 2 E[h r] + N(r),    0 <= N(r) <= Var r,

and runs that g has not seen estimate E[h r] and Var r.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.estimators.student import NUMERICAL_ERROR, margin, student_quantile
from sobol_core.surrogates.common.reduced import OutputBasis

# Each fold's fit has nine tenths of the runs, and so is nearly as good as the whole one.
FOLDS = 10
# Below this, the runs say too little about their own spread to bound anything.
FEWEST_RUNS = 12
# The limit of the factor for an unreached tail. It and the next two were set by measuring coverage.
_MOST_UNREACHED = 5.0
# The limit of the factor for a heavy tail.
_MOST_HEAVY = 2.0
# Up to this kurtosis a tail counts as light.
_LIGHT_KURTOSIS = 4.0
# A surrogate that explains less than half may owe the rest to chance, so it rules nothing out.
_HOPELESS_SHARE = 0.5
# A bound on memory: the samples that are made at once.
_CHUNK = 2_000_000


def split_folds(rows: Integers) -> list[Integers]:
    """Consecutive runs, because a stretch of a Sobol' sequence is even, and so is the rest."""
    return np.array_split(rows, min(FOLDS, len(rows)))


def optimism(tuned: int, runs: int) -> float:
    """How far held-out squared errors fall short when the same runs chose `tuned` parameters.

    Akaike's final prediction error, (n + p) / (n - p), limited for when p is too large.
    """
    return (runs + tuned) / max(runs - tuned, runs / 4)


def tail_stretch(predicted: Floats, observed: Floats) -> Floats:
    """The factor (m,) on each column's margins for the tails that the runs have not reached.

    Errors are largest where the output is extreme, so runs `observed` (n, m) that happen to lack
    such values look too good. Those `predicted` over all the input distribution show the lack.
    With errors that grow as the square of the output, the variance of h r goes as the sixth
    moment. A surrogate also thins a heavy tail that it has not seen, hence a second, empirical
    factor from its kurtosis.
    """
    centre = predicted.mean(axis=0)
    expected, seen = (((values - centre) ** 6).mean(axis=0) for values in (predicted, observed))
    unreached = np.sqrt(expected / np.maximum(seen, 1e-100))
    kurtosis = ((predicted - centre) ** 4).mean(axis=0) / (predicted.var(axis=0) ** 2 + 1e-40)
    heavy = (kurtosis / _LIGHT_KURTOSIS) ** 0.25
    return np.clip(unreached, 1, _MOST_UNREACHED) * np.clip(heavy, 1, _MOST_HEAVY)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each run says, as unbiased samples; the last axis is the columns'.

    `known` (n, 1 + terms, m) samples N(g) + 2 E[h r], first for the whole variance and then for
    each term. `unknown` (n, m) samples Var r. `refits` (folds, 1 + terms, m) is each fold's N(g),
    and `in_folds` the share of the runs that are in a fold.
    """

    known: Floats
    unknown: Floats
    refits: Floats
    in_folds: float

    def __add__(self, other: "Evidence") -> "Evidence":
        sums = self.known + other.known, self.unknown + other.unknown, self.refits + other.refits
        return Evidence(*sums, self.in_folds)

    def weighted(self, weights: Floats) -> "Evidence":
        """The evidence on the columns' weighted sum of variances, as one column."""
        column = weights[:, None]
        sums = self.known @ column, self.unknown @ column, self.refits @ column
        return Evidence(*sums, self.in_folds)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Runs beside fits that did not see them.

    `outputs` are as the model gave them; `predicted` (n, q) and `effects` (n, 1 + terms, q) are
    in the basis's scores. Run k was judged by the fit with `covariances[fit[k]]` (1 + terms, q, q);
    the last fit is the one that no fold was left out of.
    """

    basis: OutputBasis
    outputs: Floats
    predicted: Floats
    effects: Floats
    covariances: Floats
    fit: Integers
    optimism: float

    def pieces(self) -> Iterator[tuple[slice, "HeldOut"]]:
        """A few columns at a time, so that a long series needs little memory."""
        width = max(1, _CHUNK // self.effects[:, :, 0].size)
        for start in range(0, len(self.basis.columns), width):
            chosen = slice(start, start + width)
            yield chosen, replace(self, basis=self.basis.part(chosen))

    def by_column(self, figure: Callable[["HeldOut"], Floats]) -> Floats:
        """A figure (m,) of each column, worked out piece by piece."""
        return np.concatenate([figure(piece) for _, piece in self.pieces()])

    @cached_property
    def observed(self) -> Floats:
        """The basis's columns (n, m), standardised."""
        return self.basis.standardise(self.outputs)

    @property
    def residuals(self) -> Floats:
        return self.observed - self.predicted @ self.basis.loadings

    @cached_property
    def q2(self) -> Floats:
        """The share of each column's variance that the predictions explain; it can be negative."""

        def unexplained(piece: HeldOut) -> Floats:
            return (piece.residuals**2).mean(axis=0) / np.maximum(piece.observed.var(axis=0), 1e-30)

        return 1 - self.by_column(unexplained)

    def stretch(self, scores: Floats) -> Floats:
        """`tail_stretch`, given the `scores` that are predicted over all the input distribution."""
        return self.by_column(lambda own: tail_stretch(scores @ own.basis.loadings, own.observed))

    def evidence(self) -> Iterator[tuple[slice, Evidence]]:
        for chosen, piece in self.pieces():
            residuals = piece.residuals
            residuals = (residuals - residuals.mean(axis=0)) * np.sqrt(self.optimism)
            refits = piece.basis.variances(self.covariances[:-1])
            in_folds = float(np.mean(self.fit < len(refits)))
            yield chosen, Evidence(piece.known(residuals), residuals**2, refits, in_folds)

    def known(self, residuals: Floats) -> Floats:
        """Each run's sample (n, 1 + terms, m) of N(g) + 2 E[h r]."""
        known = 2 * (self.effects @ self.basis.loadings) * residuals[:, None, :]
        known += self.basis.variances(self.covariances)[self.fit]
        return known


class Bounds(NamedTuple):
    """`low` and `high` are (m, terms). `unexplained` (m,) is Var r / Var f."""

    low: Floats
    high: Floats
    unexplained: Floats

    @classmethod
    def joined(cls, parts: Sequence["Bounds"]) -> "Bounds":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def cross_validated_bounds(evidence: Evidence, stretch: Floats, confidence: float) -> Bounds:
    """From N(r) = 0 to N(r) = Var r, each end moved out by the largest of three margins."""
    runs = len(evidence.unknown)
    unknown = evidence.unknown[:, None, :]
    known, variance = evidence.known[:, 1:], evidence.known[:, :1] + unknown
    mean_variance = variance.mean(axis=0)
    # A fold's fit can be so wild that the estimate of the variance is itself of no use.
    usable = (mean_variance[0] > 0) & (runs >= FEWEST_RUNS)
    mean_variance = np.where(usable, mean_variance, 1.0)
    unexplained = np.where(usable, evidence.unknown.mean(axis=0) / mean_variance[0], 1.0)
    instability = _jackknife_margin(evidence, confidence)
    ends = []
    for side, samples in ((-1, known), (1, known + unknown)):
        ratio = samples.mean(axis=0) / mean_variance
        sampled = margin((samples - ratio * variance) / mean_variance, confidence)
        # The margin if errors were alike everywhere; the sample's can be smaller by luck.
        balance = np.maximum(ratio * (1 - ratio), 0)
        even = 2 * student_quantile(runs - 1, confidence) * np.sqrt(balance * unexplained / runs)
        reach = np.maximum(stretch * np.maximum(sampled, even), instability) + NUMERICAL_ERROR
        ends.append(np.where(usable, ratio + side * reach, side).T)
    low, high = np.clip(ends, 0, 1)
    high[unexplained > _HOPELESS_SHARE] = 1
    return Bounds(low, high, np.minimum(unexplained, 1))


def _jackknife_margin(evidence: Evidence, confidence: float) -> Floats:
    """From how much the folds' indices disagree, also in regions where there is no run.

    The jackknife counts the variance that pairs of runs cause twice, and the selection of a
    surrogate is mostly of that kind or higher, so it is halved.
    """
    folds = len(evidence.refits)
    indices = evidence.refits[:, 1:] / np.maximum(evidence.refits[:, :1], 1e-100)
    variance = (folds - 1) * np.clip(indices, 0, 1).var(axis=0) / 2
    return student_quantile(folds - 1, confidence) * np.sqrt(variance * evidence.in_folds)
