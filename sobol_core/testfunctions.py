"""Test functions of the sensitivity literature, with their exact Sobol' indices.

>>> f = ishigami()
>>> result = sobol_core.estimate(f.model, f.inputs, groups=f.groups)
>>> f.exact("total", "x3")
0.2436...
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import combinations

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest
from sobol_core.inputs.space import InputSpace

__all__ = [
    "KnownFunction",
    "borehole",
    "bratley",
    "correlated_linear",
    "g_function",
    "ishigami",
    "lognormal_product",
    "noisy",
    "ordered_bratley",
    "ordered_g",
    "sobol_levitan",
    "step",
]

Columns = Mapping[str, np.ndarray]
# One product of a sum of products: the function of each input that it depends on.
_Product = Mapping[str, Callable[[Floats], np.ndarray]]
# Kinks and jumps at multiples of 1/1000 fall between cells, so the midpoint rule is good to 1e-8.
_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class KnownFunction:
    """A vectorized `model` with its `inputs` and `groups`, as `sobol_core.estimate` takes them.

    `partial_variance` gives Var E[y | the named inputs], for a set that splits no group but
    a `separate` one.
    """

    name: str
    model: Callable[[Columns], Floats]
    inputs: Mapping[str, object]
    partial_variance: Callable[[frozenset[str]], float]
    groups: tuple[Mapping[str, object], ...] = ()

    @cached_property
    def space(self) -> InputSpace:
        return InputSpace.parse(self.inputs, self.groups)

    @cached_property
    def variance(self) -> float:
        return self.partial_variance(frozenset(self.inputs))

    def exact(self, kind: str, *names: str) -> float:
        """The `first`, `total`, `second`, `closed` or `shapley` index of inputs or groups."""
        factors = self.space.uncoupled.factors
        members = {f.name: [self.space.names[i] for i in f.columns] for f in factors}
        for name in names:
            if name not in members:
                raise InputError(f"{name!r} is no input or group. {suggest(name, members)}")
        chosen = frozenset(member for name in names for member in members[name])
        if kind in ("first", "closed"):
            return self.partial_variance(chosen) / self.variance
        if kind == "total":
            return 1 - self.partial_variance(frozenset(self.inputs) - chosen) / self.variance
        if kind == "second":
            return self.exact("closed", *names) - sum(self.exact("first", name) for name in names)
        if kind == "shapley":
            others = [name for name in members if name not in names]
            gains = [
                [self.exact("closed", *u, *names) - self.exact("closed", *u) for u in sets]
                for sets in (combinations(others, size) for size in range(len(others) + 1))
            ]
            return float(np.mean([np.mean(of_size) for of_size in gains]))
        raise InputError(suggest(kind, ["first", "total", "second", "closed", "shapley"]), "kind")


def ishigami(a: float = 7.0, b: float = 0.1) -> KnownFunction:
    """sin(x1) (1 + b x3^4) + a sin(x2)^2 on [-pi, pi]^3: x3 acts only with x1."""
    products: list[_Product] = [
        {"x1": np.sin, "x3": lambda x: 1 + b * x**4},
        {"x2": lambda x: a * np.sin(x) ** 2},
    ]
    return _sum_of_products("Ishigami", products, 3, bounds=(-math.pi, math.pi))


def g_function(a: Sequence[float] = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> KnownFunction:
    """Sobol's product of (|4 x - 2| + a) / (1 + a): the smaller its `a`, the more an input does."""
    return _sum_of_products("g", _g_products(a), len(a))


def bratley(dimension: int = 6) -> KnownFunction:
    """The alternating sum -x1 + x1 x2 - x1 x2 x3 + ... of Bratley, Fox and Niederreiter."""
    return _sum_of_products("Bratley", _bratley_products(dimension), dimension)


def ordered_g() -> KnownFunction:
    """The g-function of a = (0, 1, 3, 6) with x3 <= x4 (Gilquin 2016, section 3.6.2)."""
    return _sum_of_products("ordered g", _g_products((0, 1, 3, 6)), 4, ordered=("x3", "x4"))


def ordered_bratley() -> KnownFunction:
    """Bratley's function of four inputs with x3 <= x4 (Gilquin 2016, section 3.6.2)."""
    return _sum_of_products("ordered Bratley", _bratley_products(4), 4, ordered=("x3", "x4"))


def sobol_levitan(
    b: Sequence[float] = (3.2797, 2.6467, 2.0606, 1.5258, 1.0476, 0.6340, 0.2973, 0.0638),
) -> KnownFunction:
    """exp(b . x), heavy-tailed; the default `b` is that of Svenson et al., table 6.1."""

    def growth(rate: float) -> Callable[[Floats], Floats]:
        return lambda x: np.exp(rate * x)

    product = dict(zip(_names(len(b)), map(growth, b), strict=True))
    return _sum_of_products("Sobol'-Levitan", [product], len(b))


def step() -> KnownFunction:
    """2 [x1 > 0.6] + 3 [x2 > 0.3] [x3 > 0.7] + x4: discontinuous, and x5 does nothing."""
    products: list[_Product] = [
        {"x1": lambda x: 2.0 * (x > 0.6)},
        {"x2": lambda x: 3.0 * (x > 0.3), "x3": lambda x: 1.0 * (x > 0.7)},
        {"x4": lambda x: x},
    ]
    return _sum_of_products("step", products, 5)


def lognormal_product(log_sd: Sequence[float] = (0.6, 0.4, 0.2, 0.1)) -> KnownFunction:
    """The product of lognormal inputs of median 1: unbounded and heavy-tailed."""
    spread = dict(zip(_names(len(log_sd)), log_sd, strict=True))
    squared_mean = math.exp(sum(sd**2 for sd in log_sd))
    return KnownFunction(
        "lognormal product",
        lambda x: np.prod([x[name] for name in spread], axis=0),
        {name: {"dist": "lognormal", "log_mean": 0, "log_sd": sd} for name, sd in spread.items()},
        lambda given: squared_mean * math.expm1(math.fsum(spread[name] ** 2 for name in given)),
    )


def correlated_linear(correlation: float = 0.6) -> KnownFunction:
    """x1 + x2 + 2 x3 of standard normal inputs, of which x1 and x2 are correlated."""
    return KnownFunction(
        "correlated linear",
        lambda x: x["x1"] + x["x2"] + 2 * x["x3"],
        {name: {"dist": "normal", "mean": 0, "sd": 1} for name in _names(3)},
        lambda given: (2 + 2 * correlation) * ("x1" in given) + 4.0 * ("x3" in given),
        ({"inputs": ["x1", "x2"], "correlation": correlation},),
    )


def borehole() -> KnownFunction:
    """Water flow through a borehole, with uniform inputs; the indices are by Gauss quadrature."""
    inputs = {
        "rw": (0.05, 0.15),
        "r": (100.0, 50_000.0),
        "Tu": (63_070.0, 115_600.0),
        "Hu": (990.0, 1110.0),
        "Tl": (63.1, 116.0),
        "Hl": (700.0, 820.0),
        "L": (1120.0, 1680.0),
        "Kw": (9855.0, 12_045.0),
    }

    def model(x: Columns) -> Floats:
        log_ratio = np.log(x["r"] / x["rw"])
        leak = 2 * x["L"] * x["Tu"] / (log_ratio * x["rw"] ** 2 * x["Kw"])
        head = 2 * np.pi * x["Tu"] * (x["Hu"] - x["Hl"])
        return head / (log_ratio * (1 + leak + x["Tu"] / x["Tl"]))

    # Only log(r) is far from a polynomial of low degree.
    rules = {name: special.roots_sh_legendre(24 if name == "r" else 4) for name in inputs}
    axes = [low + (high - low) * rules[name][0] for name, (low, high) in inputs.items()]

    @cache
    def partial_variance(given: frozenset[str]) -> float:
        values = model(dict(zip(inputs, np.ix_(*axes), strict=True)))
        for axis, name in reversed(list(enumerate(inputs))):
            if name not in given:
                values = np.average(values, axis, rules[name][1])
        weights = reduce(
            np.multiply.outer, [rules[n][1] for n in inputs if n in given], np.ones(())
        )
        return float(np.sum(weights * (values - np.sum(weights * values)) ** 2))

    return KnownFunction("borehole", model, inputs, partial_variance)


def noisy(function: KnownFunction, share: float = 0.1) -> KnownFunction:
    """`function` plus normal noise that makes up `share` of the variance.

    The noise is a hash of the point, like a solver's numerical noise. It is an interaction of all
    the inputs, so it counts in every total index and in no other.
    """
    noise_variance = function.variance * share / (1 - share)

    def model(x: Columns) -> Floats:
        word = np.zeros(1, dtype=np.uint64)
        for name in function.inputs:
            word = word ^ np.array(x[name], dtype=float, ndmin=1).view(np.uint64)
            for _ in range(2):
                word = (word ^ word >> 32) * np.uint64(0xD6E8FEB86659FD93)
        noise = special.ndtri(((word >> 12) + 0.5) / 2.0**52)
        clean = function.model(x)
        return clean + math.sqrt(noise_variance) * noise.reshape(np.shape(clean))

    def partial_variance(given: frozenset[str]) -> float:
        return function.partial_variance(given) + noise_variance * (given == set(function.inputs))

    name = f"noisy {function.name}"
    return replace(function, name=name, model=model, partial_variance=partial_variance)


def _names(dimension: int) -> list[str]:
    return [f"x{i + 1}" for i in range(dimension)]


def _g_products(a: Sequence[float]) -> list[_Product]:
    def tent(offset: float) -> Callable[[Floats], Floats]:
        return lambda x: (np.abs(4 * x - 2) + offset) / (1 + offset)

    return [dict(zip(_names(len(a)), map(tent, a), strict=True))]


def _bratley_products(dimension: int) -> list[_Product]:
    return [dict.fromkeys(_names(length + 1), np.negative) for length in range(dimension)]


def _sum_of_products(
    name: str,
    products: Sequence[_Product],
    dimension: int,
    bounds: tuple[float, float] = (0.0, 1.0),
    ordered: tuple[str, ...] = (),
) -> KnownFunction:
    """Partial variances of such a function need only the moments of each input's functions:

    E[E[y | x_u]^2] = sum_pq prod_(i in u) E[f_pi f_qi] prod_(i not in u) E[f_pi] E[f_qi]
    """
    names = _names(dimension)
    factors: list[tuple[str, ...]] = [(member,) for member in names if member not in ordered]
    if ordered:
        factors.append(ordered)
    grid = bounds[0] + (bounds[1] - bounds[0]) * (np.arange(_CELLS) + 0.5) / _CELLS

    def model(x: Columns) -> Floats:
        terms = [math.prod(f(x[member]) for member, f in product.items()) for product in products]
        return np.asarray(sum(terms))

    def expectation(members: tuple[str, ...], *chosen: _Product) -> float:
        """Of the chosen products' part in `members`, integrating each up to the next one."""
        below = np.ones(_CELLS)
        for rank, member in enumerate(members, 1):
            values = math.prod(p[member](grid) for p in chosen if member in p)
            cells = rank * below * values / _CELLS
            below = np.cumsum(cells) - cells / 2
        return float(cells.sum())

    @cache
    def moments(members: tuple[str, ...], shared: bool) -> Floats:
        if shared:
            return np.array([[expectation(members, p, q) for p in products] for q in products])
        means = [expectation(members, product) for product in products]
        return np.outer(means, means)

    def cross_moment(given: frozenset[str]) -> float:
        return float(np.prod([moments(f, f[0] in given) for f in factors], axis=0).sum())

    return KnownFunction(
        name,
        model,
        dict.fromkeys(names, bounds),
        lambda given: cross_moment(given) - cross_moment(frozenset()),
        ({"inputs": list(ordered), "kind": "ordered"},) if ordered else (),
    )
