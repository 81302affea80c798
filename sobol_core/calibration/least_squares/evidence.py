"""Whether the bottom of a descent fits the observations so well that no other basin matters."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np
from scipy import linalg, stats

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.problem.autocorrelation import successive_correlation
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.observed import Observed, series_places

# How often each test may send a sound fit to look for another basin. That costs only runs.
_FALSE_ALARM_RATE = 0.02
# How often a sound fit may end in doubt about a pattern, which costs the user far more.
_FALSE_DOUBT_RATE = 1e-3
# What a fit leaves shows no pattern in fewer degrees of freedom than this.
_LEAST_FREEDOM = 10
# A sum of squares under this share of the first runs', and of the data's size, is as good as none.
_NEGLIGIBLE = 1e-10
# So is one under this share of what the stated errors would leave.
_WELL_WITHIN = 0.25
# A pattern would show if the model's own changes have one of so many times the test's threshold.
_CLEAR = 1.5
# The customary number of lags of a portmanteau test, and at most a fifth of the series.
_LAGS, _STEPS_A_LAG = 10, 5


class Verdict(Enum):
    EXACT = auto()
    WITHIN_ERRORS = auto()
    # No errors are stated, but what is left is noise, and a wrong basin would leave a pattern.
    NOISE = auto()
    # The residuals say nothing either way.
    UNKNOWN = auto()
    PATTERNED = auto()
    BEYOND_ERRORS = auto()

    @property
    def fits(self) -> bool:
        return self in (Verdict.EXACT, Verdict.WITHIN_ERRORS, Verdict.NOISE)


def judge(misfits: Misfits, run: int) -> Verdict:
    runs, objective = misfits.runs, misfits.objective
    first = np.flatnonzero(runs.succeeded)[: runs.parameters + 1]
    furthest = first[np.abs(runs.coordinates[first] - runs.coordinates[run]).sum(axis=1).argmax()]
    residuals, elsewhere = misfits.residuals(np.array([run, furthest]))
    layout, squares = runs.source(run).layout, residuals @ residuals
    variance, freedom = objective.stated_variance(layout), max(len(residuals) - runs.parameters, 1)
    if variance and stats.chi2.sf(squares / variance, freedom) < _FALSE_ALARM_RATE:
        return Verdict.BEYOND_ERRORS
    usual = np.median(objective.to_squares(runs.losses[first]))
    if squares <= _NEGLIGIBLE * min(usual, objective.size_of_data(layout)):
        return Verdict.EXACT
    if variance and squares < _WELL_WITHIN * variance * freedom:
        return Verdict.WITHIN_ERRORS
    parts = objective.observed(layout)
    is_independent = _is_independent(objective)
    if is_independent and _pattern(parts, residuals) > 1:
        return Verdict.PATTERNED
    if variance:
        return Verdict.WITHIN_ERRORS
    if is_independent and _has_rhythm(parts, residuals):
        return Verdict.PATTERNED
    would_show = is_independent and _pattern(parts, elsewhere - residuals) > _CLEAR
    return Verdict.NOISE if would_show and not _has_spike(residuals) else Verdict.UNKNOWN


def has_clear_pattern(misfits: Misfits, run: int) -> bool:
    """Whether the residuals correlate at some lag by more than a fit of many inputs explains.

    A fit takes up the part of the errors that lies along its slopes, and so leaves even independent
    ones correlated. Each lag's correlation is set against its exact mean and variance for such
    residuals (Durbin and Watson, 1950).
    """
    objective = misfits.objective
    if not _is_independent(objective) or judge(misfits, run) is Verdict.EXACT:
        return False
    (residuals, slopes), layout = misfits.tangent(run), misfits.runs.source(run).layout
    place = misfits.runs.coordinates[run]
    # An input on its bound has taken up nothing.
    fitted = linalg.orth(slopes[:, (place > 0) & (place < 1)])
    variance = objective.stated_variance(layout)
    # This also takes out what regularisation keeps the fit from.
    left = residuals - fitted @ (fitted.T @ residuals)
    squares, freedom = left @ left, len(left) - fitted.shape[1]
    least = _WELL_WITHIN * variance * freedom if variance else _NEGLIGIBLE * (residuals @ residuals)
    if freedom < _LEAST_FREEDOM or squares <= least:
        return False
    lags = list(_pairs_by_lag(objective.observed(layout)))
    for earlier, later in lags:
        # The correlation is r'Ar / r'r, where A has a half for each pair, both ways round.
        mixed = np.zeros_like(fitted)
        mixed[earlier] += fitted[later] / 2
        mixed[later] += fitted[earlier] / 2
        within = fitted.T @ mixed
        mean = -np.trace(within) / freedom
        square = (len(later) / 2 - 2 * np.sum(mixed**2) + np.sum(within**2)) / freedom
        sd = np.sqrt(max(2 * (square - mean**2) / (freedom + 2), _NEGLIGIBLE))
        correlation = left[earlier] @ left[later] / squares
        if abs(correlation - mean) > sd * stats.norm.isf(_FALSE_DOUBT_RATE / 2 / len(lags)):
            return True
    return False


def _pairs_by_lag(parts: tuple[Observed, ...]) -> Iterator[tuple[Integers, Integers]]:
    """For each lag, the places of the residuals of one series that are so far apart."""
    series = [places for _, places in series_places(parts)]
    for lag in range(1, _LAGS + 1):
        if long := [places for places in series if lag == 1 or len(places) >= _STEPS_A_LAG * lag]:
            yield np.concatenate([p[:-lag] for p in long]), np.concatenate([p[lag:] for p in long])


def _is_independent(objective: SquaresFit) -> bool:
    """Whether the residuals of a right model would be."""
    return objective.has_likelihood and objective.table.settings.correlation != "ar1"


def _has_rhythm(parts: tuple[Observed, ...], residuals: Floats) -> bool:
    """The test of Ljung and Box (1978). A quick oscillation leaves neighbours uncorrelated."""
    statistic, count = 0.0, 0
    for _, series in _series(parts, residuals):
        size = len(series)
        for lag in range(1, min(_LAGS, size // _STEPS_A_LAG) + 1):
            correlation = float(series[lag:] @ series[:-lag] / (series @ series))
            statistic += size * (size + 2) / (size - lag) * correlation**2
            count += 1
    return bool(count and stats.chi2.sf(statistic, count) < _FALSE_ALARM_RATE)


def _has_spike(residuals: Floats) -> bool:
    """Whether one is too large for normal errors, as where a narrow peak is missed."""
    most = stats.norm.isf(_FALSE_ALARM_RATE / 2 / len(residuals))
    return bool(np.max(residuals**2) > most**2 * np.mean(residuals**2))


def _series(parts: tuple[Observed, ...], residuals: Floats) -> Iterator[tuple[Observed, Floats]]:
    """The residuals of each series that has any, in order and scaled to at most 1."""
    for part, places in series_places(parts):
        if size := np.abs(residuals[places]).max():
            yield part, residuals[places] / size


def _pattern(parts: tuple[Observed, ...], residuals: Floats) -> float:
    """The correlation of successive residuals, over the most that chance would give them."""
    each = [successive_correlation(own, part.lags) for part, own in _series(parts, residuals)]
    total, pairs = sum(r * count for r, count in each), sum(count for _, count in each)
    return float(total / np.sqrt(max(pairs, 1)) / stats.norm.isf(_FALSE_ALARM_RATE))
