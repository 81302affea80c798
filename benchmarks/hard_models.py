"""Synthetic models that strain a surrogate, beside those of `sobol_core.testfunctions`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sobol_core import testfunctions
from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.testfunctions import KnownFunction

Product = Mapping[str, Callable[[Any], Floats]]
_CELLS = 20_000


def separable(name: str, inputs: Mapping[str, Any], products: Sequence[Product]) -> KnownFunction:
    """A sum of products of one-input functions, under any independent distributions."""
    space, seconds, squares = InputSpace.parse(inputs), {}, {}
    for key, distribution in zip(space.names, space.distributions, strict=True):
        if distribution.is_discrete:
            nodes, weights = distribution.atoms()
        elif np.isfinite(distribution.support).all():
            nodes, weights = distribution.ppf((np.arange(_CELLS) + 0.5) / _CELLS), np.ones(_CELLS)
        else:
            scores = np.linspace(-7, 7, _CELLS)
            nodes, weights = distribution.ppf(special.ndtr(scores)), np.exp(-(scores**2) / 2)
        weights = weights / weights.sum()
        values = np.array(
            [p[key](distribution.decode(nodes)) if key in p else nodes**0 for p in products]
        )
        seconds[key] = (values * weights) @ values.T
        squares[key] = np.outer(values @ weights, values @ weights)

    def moment(given: frozenset[str]) -> float:
        return float(math.prod((seconds if key in given else squares)[key] for key in inputs).sum())

    return KnownFunction(
        name,
        lambda x: sum(math.prod(f(x[key]) for key, f in p.items()) for p in products),
        inputs,
        lambda given: moment(given) - moment(frozenset()),
    )


def _cube(dimension: int) -> dict[str, tuple[float, float]]:
    return {f"x{i}": (0.0, 1.0) for i in range(1, dimension + 1)}


def _same(x: Floats) -> Floats:
    return x


def many_inputs(dimension: int = 50) -> KnownFunction:
    """The g-function with a_i = (i - 1)^2: every input acts, and each less than the one before."""
    function = testfunctions.g_function([i**2 for i in range(dimension)])
    return replace(function, name=f"g, {dimension} inputs")


def mixed_types() -> KnownFunction:
    """Two integers, two categories and two continuous inputs, which interact across types."""
    inputs = {
        "layers": {"dist": "integer", "low": 1, "high": 8},
        "bolts": {"dist": "integer", "low": 2, "high": 40},
        "metal": {"values": ["steel", "brass", "zinc", "lead"], "weights": [5, 3, 1.5, 0.5]},
        "finish": {"values": ["raw", "painted"]},
        "load": (0.0, 1.0),
        "angle": (0.0, 3.0),
    }
    strength = {"steel": 1.0, "brass": 2.5, "zinc": -1.0, "lead": 4.0}
    products: list[Product] = [
        {"metal": lambda x: np.array([strength[label] for label in x]), "load": np.exp},
        {"layers": lambda x: x % 3 + np.sqrt(x), "angle": lambda x: 2 * np.sin(x)},
        {"bolts": lambda x: 12 / x, "finish": lambda x: 1.0 + (x == "raw"), "load": np.sqrt},
    ]
    return separable("integers and categories", inputs, products)


def failing(function: KnownFunction, share: float = 0.05) -> KnownFunction:
    """`function`, but a hash of the point makes `share` of the runs fail."""
    scrambled = testfunctions.noisy(function, 0.5)

    def model(x: Mapping[str, np.ndarray]) -> Floats:
        clean = function.model(x)
        chance = special.ndtr((scrambled.model(x) - clean) / math.sqrt(function.variance))
        return np.where(chance < share, np.nan, clean)

    return replace(function, name=f"{function.name}, {share:.0%} failing", model=model)


def peak() -> KnownFunction:
    """A narrow bump in three inputs on a slope in two more."""
    bump = {f"x{i}": lambda x, i=i: 2 * np.exp(-12 * (x - 0.2 * i) ** 2) for i in (1, 2, 3)}
    return separable("peak", _cube(5), [bump, {"x4": lambda x: 2 * x}, {"x5": _same}])


def oscillating(rates: Sequence[float] = (7, 5, 3, 2, 1, 0.5)) -> KnownFunction:
    """cos(rates . x + 1), nearly all interaction."""
    inputs = _cube(len(rates))
    means = dict(zip(inputs, rates, strict=True))

    def wave(rate: float) -> complex:
        return (np.exp(1j * rate) - 1) / (1j * rate)

    def moment(given: frozenset[str]) -> float:
        level = math.prod(abs(wave(r)) ** 2 for key, r in means.items() if key not in given)
        swing = math.prod(wave(2 * r) if k in given else wave(r) ** 2 for k, r in means.items())
        return float(level + (np.exp(2j) * swing).real) / 2

    return KnownFunction(
        "oscillating",
        lambda x: np.cos(1 + sum(rate * x[key] for key, rate in means.items())),
        inputs,
        lambda given: moment(given) - moment(frozenset()),
    )


def corner() -> KnownFunction:
    """Smooth but for a jump in a corner that holds 2% of the input space."""
    jump = {"x1": lambda x: 1.5 * (x > 0.8), "x3": lambda x: 1.0 * (x < 0.1)}
    return separable("corner jump", _cube(4), [{"x1": np.exp}, {"x2": np.square}, jump])


def hinges() -> KnownFunction:
    """Thresholds and a root, of normal, Weibull and beta inputs."""
    inputs = {
        "x1": {"dist": "normal", "mean": 0, "sd": 1},
        "x2": {"dist": "scipy.weibull_min", "c": 1.5},
        "x3": {"dist": "scipy.beta", "a": 2, "b": 5},
        "x4": {"dist": "normal", "mean": 1, "sd": 0.3},
        "x5": (0.0, 1.0),
    }
    products: list[Product] = [
        {"x1": lambda x: np.maximum(x - 0.3, 0), "x4": _same},
        {"x2": lambda x: np.minimum(x, 1.2), "x3": lambda x: 2 * np.sqrt(x)},
        {"x5": lambda x: 0.3 * np.log(x + 0.01)},
    ]
    return separable("hinges", inputs, products)


def hidden_pairs(dimension: int = 20) -> KnownFunction:
    """Pure interactions, which a Sobol' design can confuse with other inputs' effects."""

    def centred(x: Floats) -> Floats:
        return 2 * x - 1

    products: list[Product] = [{f"x{i}": lambda x, i=i: np.sin(3 * x) / i} for i in range(1, 9)]
    for members in ((2, 11), (5, 17), (3, 4, 14), (9, 13, 20)):
        products.append({f"x{i}": centred for i in members} | {"x1": lambda x: 0.6 + 0 * x})
    return separable("hidden pairs", _cube(dimension), products)


def lognormal_ratio() -> KnownFunction:
    """Load times length cubed over stiffness, plus a term of its own: all lognormal."""
    spreads = {"load": 0.5, "length": 0.1, "stiffness": 0.3, "slack": 0.8, "idle": 0.5}
    inputs = {k: {"dist": "lognormal", "log_mean": 0, "log_sd": sd} for k, sd in spreads.items()}
    bending = {"load": _same, "length": lambda x: x**3, "stiffness": np.reciprocal}
    return separable("lognormal ratio", inputs, [bending, {"slack": lambda x: 0.4 * x}])
