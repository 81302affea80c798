"""Credible intervals of an index, a ratio of quadratic forms in normal coefficients.

Pronzato (2017), section 5.3. They take the model and its prior on trust.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg, special

from sobol_core.arrays import Floats
from sobol_core.surrogates.expansions.bayesian import matrix_root

# The draws only place the knots, so their error does not reach the interval.
_DRAWS = 4000
# Each costs an eigendecomposition, and on the normal scale the quantiles are nearly straight.
_KNOTS = 9
# A bound on the work of Imhof's integral, in nodes times weights.
_MOST_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A fit's non-constant coefficients: `covariance` (M, M), and each index's `shares` (T, M)."""

    covariance: Floats
    shares: Floats

    @cached_property
    def root(self) -> Floats:
        return matrix_root(self.covariance)


@dataclass(frozen=True, eq=False)
class Component:
    """An independent vector of coefficients, normal with `variance` times their covariance.

    One output has one component. An aggregate adds the variances of several.
    """

    coefficients: Coefficients
    mean: Floats
    variance: float


def estimates(components: Sequence[Component]) -> Floats:
    """The indices (T,) of the posterior mean b: shares b^2 / sum b^2 (5.2)."""
    return np.sum([c.coefficients.shares @ c.mean**2 for c in components], 0) / _size(components)


def gradients(components: Sequence[Component]) -> list[Floats]:
    """For each component, the indices' derivatives (T, M) in its coefficients (5.4)."""
    indices, size = estimates(components)[:, None], _size(components)
    return [2 * (c.coefficients.shares - indices) * c.mean / size for c in components]


def variances(components: Sequence[Component]) -> Floats:
    """The indices' posterior variances (T,) by the delta method (5.6)."""
    pairs = zip(components, gradients(components), strict=True)
    each = [c.variance * np.sum(g @ c.coefficients.covariance * g, axis=1) for c, g in pairs]
    return np.maximum(np.sum(each, axis=0), 0)


def normal_intervals(components: Sequence[Component], confidence: float) -> Floats:
    """(2, T): the normal approximation, cut to [0, 1]."""
    margin = special.ndtri((1 + confidence) / 2) * np.sqrt(variances(components))
    return np.clip(estimates(components) + np.outer([-1, 1], margin), 0, 1)


def shortest_intervals(components: Sequence[Component], confidence: float) -> Floats:
    """(2, T): the shortest intervals of the exact distribution.

    Each value of its distribution function costs an eigendecomposition. So it is computed at a few
    knots, which a simulation places, and its inverse is interpolated on the normal scale.
    """
    rng, parts, whole = np.random.default_rng(0), 0.0, 0.0
    for c in components:
        noise = c.coefficients.root @ rng.standard_normal((len(c.mean), _DRAWS))
        squares = (c.mean[:, None] + np.sqrt(c.variance) * noise) ** 2
        parts, whole = parts + c.coefficients.shares @ squares, whole + squares.sum(axis=0)
    reach = special.ndtri(1 - (1 - confidence) / 50)
    levels = special.ndtr(np.linspace(-reach, reach, _KNOTS))
    knots = np.quantile(np.divide(parts, whole), levels, axis=1).T
    return np.transpose([_shortest(components, *own, confidence) for own in enumerate(knots)])


def probability_below(components: Sequence[Component], term: int, ratio: float) -> float:
    """The exact posterior probability that index number `term` is at most `ratio`."""
    weights, centres = [], []
    for coefficients in dict.fromkeys(c.coefficients for c in components):
        root = coefficients.root
        form = root.T @ ((coefficients.shares[term] - ratio)[:, None] * root)
        values, vectors = linalg.eigh(form, driver="evd")
        for c in components:
            if c.coefficients is coefficients:
                white = linalg.solve_triangular(root, c.mean, lower=True)
                weights.append(c.variance * values)
                centres.append(white @ vectors / np.sqrt(c.variance))
    return probability_negative(np.concatenate(weights), np.concatenate(centres))


def probability_negative(weights: Floats, centres: Floats) -> float:
    """P(sum of weights * (Z + centres)^2 <= 0) for standard normal Z, by Imhof's integral (5.7).

    The midpoint rule is exact but for the probability beyond a distance set by its step, here far
    in the tails.
    """
    shifts = centres**2
    mean, sd = weights @ (1 + shifts), np.sqrt(weights**2 @ (2 + 4 * shifts))
    reach = 8 * sd + 30 * np.abs(weights).max()
    if abs(mean) >= reach:
        return float(mean <= 0)
    step, total, done = 4 * np.pi / (abs(mean) + reach), 0.0, 0
    while done * len(weights) < _MOST_VALUES:
        middles = np.arange(done, max(2 * done, 32)) + 0.5
        scaled = np.outer(step * middles, weights)
        damping = 1 / (1 + scaled**2)
        phase = (np.arctan(scaled).sum(axis=1) + (scaled * damping) @ shifts) / 2
        envelope = np.exp(np.log(damping).sum(axis=1) / 4 - (scaled**2 * damping) @ shifts / 2)
        total, done = total + np.sum(np.sin(phase) * envelope / middles), done + len(middles)
        if envelope[-1] < 1e-5:
            break
    return float(np.clip(0.5 - total / np.pi, 0, 1))


def _shortest(
    components: Sequence[Component], term: int, knots: Floats, confidence: float
) -> tuple[float, float]:
    if np.ptp(knots) < 1e-9:
        return knots[0], knots[-1]
    below = [probability_below(components, term, ratio) for ratio in knots]
    scores = special.ndtri(np.clip(below, 1e-9, 1 - 1e-9))
    scores, distinct = np.unique(np.maximum.accumulate(scores), return_index=True)
    # Rounding can put a knot on 0 or 1 itself.
    logits = special.logit(np.clip(knots[distinct], 1e-300, 1 - 1e-16))
    quantile = interpolate.PchipInterpolator(scores, logits)
    tails = np.linspace(0, 1 - confidence, 501)
    low, high = special.ndtri(tails), special.ndtri(np.minimum(tails + confidence, 1))
    # Beyond the knots, only the ends of the index's range are sure to hold the probability.
    lows = np.where(low < scores[0], 0, special.expit(quantile(low.clip(scores[0]))))
    highs = np.where(high > scores[-1], 1, special.expit(quantile(high.clip(max=scores[-1]))))
    best = np.argmin(highs - lows)
    return lows[best], highs[best]


def _size(components: Sequence[Component]) -> float:
    return float(sum(c.mean @ c.mean for c in components)) or 1.0
