"""Intervals from fitted runs, and what widens them whichever way they were made."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.estimators.student import student_quantile
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.question import IntervalSettings, S
from sobol_core.surrogates.validation.failure_margin import LostEnds, Witnesses, failure_margins
from sobol_core.surrogates.validation.output_fit import F

# With this share of the variance unexplained, no half-width is under 0.15.
_POOR_SHARE = 0.3
# Margins that the tails stretch by this factor owe most of their width to them.
_HEAVY_STRETCH = 5.0

# The indices, with any warnings, doubts and details that come of how their intervals were made.
Interval = Callable[[FittedRuns[S, F]], Estimate]
WithInterval = TypeVar("WithInterval", bound=IntervalSettings)


def cross_validated(fitted: FittedRuns[S, F]) -> Estimate:
    # Indices are shares of the model's variance, of which the fit holds R2. Q2 would count the
    # overfit twice: that is already part of the fit's own variance.
    held = fitted.with_mean([fitted.r2(fit).clip(0) for fit in fitted.fits])
    estimate = fitted.own_indices * held[:, None]
    return Estimate(fitted.indices(estimate, fitted.bounds.low, fitted.bounds.high))


def chosen_interval(
    fitted: FittedRuns[WithInterval, F], own: Interval[WithInterval, F]
) -> Estimate:
    """The method's `own` interval if the settings ask for it, and else the cross-validated one."""
    settings = fitted.settings
    if not settings.trusts_surrogate:
        return cross_validated(fitted)
    if fitted.ran:
        warning = (
            f"The {settings.interval!r} intervals cannot leave out the region in which "
            "runs fail, so these are the cross-validated ones."
        )
        return replace(cross_validated(fitted), warnings=(warning,))
    warning = (
        f"The {settings.interval!r} intervals trust the surrogate, so they can miss "
        f"an index far more often than {1 - settings.confidence:.0%} of the time. "
        'For intervals that test the surrogate, use interval = "cross-validated".'
    )
    estimate = own(fitted)
    return replace(estimate, warnings=(warning, *estimate.warnings))


def allowing_for_failures(fitted: FittedRuns[S, F], indices: Indices) -> Indices:
    """With each end moved out by as much as the failed runs leave in doubt."""
    under, over = _failure_margins(fitted)
    low, high = np.clip([indices.low - under, indices.high + over], 0, 1)
    return replace(indices, low=low, high=high)


def fit_warnings(fitted: FittedRuns[S, F]) -> list[str]:
    named = fitted.history.layout.quoted
    warnings = [
        f"The surrogate leaves {share:.0%} of the variance of {named(name)} unexplained, so it is "
        "too poor to conclude from: trust the intervals only. The cause may be too few runs, "
        "jumps, noise or a missing input."
        for name, share in sorted(fitted.unexplained.items(), key=lambda item: -item[1])[:3]
        if share > _POOR_SHARE
    ]
    if fitted.stretch.max() > _HEAVY_STRETCH:
        warnings.append(
            f"Much of the variance of {named(fitted.labels[fitted.stretch.argmax()])} seems to lie "
            "in a tail that no run has reached, which makes its intervals wide. If it is "
            "positive, its logarithm may be easier to analyse."
        )
    return warnings


def _failure_margins(fitted: FittedRuns[S, F]) -> Floats:
    """Under and over: (2, labels, terms)."""
    if fitted.region is None:
        return np.zeros((2, 1, 1))
    question, history, confidence = fitted.question, fitted.history, fitted.settings.confidence
    tried = history.points[: question.most_runs]
    witnesses = Witnesses.of(fitted.region, tried, history.succeeded[: question.most_runs])
    if not witnesses.rows.any():
        return np.zeros((2, 1, 1))
    points = question.coordinates.encode(tried[witnesses.rows])
    margins = failure_margins(fitted.influence(points), witnesses, confidence)
    lost = LostEnds.of(points, witnesses.stray, fitted.runs.points, question.joint.moved)
    if len(lost.points):
        influence = fitted.influence(np.concatenate(list(lost.points)))
        margins = np.maximum(margins, lost.margins(influence, witnesses.successes))
    if fitted.ran:
        by_rule = fitted.shares([fit.rule_covariances for fit in fitted.fits])
        quantile = student_quantile(len(by_rule) - 1, confidence)
        error = quantile * by_rule.std(axis=0, ddof=1) / math.sqrt(len(by_rule))
        margins = np.hypot(margins, error)
    return margins
