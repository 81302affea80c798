"""The distributions that a study can name, each made in SciPy from its named parameters."""

import math
from collections.abc import Callable
from typing import Any

from scipy import stats

from sobol_core.errors import InputError


def _require_order(low: float, high: float) -> None:
    if not low < high:
        raise InputError(
            f"low ({low:g}) must be below high ({high:g}); for a constant, give just the number.",
            "low",
        )


def _require_positive(**parameters: float) -> None:
    for key, value in parameters.items():
        if not value > 0:
            raise InputError(f"must be above 0, not {value:g}.", key)


def uniform(low: float, high: float) -> Any:
    _require_order(low, high)
    return stats.uniform(low, high - low)


def loguniform(low: float, high: float) -> Any:
    _require_positive(low=low)
    _require_order(low, high)
    return stats.loguniform(low, high)


def normal(mean: float, sd: float) -> Any:
    _require_positive(sd=sd)
    return stats.norm(mean, sd)


def truncnormal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> Any:
    _require_positive(sd=sd)
    _require_order(low, high)
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def lognormal_of_logarithm(log_mean: float, log_sd: float) -> Any:
    _require_positive(log_sd=log_sd)
    if abs(log_mean) > 700:
        raise InputError("this is the mean of the logarithm; did you mean mean and sd?", "log_mean")
    return stats.lognorm(log_sd, scale=math.exp(log_mean))


def lognormal_of_value(mean: float, sd: float) -> Any:
    _require_positive(mean=mean, sd=sd)
    log_variance = math.log1p((sd / mean) ** 2)
    return lognormal_of_logarithm(math.log(mean) - log_variance / 2, math.sqrt(log_variance))


def triangular(low: float, mode: float, high: float) -> Any:
    _require_order(low, high)
    if not low <= mode <= high:
        raise InputError(f"must lie between low ({low:g}) and high ({high:g}).", "mode")
    return stats.triang((mode - low) / (high - low), low, high - low)


def beta_distribution(alpha: float, beta: float, low: float = 0.0, high: float = 1.0) -> Any:
    _require_positive(alpha=alpha, beta=beta)
    _require_order(low, high)
    return stats.beta(alpha, beta, low, high - low)


def gamma(shape: float, scale: float = 1.0, loc: float = 0.0) -> Any:
    _require_positive(shape=shape, scale=scale)
    return stats.gamma(shape, loc, scale)


def weibull(shape: float, scale: float = 1.0, loc: float = 0.0) -> Any:
    _require_positive(shape=shape, scale=scale)
    return stats.weibull_min(shape, loc, scale)


def integer(low: float, high: float) -> Any:
    for key, bound in (("low", low), ("high", high)):
        if bound % 1 or abs(bound) > 2**53:
            raise InputError(f"must be a whole number of at most 2^53, not {bound:g}.", key)
    _require_order(low, high)
    return stats.randint(int(low), int(high) + 1)


# A family with several sets of parameters takes the set that the given keys fit.
FAMILIES: dict[str, tuple[Callable[..., Any], ...]] = {
    "uniform": (uniform,),
    "loguniform": (loguniform,),
    "normal": (normal,),
    "truncnormal": (truncnormal,),
    "lognormal": (lognormal_of_logarithm, lognormal_of_value),
    "triangular": (triangular,),
    "beta": (beta_distribution,),
    "gamma": (gamma,),
    "weibull": (weibull,),
    "integer": (integer,),
}
