"""Indices of dependent inputs: coverage and runs in a study, and coverage from a table.

python -m benchmarks.dependent [linear nonlinear skewed wide tables misfit]
"""

import time
from collections.abc import Callable, Iterable

import numpy as np

import sobol_core
from benchmarks import dependent_models as models
from benchmarks.harness import Coverage, MarkdownTable, main, run
from sobol_core.arrays import Floats
from sobol_core.testfunctions import KnownFunction

_KINDS = ("shapley", "first", "total")
_HEADINGS = "Shapley covered", "First", "Total", "Widest half-width", "Largest error"


def linear(seeds: range) -> None:
    """Each seed has a model of its own."""
    _studies(seeds, "Linear Gaussian, 5 inputs", models.random_linear)


def nonlinear(seeds: range) -> None:
    ishigami = models.correlated_ishigami()
    _studies(seeds, "Ishigami, 5 inputs", lambda _: ishigami)


def skewed(seeds: range) -> None:
    slopes, correlation = np.array([0.3, 0.2, 0.2, 0.1, 0]), models.equal_correlations(5, 0.5)
    product = models.lognormal_product("product", slopes, correlation)
    _studies(seeds, "Product of 5 lognormals", lambda _: product)


def wide(seeds: range) -> None:
    """Too many inputs to list every coalition."""
    _studies(seeds, "Linear Gaussian, 10 inputs", lambda seed: models.random_linear(seed, 10))


def tables(seeds: range) -> None:
    """Random rows, with neither the distributions nor the dependence stated."""
    table = MarkdownTable("Table", "Rows", "Doubted", *_HEADINGS)
    for rows in (100, 300):
        found, doubted = [], []
        for seed in seeds:
            function = models.random_linear(seed)
            unit = np.random.default_rng(seed).random((rows, function.space.dimension))
            doubted.append(_analysed(function, function.space.from_unit(unit), found))
        table.row("Linear Gaussian, 5 inputs", rows, f"{np.mean(doubted):.0%}", *_cells(found))


def misfit(seeds: range) -> None:
    """A dependence that is no Gaussian copula. What matters is the tables that raise no doubt."""
    table = MarkdownTable("Copula", "Rows", "Doubted", "Covered, all", "Covered, undoubted")
    for strength, rows in ((2, 100), (2, 300), (0.7, 300)):
        function, found, doubted = models.clayton_sum(strength), [], []
        for seed in seeds:
            points = np.random.default_rng(seed).normal(size=(rows, 3))
            points[:, 1] = models.clayton_partner(points[:, 0], points[:, 1], strength)
            doubted.append(_analysed(function, points, found))
        sure = [each for each, doubt in zip(found, doubted, strict=True) if not doubt]
        table.row(function.name, rows, f"{np.mean(doubted):.0%}", _covered(found), _covered(sure))


def _studies(seeds: range, name: str, make: Callable[[int], KnownFunction]) -> None:
    table = MarkdownTable("Model", "Seeds", "Runs, median", "Most", *_HEADINGS, "CPU s")
    found, started = [Coverage(make(seed)) for seed in seeds], time.process_time()
    for seed, coverage in zip(seeds, found, strict=True):
        coverage.add(run(coverage.function, seed, tolerance=0.02, max_runs=500))
    runs, spent = [each.runs[0] for each in found], time.process_time() - started
    table.row(name, len(seeds), np.median(runs), max(runs), *_cells(found), spent / len(seeds))


def _analysed(function: KnownFunction, points: Floats, found: list[Coverage]) -> bool:
    """Adds the table's analysis to `found`. Returns whether it is in doubt."""
    columns = function.space.columns(points)
    table = columns | {"y": function.model(columns)}
    result = sobol_core.analyze(table, "y", list(columns), indices=_KINDS)
    found.append(Coverage(function))
    found[-1].add(result.summary)
    return bool(result.doubts)


def _cells(found: list[Coverage]) -> list[object]:
    """Coverage by kind, and the medians of each analysis's widest half-width and largest error."""
    widths, errors = ([each.half_widths for each in found], [each.errors for each in found])
    return [*(_covered(found, [kind]) for kind in _KINDS), np.median(widths), np.median(errors)]


def _covered(found: list[Coverage], kinds: Iterable[str] = _KINDS) -> str:
    hits = [hit for each in found for term, hit in each.hits.items() if term[0] in kinds]
    return f"{np.mean(hits):.1%}" if hits else "none"


if __name__ == "__main__":
    parts = [linear, nonlinear, skewed, wide, tables, misfit]
    counts = {"linear": 40, "nonlinear": 20, "skewed": 5, "wide": 4, "tables": 20, "misfit": 20}
    main({part.__name__: part for part in parts}, counts)
