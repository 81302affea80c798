"""Synthetic awkward studies, drawn at random, each with its exact indices.

A model is a sum of random shapes of three inputs and of some of their products, beside up to three
inputs that do nothing. Its indices come from a dense tensor grid, which shares no code with the
methods and takes any region of success.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import special

import sobol_core

ACTIVE = ("a", "b", "c")
# Edges that follow an axis lie between the grid's cells, so the midpoint rule stays exact.
_CELLS = 100
_SHAPES = (
    lambda x, k: x,
    lambda x, k: (x - k) ** 2 * 3,
    lambda x, k: np.exp(2 * k * x) / 3,
    lambda x, k: np.sin((2 + 4 * k) * x) / 2,
    lambda x, k: np.log(x + 0.2 + k),
    lambda x, k: 1 / (1 + 2 * k * x + x),
)
_CODES = (-9999.0, -999.0, 1e30, -1e30, 99999.0, 9.96921e36)


@dataclass(frozen=True)
class Study:
    """`truth` is the model whose indices are wanted, and `ran` marks where its runs succeed.

    With a `design`, the study is a table of runs at those points. `noise` is added by the solver,
    as a share of the variance of `truth`.
    """

    truth: Callable
    names: tuple[str, ...]
    ran: Callable = lambda x: True
    solver: Callable | None = None
    design: np.ndarray | None = None
    noise: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)

    def model(self, x):
        return np.where(self.ran(x), (self.solver or self.truth)(x), np.nan)

    def run(self, seed, **settings):
        inputs, settings = dict.fromkeys(self.names, (0, 1)), self.settings | settings
        if self.design is None:
            return sobol_core.estimate(self.model, inputs, seed=seed, **settings)
        table = dict(zip(self.names, self.design.T, strict=True))
        return sobol_core.analyze(table | {"y": self.model(table)}, "y", inputs, seed=seed)

    def exact(self):
        """Each first-order and total index over the part that ran, by kind and input."""
        x = _grid()
        weights = np.broadcast_to(self.ran(x), (_CELLS,) * 3) * 1.0
        weights /= weights.sum()
        y = self.truth(x) + 0 * weights
        y -= (weights * y).sum()
        variance = (weights * y**2).sum()

        def explained(summed):
            sums, mass = (weights * y).sum(axis=summed), weights.sum(axis=summed)
            return (sums[mass > 0] ** 2 / mass[mass > 0]).sum() / variance

        exact = dict.fromkeys(product(("first", "total"), self.names), 0.0)
        for axis, name in enumerate(ACTIVE):
            exact["first", name] = explained(tuple({0, 1, 2} - {axis})) / (1 + self.noise)
            exact["total", name] = (1 - explained(axis)) / (1 + self.noise)
        return exact


def _grid():
    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    return dict(zip(ACTIVE, np.meshgrid(*[middles] * 3, indexing="ij", sparse=True), strict=True))


def _hashed(x, salt):
    """A number in (0, 1) that is fixed by the point and unrelated to it."""
    mixed = sum(np.asarray(x[name]) * (1e4 + 997.3 * k + salt) for k, name in enumerate(ACTIVE))
    return np.clip((np.sin(mixed) * 43758.5453) % 1, 1e-9, 1 - 1e-9)


def clean(rng):
    shapes = [(_SHAPES[rng.integers(len(_SHAPES))], rng.random()) for _ in ACTIVE]
    sizes = rng.normal(size=3) + rng.choice([-0.3, 0.3], 3)
    pairs = {pair: rng.normal() * (rng.random() < 0.5) for pair in combinations(range(3), 2)}

    def truth(x):
        parts = [shape(x[name], k) for name, (shape, k) in zip(ACTIVE, shapes, strict=True)]
        together = sum(size * parts[i] * parts[j] for (i, j), size in pairs.items())
        return sum(size * part for size, part in zip(sizes, parts, strict=True)) + together

    return Study(truth, (*ACTIVE, *(f"idle{k}" for k in range(rng.integers(4)))))


def clean_table(rng):
    study = clean(rng)
    return replace(study, design=rng.random((rng.integers(60, 300), len(study.names))))


def grid(rng):
    study, levels = clean(rng), np.linspace(0, 1, rng.integers(3, 8))
    truth, ripple = study.truth, rng.random()
    return Study(
        lambda x: truth(x) + ripple * np.sin(9 * x["a"]),
        ACTIVE,
        design=np.array(list(product(levels, repeat=3))),
    )


def morris_sample(rng):
    study, rows = clean(rng), []
    for _ in range(rng.integers(10, 40)):
        point = rng.integers(4, size=len(study.names))
        rows.append(point.copy())
        for column in rng.permutation(len(point)):
            point[column] = (point[column] + 2) % 4
            rows.append(point.copy())
    return replace(study, design=np.array(rows) / 3)


def dependent_columns(rng):
    study, correlation = clean(rng), rng.uniform(0.5, 0.99)
    normal = rng.normal(size=(rng.integers(80, 300), len(study.names)))
    normal[:, 1] = correlation * normal[:, 0] + np.sqrt(1 - correlation**2) * normal[:, 1]
    return replace(study, design=special.ndtr(normal))


def scattered_failures(rng):
    study, share, salt = clean(rng), rng.uniform(0.02, 0.2), rng.random()
    return replace(
        study, solver=lambda x: np.where(_hashed(x, salt) < share, np.nan, study.truth(x))
    )


def failing_box(rng):
    high, low = rng.integers(45, 98) / _CELLS, rng.integers(2, 25) / _CELLS * rng.integers(2)
    return replace(clean(rng), ran=lambda x: (x["a"] < high) & (x["b"] > low))


def failing_slant(rng):
    slopes = rng.normal(size=3) * [1, 1, rng.integers(2)]
    limit = np.quantile(rng.random((1000, 3)) @ slopes, rng.uniform(0.5, 0.95))
    return replace(
        clean(rng),
        ran=lambda x: sum(k * x[name] for k, name in zip(slopes, ACTIVE, strict=True)) < limit,
    )


def failing_curve(rng):
    (p, q), size = rng.integers(30, 80, 2) / _CELLS, rng.uniform(0.2, 0.4)
    regions = (
        lambda x: (x["a"] < p) | (x["b"] < q),
        lambda x: (x["a"] - p) ** 2 + (x["b"] - q) ** 2 > size**2,
        lambda x: x["a"] * x["b"] * np.sqrt(x["c"]) < size,
        lambda x: x["b"] < 0.7 + size / 2 * np.sin(8 * p * x["a"]),
    )
    return replace(clean(rng), ran=regions[rng.integers(len(regions))])


def codes(rng):
    study, code = failing_box(rng), rng.choice(_CODES)

    class Coded(Study):
        def model(self, x):
            return np.nan_to_num(super().model(x), nan=code)

    return Coded(study.truth, study.names, study.ran)


def rare_well(rng):
    """A well in 2% to 5% of the box, which holds a fifth to two thirds of the variance."""
    study, share = clean(rng), rng.uniform(0.02, 0.05)
    radius, part = np.sqrt(share / np.pi), rng.uniform(0.25, 2)
    p, q = rng.uniform(radius, 1 - radius, 2)
    depth = np.sqrt(3 * part * study.truth(_grid()).var() / share)

    def truth(x):
        distance = ((x["a"] - p) ** 2 + (x["b"] - q) ** 2) / radius**2
        return study.truth(x) - depth * np.maximum(1 - distance, 0)

    return replace(study, truth=truth)


def offset(rng):
    study, shift, scale = clean(rng), 10 ** rng.uniform(3, 11), 10 ** rng.uniform(-20, 20)
    return replace(study, solver=lambda x: scale * (shift + study.truth(x)))


def noise(rng):
    study, share, salt = clean(rng), 10 ** rng.uniform(-3, -0.7), rng.random()
    spread = np.sqrt(share * study.truth(_grid()).var())
    return replace(
        study,
        solver=lambda x: study.truth(x) + spread * special.ndtri(_hashed(x, salt)),
        noise=share,
    )


CLEAN = (clean, clean_table)
FAILING = (scattered_failures, failing_box, failing_slant, failing_curve)
AWKWARD = (grid, morris_sample, dependent_columns, *FAILING, codes, rare_well, offset, noise)
