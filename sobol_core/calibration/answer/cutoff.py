"""How much worse than the best a point may be, and still count as nearly as good."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.observed import Observed, series_places
from sobol_core.calibration.problem.runs import KnownRuns

# The customary level of a confidence region.
_CONFIDENCE = 0.95
# Without a likelihood, a point is nearly as good if it gives up this share of the search's gain.
_SHARE_OF_GAIN = 0.01
# Data without noise give a region of no size, in which no trade-off could be seen.
_SMALLEST_SHARE = 1e-5
# How often sound data may be said to misfit, or to have correlated errors.
_FALSE_ALARM_RATE = 0.01


class Cutoff(NamedTuple):
    """The largest loss in the near-optimal set, and a phrase that says where it comes from.

    `misfit` is the warning that the best fit is worse than the stated errors allow. Where the
    loss is raised for an undeclared pattern in the residuals, `unwidened` is what it was before.
    """

    loss: float
    basis: str
    confidence: float | None = None
    warnings: tuple[str, ...] = ()
    misfit: str | None = None
    unwidened: float | None = None


def near_optimal_cutoff(runs: KnownRuns, best: int, loss: float, margin: float | None) -> Cutoff:
    if margin is not None:
        return Cutoff(loss + margin, f"within {margin:g} of the best objective")
    objective = runs.objective
    if isinstance(objective, SquaresFit) and objective.has_likelihood:
        region = _confidence_region(runs, objective, best, loss)
        if region is not None:
            return region
    return Cutoff(
        loss + _SHARE_OF_GAIN * max(runs.typical - loss, 0),
        f"within {_SHARE_OF_GAIN:.0%} of the gain from a typical run to the best",
    )


def _confidence_region(
    runs: KnownRuns, objective: SquaresFit, best: int, loss: float
) -> Cutoff | None:
    """The joint likelihood-ratio region of all calibrated inputs, for normal errors.

    With n residuals, k parameters and the least sum of squares S, the sum may rise by
    variance * chi2(k), or by S k F(k, n - k) / (n - k) if the variance is unknown (Seber and Wild,
    1989).
    """
    residuals = runs.residuals(objective, np.array([best]))[0]
    squares, layout = objective.to_squares(loss), runs.source(best).layout
    fitted = runs.parameters
    typical = min(objective.to_squares(runs.typical), objective.size_of_data(layout))
    freedom = len(residuals) - fitted
    variance, warnings = objective.stated_variance(layout), []
    correlation, pairs = _serial_correlation(objective.observed(layout), residuals, typical)
    is_declared = objective.table.settings.correlation == "ar1"
    spread = 1.0
    if is_declared and pairs:
        # A fit takes up the slow part of the errors, so its residuals correlate less than they do.
        correlation += (fitted * (1 + correlation) + 2 * correlation) / len(residuals)
        correlation = float(np.clip(correlation, 0, 1 - 1 / (pairs + 1)))
        # A sum of correlated squares varies as one of this many times fewer, larger terms.
        spread = (1 + correlation**2) / (1 - correlation**2)
    misfit = None
    if (
        variance
        and freedom > 0
        and stats.chi2.sf(squares / variance / spread, freedom / spread) < _FALSE_ALARM_RATE
    ):
        misfit = (
            f"The best fit misses the observations by {np.sqrt(squares / variance / freedom):.3g} "
            "times their stated errors, so the ranges use that scatter instead. The errors are "
            "too small, the model cannot fit the data, or the search needs more runs."
        )
        if runs.constraints:
            misfit += " An active constraint may also be what keeps the fit from the data."
        warnings.append(misfit)
        variance = None
    if variance:
        rise, source = variance * stats.chi2.ppf(_CONFIDENCE, fitted), "the stated errors"
    elif freedom > 0:
        rise = squares * fitted / freedom * stats.f.ppf(_CONFIDENCE, fitted, freedom)
        if not misfit:
            rise = max(rise, _SMALLEST_SHARE * (typical - squares))
        source = "the scatter of the residuals"
    else:
        return None
    unwidened = None if is_declared else float(objective.to_loss(squares + rise))
    if pairs and (is_declared or correlation > stats.norm.isf(_FALSE_ALARM_RATE) / np.sqrt(pairs)):
        # Errors that follow an AR(1) process are worth this many times fewer observations.
        rise *= min((1 + correlation) / max(1 - correlation, 1e-9), pairs)
        if is_declared:
            source += f", with a correlation of {correlation:.2f} between successive errors"
        else:
            warnings.append(_correlation_warning(correlation, objective))
    return Cutoff(
        float(objective.to_loss(squares + rise)),
        f"a joint {_CONFIDENCE:.0%} confidence region, from {source}",
        _CONFIDENCE,
        tuple(warnings),
        misfit,
        unwidened,
    )


def _correlation_warning(correlation: float, objective: SquaresFit) -> str:
    if stated := objective.table.settings.stated_correlation:
        return (
            f"Neighbouring residuals are still correlated ({correlation:.2f}) once the stated "
            f"correlation of {stated:g} is taken out, so that is too low or the model misses a "
            "pattern in the data. The ranges are widened for it."
        )
    return (
        f"Neighbouring residuals are correlated ({correlation:.2f}), so the model misses a "
        "pattern in the data or the errors are not independent. The ranges are widened for it."
    )


def _serial_correlation(
    parts: Sequence[Observed], residuals: Floats, typical: float
) -> tuple[float, int]:
    """The correlation of successive residuals within the series, and the number of pairs."""
    series = [residuals[places] for _, places in series_places(parts)]
    total = sum(piece @ piece for piece in series)
    # The residuals of an all but perfect fit are the search's remainder, not the data's errors.
    if total <= _SMALLEST_SHARE * typical:
        return 0.0, 0
    lagged = sum(piece[1:] @ piece[:-1] for piece in series)
    return float(lagged / total), sum(len(piece) - 1 for piece in series)
