"""Sums over rows that the model-free indices are functions of.

A `*_moments` function turns outputs of shape (rows, terms, columns) into (rows, moments x terms,
columns), with zeros where a run is missing or failed. Sums of those rows, over any part of a
design, go to the matching `read_*` function. So estimates are updated by adding a block's sums, and
resampled by weighting rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.estimators.pick_freeze import PAIR_ESTIMATORS, Pair, Triple, first_and_total

TRIPLE_MOMENTS, PRODUCT_MOMENTS, REPLICA_MOMENTS, EFFECT_MOMENTS = 12, 5, 8, 7


class Reading(NamedTuple):
    """Indices, with what their intervals need to know. Each is (..., terms, columns).

    `variance` is the output's. `concentration` is one over the number of rows that in effect carry
    the estimate. For reasons that resampling cannot see, the true index may be up to `below` under
    the estimate and `above` over it.
    """

    value: Floats
    variance: Floats
    rows: Floats
    concentration: Floats
    below: Floats
    above: Floats

    @classmethod
    def unbiased(
        cls, value: Floats, variance: Floats, rows: Floats, concentration: Floats
    ) -> "Reading":
        zeros = np.zeros_like(value)
        return cls(value, variance, rows, concentration, zeros, zeros)

    @classmethod
    def joined(cls, readings: Sequence["Reading"]) -> "Reading":
        return cls(*(np.concatenate(parts, axis=-2) for parts in zip(*readings, strict=True)))

    def of_terms(self, terms: slice | np.ndarray) -> "Reading":
        return Reading(*(figure[..., terms, :] for figure in self))


def triple_moments(a: Floats, b: Floats, c: Floats) -> Floats:
    whole = ~np.isnan(a + b + c)
    a, b, c = (np.where(whole, outputs, 0.0) for outputs in (a, b, c))
    aa, bb, change = a * a, b * b, (a - c) ** 2
    products = [aa, bb, c * c, a * b, a * c, b * c, change * change, aa * aa + bb * bb]
    return np.concatenate([whole, a, b, c, *products], axis=1)


def read_triples(sums: Floats, estimator: str) -> tuple[Reading, Reading]:
    """The first-order and the total indices."""
    rows, (a, b, c, aa, bb, cc, ab, ac, bc, change4, fourth) = _means(sums, TRIPLE_MOMENTS)
    means = Triple(Pair(a, b, aa, bb, ab), Pair(a, c, aa, cc, ac), Pair(b, c, bb, cc, bc))
    tails = np.fmax(_ratio(change4, (aa + cc - 2 * ac) ** 2), fourth / (aa + bb) ** 2)
    first, total = (
        Reading.unbiased(index, means.ab.variance, rows, tails / rows)
        for index in first_and_total(estimator, means)
    )
    return first, total


def product_moments(partial: Floats, variance: Floats) -> Floats:
    """Of terms whose means are a partial variance and the whole variance."""
    whole = ~np.isnan(partial + variance)
    partial, variance = np.where(whole, partial, 0.0), np.where(whole, variance, 0.0)
    return np.concatenate([whole, partial, variance, np.abs(partial), partial**2], axis=1)


def read_products(sums: Floats) -> Reading:
    rows, (partial, variance, size, square) = _means(sums, PRODUCT_MOMENTS)
    return Reading.unbiased(partial / variance, variance, rows, _ratio(square, size**2) / rows)


def powers(outputs: Floats) -> Floats:
    """The powers 0, 1 and 2 of each output, stacked; all zero for a failed run."""
    whole = ~np.isnan(outputs)
    outputs = np.where(whole, outputs, 0.0)
    return np.stack([whole, outputs, outputs * outputs])


def replica_moments(left: Floats, right: Floats, chance: Floats) -> Floats:
    """From the `powers` of each left run, and their mean over the right runs that match it.

    `chance` is the product of the two designs' means over the increment, one for each column.
    """
    (ran, b, bb), (matched, c, cc) = left, right
    whole = ran * matched
    products = [bb * matched, ran * cc, b * c, bb * bb * matched, whole * chance]
    return np.concatenate([whole, b * matched, ran * c, *products], axis=1)


def read_replicas(sums: Floats, estimator: str) -> Reading:
    """Closed indices.

    The two designs hold the same values of the other inputs too, so a chance high or low mean of an
    increment is common to both, and passes for shared variance. That bias is at most the
    covariance of the increments' means.
    """
    rows, (b, c, bb, cc, bc, fourth, chance) = _means(sums, REPLICA_MOMENTS)
    pair = Pair(b, c, bb, cc, bc)
    index, bias = PAIR_ESTIMATORS[estimator](pair), np.maximum(chance - b * c, 0) / pair.variance
    return Reading(index, pair.variance, rows, fourth / bb**2 / rows, bias, np.zeros_like(bias))


def effect_moments(change: Floats, step: Floats) -> Floats:
    """Of the output's `change` over a `step` of one input."""
    whole = ~np.isnan(change)
    change, step = np.where(whole, change, 0.0), np.where(whole, step, 0.0)
    products = [np.abs(change), change * np.sign(step), change**2, change * step, step**2]
    return np.concatenate([whole, np.abs(step), *products], axis=1)


def read_effects(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Morris's mu, mu_star and sigma.

    An effect is a change over its step. It is weighted by the step's length, in sigma squared, so
    that a jump or noise met by a short step does not swamp the rest.
    """
    _, (length, size, signed, square, cross, step_square) = _means(sums, EFFECT_MOMENTS)
    mu = signed / length
    spread = (square - 2 * mu * cross) / step_square + mu**2
    return mu, size / length, np.sqrt(np.maximum(spread, 0))


def _means(sums: Floats, moments: int) -> tuple[Floats, Floats]:
    """The count of whole rows, and the other moments' means along a new first axis."""
    split = np.moveaxis(sums.reshape(*sums.shape[:-2], moments, -1, sums.shape[-1]), -3, 0)
    return split[0], split[1:] / split[0]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Zero where there is nothing to divide by, as for an input that changes nothing."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
