"""Whether the best run's residuals could be errors of the kind that was assumed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sobol_core.arrays import Floats
from sobol_core.calibration.posterior.model.levels import LevelWithPrior, StatedLevel
from sobol_core.calibration.posterior.model.likelihood import ErrorGroup, Likelihood
from sobol_core.calibration.problem.autocorrelation import successive_correlation
from sobol_core.calibration.problem.observed import Observed

# The chance that each kind of test objects to errors that are as assumed.
_SIGNIFICANCE = 1e-3
# Fewer residuals than this show no pattern.
_FEWEST_FOR_A_PATTERN = 10
# With many observations, tests also find what hardly changes an interval. These would, by a tenth:
# errors so many times the stated ones, and successive errors so correlated.
_NOTABLE_RATIO, _NOTABLE_CORRELATION = 1.1, 0.1
# A rank correlation of the errors' size with the output's that is worth another error model.
_NOTABLE_GROWTH = 0.3


class Contradictions(NamedTuple):
    """Those `of_fit` could also come from a wrong basin. `harmless` ones only widen intervals."""

    of_fit: list[str]
    of_shape: list[str]
    harmless: list[str]


def contradictions(
    likelihood: Likelihood, residuals: Floats, chance: float = _SIGNIFICANCE
) -> Contradictions:
    found, significance = Contradictions([], [], []), chance / len(likelihood.parts)
    whitening = likelihood.whitening(residuals)
    white = whitening.whitened(residuals)
    for group, (level, _) in zip(likelihood.groups, whitening.errors, strict=True):
        ratio = float(np.sqrt(np.mean(white[group.places] ** 2)))
        found.of_fit.extend(_too_large(group, ratio, level, chance / len(likelihood.groups)))
        found.harmless.extend(_too_small(group, ratio, likelihood.inferred))
        for part in group.parts:
            own = white[likelihood.places[part]]
            # Residuals far under the errors are those of data without noise, and have any shape.
            if len(own) >= _FEWEST_FOR_A_PATTERN and ratio > 0.5:
                found.of_fit.extend(_correlated(part, own, len(group.rhos) > 1, significance))
                found.of_shape.extend(_uneven(part, own, significance))
    return found


def _named(group: ErrorGroup) -> str:
    return repr(group.parts[0].output) if len(group.parts) == 1 else "the observed outputs"


def _too_large(group: ErrorGroup, ratio: float, level: float, significance: float) -> Iterator[str]:
    if group.is_relaxed:
        yield (
            f"The best run misses {_named(group)} by {ratio * level:.3g} times the errors given, "
            "so their size was inferred instead. Check their units, the model and the inputs' "
            "ranges; or leave `errors` out, if they are not known."
        )
        return
    count = len(group.places)
    is_large = ratio > _NOTABLE_RATIO and special.chdtrc(count, count * ratio**2) < significance
    if isinstance(group.level, StatedLevel) and is_large:
        yield (
            f"The best run misses {_named(group)} by {ratio:.2g} times the stated errors, so the "
            "intervals are too narrow. The model or the inputs' ranges cannot fit the data that "
            "well. Mend them, raise `errors`, or leave `errors` out to have them inferred."
        )
    if isinstance(group.level, LevelWithPrior):
        error = level * group.level.median
        if is_large or group.level.prior.frozen.sf(error) < significance / 10:
            yield (
                f"The best run misses {_named(group)} by {ratio * error:.3g}, more than the prior "
                "of its error allows. Widen that prior, or mend the model or the inputs' ranges."
            )


def _too_small(group: ErrorGroup, ratio: float, inferred: int) -> Iterator[str]:
    count = len(group.places)
    is_small = count > inferred and ratio < 1 / _NOTABLE_RATIO
    is_small = is_small and special.chdtr(count - inferred, count * ratio**2) < _SIGNIFICANCE
    if isinstance(group.level, StatedLevel) and is_small:
        yield (
            f"The best run fits {_named(group)} to {ratio:.2g} times the stated errors. If those "
            "are overstated, the intervals are wider than they need be."
        )


def _correlated(
    part: Observed, white: Floats, is_inferred: bool, significance: float
) -> Iterator[str]:
    correlation, pairs = successive_correlation(white, part.lags) if white.any() else (0.0, 0)
    if pairs < _FEWEST_FOR_A_PATTERN - 1:
        return
    least = max(-special.ndtri(significance) / np.sqrt(pairs), _NOTABLE_CORRELATION)
    if correlation > least:
        fix = "Thin the observations" if is_inferred else 'Set correlation = "ar1"'
        yield (
            f"Successive residuals of {part.output!r} are alike, with a correlation of "
            f"{min(correlation, 1):.2f} beyond what was assumed, so the intervals are too narrow. "
            f"{fix}, or mend what the model misses."
        )


def _uneven(part: Observed, white: Floats, significance: float) -> Iterator[str]:
    values, sizes = part.values[part.order], np.abs(white)
    if np.ptp(values) and np.ptp(sizes) and part.is_series:
        # The mean of the neighbours stands for the output's size, free of this one's own error.
        growth = stats.spearmanr(np.abs(values[2:] + values[:-2]), sizes[1:-1])
        if abs(growth.statistic) > _NOTABLE_GROWTH and growth.pvalue < significance:
            grows = growth.statistic > 0
            fix = "log" if grows else "linear"
            scale = f'Try scale = "{fix}", or give' if grows != part.is_log else "Give"
            yield (
                f"The residuals of {part.output!r} {'grow' if grows else 'shrink'} with its size, "
                f"unlike the errors that were assumed. {scale} each observation's error."
            )
            return
    worst, others = int(sizes.argmax()), np.sort(sizes)[:-1]
    outlier = sizes[worst] / max(float(np.sqrt(np.mean(others**2))), 1e-300)
    is_beyond_chance = 2 * len(sizes) * special.stdtr(len(others), -outlier) < significance / 10
    if is_beyond_chance and sizes[worst] > 3:
        yield (
            f"The observation of {part.output!r} in data row {part.rows[part.order][worst] + 1} "
            f"lies {outlier:.0f} times as far from the fit as the others, and pulls the posterior "
            "with it. Check it, and empty its cell if it is wrong."
        )
