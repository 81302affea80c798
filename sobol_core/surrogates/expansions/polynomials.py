"""Orthonormal functions of one input, under that input's own distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Protocol

import numpy as np
from scipy import special

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import MAX_INPUTS
from sobol_core.surrogates.kriging.coordinates import gauss_legendre

# A function that needs more of one input is not smooth enough for polynomials.
MAX_DEGREE = 30
# Just above the exponential's 9. Polynomials of a heavier distribution keep their variance in tails
# that no design visits, and may not even span its square-integrable functions.
_HEAVY_KURTOSIS = 9.5
# Between the triangular distribution's 2.4 and the normal distribution's 3.
_TAILED_KURTOSIS = 2.6
# With so few values, any family holds every function at a low degree.
_FEW_ATOMS = 4
# 1 would give the distribution function itself, in which even a linear effect is singular.
_SQUEEZE = 1.4
_LEGENDRE_FAMILIES = ("uniform", "loguniform", "reciprocal")
# The normal score of the place where `Distribution.ppf` cuts an unbounded distribution.
_LAST_SCORE = 7.03
# A degree whose products with the lower ones are off by more than this is lost to rounding.
_ORTHONORMAL = 1e-7
# Many short Gauss panels, as a quantile function may have kinks.
_PANELS = 400


class Family(Protocol):
    """Functions of one input with mean 0 and variance 1, uncorrelated with each other."""

    @property
    def degrees(self) -> Integers:
        """The ascending degree of each function, from the constant's 0."""

    def __call__(self, values: Floats) -> Floats:
        """The constant 1 and then each function, as (functions, n)."""


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Polynomials in t = `variable(x)`, with t p_k = b_k p_(k+1) + a_k p_k + b_(k-1) p_(k-1)."""

    variable: Callable[[Floats], Floats]
    a: Floats
    b: Floats

    @property
    def degrees(self) -> Integers:
        return np.arange(len(self.a) + 1)

    def __call__(self, values: Floats) -> Floats:
        t = self.variable(values)
        table = np.ones((len(self.a) + 1, len(t)))
        for k, (a, b) in enumerate(zip(self.a, self.b, strict=True)):
            table[k + 1] = ((t - a) * table[k] - (self.b[k - 1] * table[k - 1] if k else 0)) / b
        return table


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each category against all later ones. Categories have no order, so all are of degree 1."""

    atoms: Floats
    weights: Floats

    @property
    def degrees(self) -> Integers:
        return np.minimum(np.arange(len(self.atoms)), 1)

    def __call__(self, values: Floats) -> Floats:
        atoms, own = self.atoms[:-1, None], self.weights[:-1, None]
        later = np.cumsum(self.weights[::-1])[-2::-1, None]
        contrasts = (values == atoms) / own - (values > atoms) / later
        return np.vstack([np.ones(len(values)), contrasts / np.sqrt(1 / own + 1 / later)])


def hermite(score: Callable[[Floats], Floats]) -> Polynomials:
    """For a `score` that is standard normal."""
    return Polynomials(score, np.zeros(MAX_DEGREE), np.sqrt(np.arange(1.0, MAX_DEGREE + 1)))


def jacobi(unit: Callable[[Floats], Floats], p: float = 1.0, q: float = 1.0) -> Polynomials:
    """For a `unit` that follows Beta(p, q); by default uniform, which gives Legendre's."""
    # The distribution's continued fraction, which unlike the textbook recurrence has no 0/0 cases.
    k = np.arange(1.0, MAX_DEGREE + 1)
    s = p + q + 2 * k
    even = k * (q + k - 1) / ((s - 2) * (s - 1))
    odd = np.r_[p / (p + q), (p + k) * (p + q + k - 1) / ((s - 1) * s)][:-1]
    return Polynomials(unit, odd + np.r_[0, even[:-1]], np.sqrt(odd * even))


def laguerre(variable: Callable[[Floats], Floats], shape: float) -> Polynomials:
    """For a `variable` that follows the gamma distribution of this shape and scale 1."""
    k = np.arange(float(MAX_DEGREE))
    return Polynomials(variable, 2 * k + shape, np.sqrt((k + 1) * (k + shape)))


@lru_cache(maxsize=2 * MAX_INPUTS)
def polynomials_of(distribution: Distribution) -> Family:
    """The distribution's own polynomials; if it is heavy-tailed, those of its normal score."""
    if distribution.family == "categorical":
        return Contrasts(*distribution.atoms())
    if distribution.family in _LEGENDRE_FAMILIES:
        return jacobi(distribution.cdf)
    score = partial(_normal_score, distribution)
    if distribution.family == "lognorm":
        return hermite(score)
    nodes, weights = _quadrature(distribution)
    if len(nodes) == 1:
        return Contrasts(nodes, weights)
    if _kurtosis(nodes, weights) > _HEAVY_KURTOSIS:
        return by_quadrature(score, nodes, weights) if distribution.is_discrete else hermite(score)
    return _classical(distribution) or by_quadrature(np.asarray, nodes, weights)


@lru_cache(maxsize=2 * MAX_INPUTS)
def bounded_polynomials_of(distribution: Distribution) -> Polynomials | None:
    """Polynomials in a variable that squeezes the tails; None if there are none to speak of.

    A distribution's own polynomials swing wildly in its tails, where no run holds them. They suit
    an effect that keeps growing there, and these suit one that levels off or oscillates.
    """
    if distribution.family in ("categorical", *_LEGENDRE_FAMILIES):
        return None
    nodes, weights = _quadrature(distribution)
    if len(nodes) <= _FEW_ATOMS or _kurtosis(nodes, weights) < _TAILED_KURTOSIS:
        return None
    return by_quadrature(
        lambda x: special.ndtr(_normal_score(distribution, x) / _SQUEEZE), nodes, weights
    )


def _normal_score(distribution: Distribution, values: Floats) -> Floats:
    return np.clip(special.ndtri(distribution.cdf(values)), -_LAST_SCORE, _LAST_SCORE)


def _kurtosis(nodes: Floats, weights: Floats) -> float:
    # Scaled by the largest node first, so that fourth powers neither overflow nor vanish.
    scaled = (nodes - weights @ nodes) / np.abs(nodes).max()
    return float(weights @ scaled**4 / (weights @ scaled**2) ** 2)


def _classical(distribution: Distribution) -> Polynomials | None:
    if distribution.family not in ("norm", "gamma", "expon", "chi2", "erlang", "beta"):
        return None
    low, high = distribution.support
    mean, sd = float(distribution.frozen.mean()), float(distribution.frozen.std())
    if distribution.family == "norm":
        return hermite(lambda x: (x - mean) / sd)
    if distribution.family == "beta":
        centre = (mean - low) / (high - low)
        size = centre * (1 - centre) * ((high - low) / sd) ** 2 - 1
        return jacobi(lambda x: (x - low) / (high - low), centre * size, (1 - centre) * size)
    shape = ((mean - low) / sd) ** 2
    return laguerre(lambda x: (x - low) * shape / (mean - low), shape)


def _quadrature(distribution: Distribution) -> tuple[Floats, Floats]:
    """Nodes and weights of the distribution as it is sampled, with its tails cut."""
    if distribution.has_few_values():
        return distribution.atoms()
    unit, weights = gauss_legendre(_PANELS)
    scores, tail = _LAST_SCORE * (2 * unit - 1), special.ndtr(-_LAST_SCORE)
    masses = 2 * _LAST_SCORE * weights * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return distribution.ppf(np.r_[0, special.ndtr(scores), 1]), np.r_[tail, masses, tail]


def by_quadrature(
    variable: Callable[[Floats], Floats], nodes: Floats, weights: Floats, most: int = MAX_DEGREE
) -> Polynomials:
    """Lanczos's recurrence for a discrete measure, as far as it evaluates to orthonormal values."""
    raw = variable(nodes)
    centre = weights @ raw
    spread = np.abs(raw - centre).max()
    t = (raw - centre) / spread
    vectors = [np.sqrt(weights)]
    a, b = [], []
    for _ in range(min(most, len(np.unique(t)) - 1)):
        vector, earlier = t * vectors[-1], np.array(vectors)
        a.append(vector @ vectors[-1])
        for _ in range(2):
            vector = vector - (earlier @ vector) @ earlier
        b.append(np.linalg.norm(vector))
        vectors.append(vector / b[-1])

    def standardised(values: Floats) -> Floats:
        return (variable(values) - centre) / spread

    table = Polynomials(standardised, np.array(a), np.array(b))(nodes)
    defects = np.abs(np.tril((table * weights) @ table.T - np.eye(len(table)))).max(axis=1)
    degree = max(1, int(np.sum(np.maximum.accumulate(defects) < _ORTHONORMAL)) - 1)
    return Polynomials(standardised, np.array(a[:degree]), np.array(b[:degree]))
