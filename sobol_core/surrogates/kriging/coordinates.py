"""The coordinates that a kernel sees, and the input laws as quadrature rules in them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.inputs.laws import Law
from sobol_core.inputs.space import InputSpace

_PANELS, _NODES_PER_PANEL = 32, 4
_MAX_ATOMS = 1024
# Normal scores beyond this have a probability of 2e-9.
_LAST_SCORE = 6.0
# This central share of a law is given unit length.
_SPAN = np.array([0.01, 0.5, 0.99])


class Measure(NamedTuple):
    """One input's law as a quadrature rule."""

    nodes: Floats
    weights: Floats


class Coordinates:
    """Each input on a scale where models tend to be smooth, and about [0, 1] is its range.

    The distribution function would also give [0, 1], but it makes even a linear model of a
    normal input singular at both ends.
    """

    def __init__(self, space: InputSpace) -> None:
        self.space = space
        self.categorical = tuple(i for i, law in enumerate(space.laws) if law.labels is not None)
        self.scales = [_scale_of(law) for law in space.laws]

    def scale(self, points: Floats) -> Floats:
        """Physical points (n, d) in the kernel's coordinates."""
        return np.column_stack([scale(points[:, i]) for i, scale in enumerate(self.scales)])

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        rules = (quadrature_rule(law) for law in self.space.laws)
        return tuple(
            Measure(scale(values), weights / weights.sum())
            for scale, (values, weights) in zip(self.scales, rules, strict=True)
        )


def _scale_of(law: Law) -> Callable[[Floats], Floats]:
    if law.labels is not None:
        return lambda values: values
    warp = _warp_of(law)
    ends = np.array([0.0, 1.0]) if law.family == "uniform" else _SPAN[::2]
    low, high = warp(law.ppf(ends))
    return lambda values: (warp(values) - low) / (high - low or 1.0)


def _warp_of(law: Law) -> Callable[[Floats], Floats]:
    """Normal scores for an unbounded law; else the logarithm if that removes a strong skew."""
    if not law.is_discrete and law.family != "norm" and np.isinf(law.support).any():
        return lambda values: special.ndtri(np.clip(law.cdf(values), 1e-13, 1 - 1e-13))
    quantiles = law.ppf(_SPAN)
    if law.support[0] > 0 and _skew(quantiles) > 0.2 + _skew(np.log(quantiles)):
        return lambda values: np.log(np.maximum(values, law.support[0] / 1000))
    return lambda values: values


def _skew(quantiles: Floats) -> float:
    low, middle, high = quantiles
    return abs(high + low - 2 * middle) / (high - low or 1.0)


def quadrature_rule(law: Law) -> tuple[Floats, Floats]:
    """Physical nodes and their weights."""
    if law.is_discrete and np.ptp(law.ppf(np.array([0.0, 1.0]))) < _MAX_ATOMS:
        return law.atoms()
    if law.family in ("uniform", "loguniform", "randint"):
        unit, weights = _gauss_legendre(_PANELS)
        return law.ppf(unit), weights
    # In normal scores a quantile function is smooth, even where it is singular at 0 or 1.
    unit, weights = _gauss_legendre(2 * _PANELS)
    scores = _LAST_SCORE * (2 * unit - 1)
    return law.ppf(special.ndtr(scores)), weights * np.exp(-(scores**2) / 2)


def _gauss_legendre(panels: int) -> tuple[Floats, Floats]:
    """A composite rule on [0, 1]: most kernels are only piecewise smooth."""
    nodes, weights = special.roots_legendre(_NODES_PER_PANEL)
    unit = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return unit.ravel(), np.tile(weights, panels) / (2 * panels)
