"""How much worse than the best a point may be, and still count as nearly as good."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import Runs

CONFIDENCE = 0.95
_SHARE_OF_GAIN = 0.01
# Data without noise give a region of no size, in which no trade-off could be seen.
_SMALLEST_SHARE = 1e-5
_FALSE_ALARM_RATE, _COMMON = 0.01, 0.05


class Level(NamedTuple):
    """The largest loss in the near-optimal set, and a phrase that says where it comes from.

    `misfit` is the warning that the best fit is worse than the stated errors allow.
    """

    loss: float
    basis: str
    confidence: float | None = None
    warnings: tuple[str, ...] = ()
    misfit: str | None = None


def near_optimal_level(runs: Runs, best: int, loss: float, margin: float | None) -> Level:
    if margin is not None:
        return Level(loss + margin, f"within {margin:g} of the best objective")
    objective = runs.objective
    if isinstance(objective, SquaresFit) and objective.has_likelihood:
        region = _confidence_region(runs, objective, best, loss)
        if region is not None:
            return region
    return Level(
        loss + _SHARE_OF_GAIN * max(runs.typical - loss, 0),
        f"within {_SHARE_OF_GAIN:.0%} of the gain from a typical run to the best",
    )


def fits_within_errors(runs: Runs, run: int) -> bool:
    """Whether the run's misfit is no more than the stated errors would commonly leave."""
    objective = runs.objective
    if not isinstance(objective, SquaresFit):
        return False
    residuals = runs.residuals(objective, np.array([run]))[0]
    variance = objective.stated_variance(runs.source(run).layout)
    freedom = len(residuals) - runs.domain.dimension - len(runs.constants)
    if not variance or freedom <= 0:
        return False
    return bool(stats.chi2.sf(residuals @ residuals / variance, freedom) > _COMMON)


def _confidence_region(runs: Runs, objective: SquaresFit, best: int, loss: float) -> Level | None:
    """The joint likelihood-ratio region of all calibrated inputs, for normal errors."""
    residuals = runs.residuals(objective, np.array([best]))[0]
    squares = objective.to_squares(objective.sign * loss)
    fitted = runs.domain.dimension + len(runs.constants)
    freedom = len(residuals) - fitted
    variance, warnings = objective.stated_variance(runs.source(best).layout), []
    misfit = None
    if variance and freedom > 0 and stats.chi2.sf(squares / variance, freedom) < _FALSE_ALARM_RATE:
        misfit = (
            f"The best fit misses the observations by {np.sqrt(squares / variance / freedom):.3g} "
            "times their stated errors, so the ranges use that scatter instead. The errors are "
            "too small, the model cannot fit the data, or the search needs more runs."
        )
        warnings.append(misfit)
        variance = None
    if variance:
        rise, source = variance * stats.chi2.ppf(CONFIDENCE, fitted), "the stated errors"
    elif freedom > 0:
        rise = squares * fitted / freedom * stats.f.ppf(CONFIDENCE, fitted, freedom)
        typical = objective.to_squares(objective.sign * runs.typical)
        if not warnings:
            rise = max(rise, _SMALLEST_SHARE * (typical - squares))
        source = "the scatter of the residuals"
    else:
        return None
    correlation, pairs = _serial_correlation(runs, objective, best)
    if pairs and correlation > stats.norm.isf(_FALSE_ALARM_RATE) / np.sqrt(pairs):
        # Errors that follow an AR(1) process are worth this many times fewer observations.
        rise *= min((1 + correlation) / max(1 - correlation, 1e-9), pairs)
        warnings.append(
            f"Neighbouring residuals are correlated ({correlation:.2f}), so the model misses a "
            "pattern in the data or the errors are not independent. The ranges are widened for it."
        )
    return Level(
        float(objective.sign * objective.from_squares(squares + rise)),
        f"a joint {CONFIDENCE:.0%} confidence region, from {source}",
        CONFIDENCE,
        tuple(warnings),
        misfit,
    )


def _serial_correlation(runs: Runs, objective: SquaresFit, best: int) -> tuple[float, int]:
    """The correlation of successive residuals within the series, and the number of pairs."""
    parts = objective.observed(runs.source(best).layout)
    residuals = runs.residuals(objective, np.array([best]))[0]
    pieces = np.split(residuals, np.cumsum([len(part.values) for part in parts]))
    series = [
        piece[np.argsort(part.steps, kind="stable")]
        for part, piece in zip(parts, pieces, strict=False)
        if part.is_series
    ]
    total = sum(piece @ piece for piece in series)
    # The residuals of an all but perfect fit are the search's remainder, not the data's errors.
    if total <= _SMALLEST_SHARE * objective.to_squares(objective.sign * runs.typical):
        return 0.0, 0
    lagged = sum(piece[1:] @ piece[:-1] for piece in series)
    return float(lagged / total), sum(len(piece) - 1 for piece in series)
