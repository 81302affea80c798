"""The coordinates that a kernel sees, and the input distributions as quadrature rules in them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace

# 128 nodes for a bounded input, and twice as many in normal scores.
_PANELS = 32
_NODES_PER_PANEL = 4
# A discrete input with more values than this is integrated as a continuous one.
_MAX_ATOMS = 1024
# Normal scores beyond this have a probability of 2e-9.
_LAST_SCORE = 6.0
# This central share of a distribution is given unit length.
_SPAN = np.array([0.01, 0.5, 0.99])


class Measure(NamedTuple):
    """One input's distribution as a quadrature rule."""

    nodes: Floats
    weights: Floats


class KernelCoordinates:
    """Each input on a scale where models tend to be smooth, and about [0, 1] is its range.

    The distribution function would also give [0, 1], but it makes even a linear model of a
    normal input singular at both ends.
    """

    def __init__(self, space: InputSpace) -> None:
        self.space = space
        self.categorical = tuple(i for i, d in enumerate(space.distributions) if d.labels)
        self.scales = [_scale_of(distribution) for distribution in space.distributions]

    def scale(self, points: Floats) -> Floats:
        """Physical points (n, d) in the kernel's coordinates."""
        return np.column_stack([scale(points[:, i]) for i, scale in enumerate(self.scales)])

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        rules = (quadrature_rule(distribution) for distribution in self.space.distributions)
        return tuple(
            Measure(scale(values), weights / weights.sum())
            for scale, (values, weights) in zip(self.scales, rules, strict=True)
        )


def _scale_of(distribution: Distribution) -> Callable[[Floats], Floats]:
    if distribution.labels is not None:
        return lambda values: values
    warp = _warp_of(distribution)
    ends = np.array([0.0, 1.0]) if distribution.family == "uniform" else _SPAN[::2]
    low, high = warp(distribution.ppf(ends))
    return lambda values: (warp(values) - low) / (high - low or 1.0)


def _warp_of(distribution: Distribution) -> Callable[[Floats], Floats]:
    """Normal scores if it is unbounded; else the logarithm, if that removes a strong skew."""
    is_unbounded = not distribution.is_discrete and np.isinf(distribution.support).any()
    if is_unbounded and distribution.family != "norm":
        return lambda values: special.ndtri(np.clip(distribution.cdf(values), 1e-13, 1 - 1e-13))
    quantiles = distribution.ppf(_SPAN)
    if distribution.support[0] > 0 and _skew(quantiles) > 0.2 + _skew(np.log(quantiles)):
        return lambda values: np.log(np.maximum(values, distribution.support[0] / 1000))
    return lambda values: values


def _skew(quantiles: Floats) -> float:
    low, middle, high = quantiles
    return abs(high + low - 2 * middle) / (high - low or 1.0)


def quadrature_rule(distribution: Distribution) -> tuple[Floats, Floats]:
    """Physical nodes and their weights."""
    if distribution.has_few_values(_MAX_ATOMS):
        return distribution.atoms()
    if distribution.family in ("uniform", "loguniform", "randint"):
        unit, weights = gauss_legendre(_PANELS)
        return distribution.ppf(unit), weights
    # In normal scores a quantile function is smooth, even where it is singular at 0 or 1.
    unit, weights = gauss_legendre(2 * _PANELS)
    scores = _LAST_SCORE * (2 * unit - 1)
    return distribution.ppf(special.ndtr(scores)), weights * np.exp(-(scores**2) / 2)


def gauss_legendre(panels: int) -> tuple[Floats, Floats]:
    """A composite rule on [0, 1]: most kernels are only piecewise smooth."""
    nodes, weights = special.roots_legendre(_NODES_PER_PANEL)
    unit = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return unit.ravel(), np.tile(weights, panels) / (2 * panels)
