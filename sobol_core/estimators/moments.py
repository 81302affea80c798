"""Model-free indices as functions of sums over the rows of a design.

Every estimator is a function of a few means, S = h(sum of m(row) / rows). A `*_moments` function
is an m: it turns outputs (rows, terms, columns) into (rows, moments x terms, columns), with zeros
where a run is missing or failed. The matching `read_*` function is the h, of sums (..., moments x
terms, columns). So a block updates the estimates by adding its sums (Gilquin 2016, equation 4.9),
and resampling weights rows. The outputs a, b and c are those of `pick_freeze`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats, ratio_or_zero
from sobol_core.estimators.pick_freeze import PAIR_ESTIMATORS, Pair, first_and_total

# How many moments each `*_moments` function lists. The first always counts the whole rows.
TRIPLE_MOMENTS = 12
PRODUCT_MOMENTS = 5
REPLICA_MOMENTS = 8
EFFECT_MOMENTS = 7


class Readout(NamedTuple):
    """Indices, with what their intervals need to know. Each is (..., terms, columns).

    `variance` is the output's. `concentration` is one over the number of rows that in effect carry
    the estimate: sum t^2 / (sum |t|)^2 of their terms t. For reasons that resampling cannot see,
    the true index may be up to `below` under the estimate and `above` over it.
    """

    value: Floats
    variance: Floats
    rows: Floats
    concentration: Floats
    below: Floats
    above: Floats

    @classmethod
    def unbiased(cls, value: Floats, *figures: Floats) -> "Readout":
        """From the first four fields."""
        return cls(value, *figures, *np.zeros((2, *value.shape)))

    @classmethod
    def joined(cls, readouts: Sequence["Readout"]) -> "Readout":
        return cls(*(np.concatenate(parts, axis=-2) for parts in zip(*readouts, strict=True)))

    def of_terms(self, terms: slice | np.ndarray) -> "Readout":
        return Readout(*(figure[..., terms, :] for figure in self))


def triple_moments(a: Floats, b: Floats, c: Floats) -> Floats:
    """1, a, b, c, a^2, b^2, c^2, ab, ac, bc and, for the tails, (a - c)^4 and a^4 + b^4."""
    whole = ~np.isnan(a + b + c)
    a, b, c = (np.where(whole, outputs, 0.0) for outputs in (a, b, c))
    aa, bb, change = a * a, b * b, (a - c) ** 2
    products = [aa, bb, c * c, a * b, a * c, b * c, change * change, aa * aa + bb * bb]
    return np.concatenate([whole, a, b, c, *products], axis=1)


def read_triples(sums: Floats, estimator: str) -> tuple[Readout, Readout]:
    """Var E[y | x_u] / Var y and E Var[y | x_-u] / Var y, by `first_and_total`."""
    rows, (a, b, c, aa, bb, cc, ab, ac, bc, change4, fourth) = _means(sums, TRIPLE_MOMENTS)
    pairs = Pair(a, b, aa, bb, ab), Pair(a, c, aa, cc, ac), Pair(b, c, bb, cc, bc)
    tails = np.fmax(ratio_or_zero(change4, (aa + cc - 2 * ac) ** 2), fourth / (aa + bb) ** 2)
    first, total = (
        Readout.unbiased(index, pairs[0].variance, rows, tails / rows)
        for index in first_and_total(estimator, *pairs)
    )
    return first, total


def product_moments(partial: Floats, variance: Floats) -> Floats:
    """1, p, v, |p| and p^2, for terms with E[p] a partial variance and E[v] = Var y."""
    whole = ~np.isnan(partial + variance)
    partial, variance = np.where(whole, partial, 0.0), np.where(whole, variance, 0.0)
    return np.concatenate([whole, partial, variance, np.abs(partial), partial**2], axis=1)


def read_products(sums: Floats) -> Readout:
    """S = E[p] / E[v], as for Owen's (2013) p = (b - mirror) (c - a) and v = (a - b)^2 / 2."""
    rows, (partial, variance, size, square) = _means(sums, PRODUCT_MOMENTS)
    return Readout.unbiased(
        partial / variance, variance, rows, ratio_or_zero(square, size**2) / rows
    )


def powers(outputs: Floats) -> Floats:
    """1, y and y^2 along a new first axis; all zero for a failed run."""
    whole = ~np.isnan(outputs)
    outputs = np.where(whole, outputs, 0.0)
    return np.stack([whole, outputs, outputs * outputs])


def replica_moments(left: Floats, right: Floats, chance: Floats) -> Floats:
    """1, b, c, b^2, c^2, bc, b^4 and `chance`, for replicated designs (Gilquin 2016, chapter 4).

    `left` is the `powers` of each left run b, and `right` their mean over the runs c that match it.
    `chance` is the product of the two designs' means over the increment, one for each column.
    """
    (ran, b, bb), (matched, c, cc) = left, right
    whole = ran * matched
    products = [bb * matched, ran * cc, b * c, bb * bb * matched, whole * chance]
    return np.concatenate([whole, b * matched, ran * c, *products], axis=1)


def read_replicas(sums: Floats, estimator: str) -> Readout:
    """Closed indices, Cov(b, c) / Var y.

    The two designs hold the same values of the other inputs too, so a chance high or low mean of an
    increment is common to both, and passes for shared variance. That bias is at most the
    covariance of the increments' means.
    """
    rows, (b, c, bb, cc, bc, fourth, chance) = _means(sums, REPLICA_MOMENTS)
    pair = Pair(b, c, bb, cc, bc)
    index, bias = PAIR_ESTIMATORS[estimator](pair), np.maximum(chance - b * c, 0) / pair.variance
    return Readout(index, pair.variance, rows, fourth / bb**2 / rows, bias, np.zeros_like(bias))


def effect_moments(change: Floats, step: Floats) -> Floats:
    """1, |s|, |d|, d sign(s), d^2, ds and s^2, for the output's change d over an input's step s."""
    whole = ~np.isnan(change)
    change, step = np.where(whole, change, 0.0), np.where(whole, step, 0.0)
    products = [np.abs(change), change * np.sign(step), change**2, change * step, step**2]
    return np.concatenate([whole, np.abs(step), *products], axis=1)


def read_effects(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Morris's (1991) mu, mu_star and sigma of the effects d / s.

        mu = E[d sign(s)] / E|s|,   mu_star = E|d| / E|s|,   sigma^2 = E[(d - mu s)^2] / E[s^2]

    Effects are so weighted by their steps, lest a jump or noise met by a short one swamp the rest.
    """
    _, (length, size, signed, square, cross, step_square) = _means(sums, EFFECT_MOMENTS)
    mu = signed / length
    spread = (square - 2 * mu * cross) / step_square + mu**2
    return mu, size / length, np.sqrt(np.maximum(spread, 0))


def _means(sums: Floats, moments: int) -> tuple[Floats, Floats]:
    """The count of whole rows, and the other moments' means along a new first axis."""
    split = np.moveaxis(sums.reshape(*sums.shape[:-2], moments, -1, sums.shape[-1]), -3, 0)
    return split[0], split[1:] / split[0]
