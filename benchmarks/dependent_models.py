"""Models of dependent inputs, with Var E[y | x_u] for every set u by means of their own."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.testfunctions import KnownFunction

_NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
# The trapezoidal rule in each of three normal scores. Twice the nodes move no index by 1e-7.
_NODES = np.linspace(-6, 6, 81)


def linear_gaussian(name: str, slopes: Floats, correlation: Floats) -> KnownFunction:
    """b'x of standard normal inputs: its mean given x_u is the regression on x_u."""
    return _of_normals(name, slopes, correlation, lambda sums: sums, lambda known, _: known)


def lognormal_product(name: str, slopes: Floats, correlation: Floats) -> KnownFunction:
    """exp(b'x): its mean given x_u is lognormal too."""

    def variance(known: float, whole: float) -> float:
        return math.exp(whole) * math.expm1(known)

    return _of_normals(name, slopes, correlation, np.exp, variance)


def random_linear(number: int, dimension: int = 5) -> KnownFunction:
    """Slopes of either sign, and the correlations of a Wishart matrix."""
    rng = np.random.default_rng([number, dimension])
    correlation = np.corrcoef(rng.normal(size=(dimension, dimension + 4)))
    return linear_gaussian("linear, random", rng.normal(size=dimension), correlation)


def correlated_ishigami() -> KnownFunction:
    """Ishigami's function with x1, x2 and x3 in one copula, plus 2 x4 and an idle x5."""
    correlation = np.array([[1, 0.3, 0.6], [0.3, 1, 0], [0.6, 0, 1]])

    def ishigami(x1: Floats, x2: Floats, x3: Floats) -> Floats:
        return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2

    @cache
    def of_members(known: tuple[int, ...]) -> float:
        return _by_quadrature(
            lambda z: ishigami(*(math.pi * (2 * special.ndtr(z) - 1))), correlation, known
        )

    names = _names(5)
    return KnownFunction(
        "Ishigami",
        lambda x: ishigami(x["x1"], x["x2"], x["x3"]) + 2 * x["x4"],
        dict.fromkeys(names[:3], (-math.pi, math.pi)) | dict.fromkeys(names[3:], (-1, 1)),
        lambda given: of_members(_places(names[:3], given)) + 4 / 3 * ("x4" in given),
        (_group(names[:3], correlation),),
    )


def clayton_sum(strength: float) -> KnownFunction:
    """x1 + 2 x2 + x3 of standard normal inputs, the first two in a Clayton copula.

    Its `groups` only say which indices are meant: no Gaussian copula has its joint lower tail.
    """
    one, fresh = np.meshgrid(_NODES, _NODES, indexing="ij")
    other, weights = clayton_partner(one, fresh, strength), np.exp(-(_NODES**2) / 2)
    weights /= weights.sum()
    # The copula is symmetric, so either member's mean given the other is the same function.
    given, product = other @ weights, weights @ (one * other) @ weights
    of_pair = {
        (): 0.0,
        (0,): weights @ (_NODES + 2 * given) ** 2,
        (1,): weights @ (2 * _NODES + given) ** 2,
        (0, 1): 5 + 4 * product,
    }
    names = _names(3)
    return KnownFunction(
        f"Clayton {strength:g}",
        lambda x: x["x1"] + 2 * x["x2"] + x["x3"],
        dict.fromkeys(names, _NORMAL),
        lambda known: float(of_pair[_places(names[:2], known)]) + ("x3" in known),
        (_group(names[:2], np.eye(2)),),
    )


def clayton_partner(one: Floats, fresh: Floats, strength: float) -> Floats:
    """A normal score in a Clayton copula with `one`, made of the independent score `fresh`."""
    rise = np.expm1(-strength / (1 + strength) * special.log_ndtr(fresh))
    return special.ndtri_exp(-np.log1p(rise * special.ndtr(one) ** -strength) / strength)


def equal_correlations(dimension: int, correlation: float) -> Floats:
    return np.where(np.eye(dimension, dtype=bool), 1.0, correlation)


def _of_normals(
    name: str,
    slopes: Floats,
    correlation: Floats,
    link: Callable[[Floats], Floats],
    variance: Callable[[float, float], float],
) -> KnownFunction:
    """link(b'x). `variance` takes that of E[b'x | x_u], and that of b'x."""
    names, with_sum = _names(len(slopes)), correlation @ slopes

    @cache
    def partial_variance(given: frozenset[str]) -> float:
        u = list(_places(names, given))
        known = with_sum[u] @ np.linalg.solve(correlation[np.ix_(u, u)], with_sum[u])
        return variance(float(known), float(slopes @ with_sum))

    return KnownFunction(
        name,
        lambda x: link(np.column_stack([x[each] for each in names]) @ slopes),
        dict.fromkeys(names, _NORMAL),
        partial_variance,
        (_group(names, correlation),),
    )


def _by_quadrature(
    function: Callable[[Floats], Floats], correlation: Floats, known: Sequence[int]
) -> float:
    """With the known scores first, Cholesky's factor leaves the others to the last axes."""
    order = [*known, *(k for k in range(len(correlation)) if k not in known)]
    weights = np.exp(-(_NODES**2) / 2)
    grid = np.array(np.meshgrid(*[_NODES] * len(order), indexing="ij"))
    scores = np.tensordot(np.linalg.cholesky(correlation[np.ix_(order, order)]), grid, 1)

    def mean(values: Floats, axes: int) -> Floats:
        return reduce(np.dot, [weights / weights.sum()] * axes, values)

    given = mean(function(scores[np.argsort(order)]), len(order) - len(known))
    return float(mean(given**2, len(known)) - mean(given, len(known)) ** 2)


def _names(count: int) -> list[str]:
    return [f"x{number}" for number in range(1, count + 1)]


def _places(names: Sequence[str], given: frozenset[str]) -> tuple[int, ...]:
    return tuple(place for place, name in enumerate(names) if name in given)


def _group(names: Sequence[str], correlation: Floats) -> Mapping[str, object]:
    return {"inputs": names, "correlation": correlation.tolist(), "separate": True}
