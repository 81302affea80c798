"""`auto`: runs to a tolerance beside SALib's, coverage where it stops, and its own CPU time."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

import sobol_core
from benchmarks import hard_models
from benchmarks.harness import (
    MarkdownTable,
    main,
    measure,
    salib_runs_to_reach,
    salib_runs_to_report,
)
from sobol_core import testfunctions
from sobol_core.testfunctions import KnownFunction

TOLERANCE = 0.01
STANDARD = (
    testfunctions.ishigami(),
    testfunctions.g_function(),
    testfunctions.bratley(),
    testfunctions.borehole(),
)


def standard(seeds: range) -> None:
    table = MarkdownTable(
        "Function", "Median runs", "90th percentile", "Coverage", "Largest error", "CPU s"
    )
    for function in STANDARD:
        started = time.process_time()
        found = measure(function, seeds, tolerance=TOLERANCE)
        spent = (time.process_time() - started) / len(seeds)
        median, most = np.quantile(found.runs, [0.5, 0.9])
        table.row(function.name, median, most, found, max(found.errors), spent)


def salib(seeds: range) -> None:
    table = MarkdownTable("Function", "SALib's runs to report it", "SALib's runs to reach it")
    for function in STANDARD:
        to_report = np.median([salib_runs_to_report(function, TOLERANCE, s) for s in seeds[:5]])
        table.row(function.name, to_report, salib_runs_to_reach(function, TOLERANCE, seeds))


def _coverage(cases: Iterable[tuple[KnownFunction, int]], seeds: range) -> None:
    table = MarkdownTable(
        "Function", "Budget", "Median runs", "Median half-width", "Coverage", "CPU s"
    )
    for function, budget in cases:
        started = time.process_time()
        found = measure(function, seeds, max_runs=budget)
        spent = (time.process_time() - started) / len(seeds)
        medians = np.median([found.runs, found.half_widths], axis=1)
        table.row(function.name, budget, *medians, found, spent)


def hard(seeds: range) -> None:
    cases = [
        (testfunctions.sobol_levitan(), 256),
        (testfunctions.lognormal_product(), 2000),
        (hard_models.many_inputs(), 150),
        (testfunctions.noisy(testfunctions.ishigami()), 1500),
        (hard_models.mixed_types(), 256),
        (hard_models.failing(testfunctions.g_function()), 2000),
    ]
    _coverage(cases, seeds)


def step(seeds: range) -> None:
    table = MarkdownTable("Method", "Median runs", "Coverage")
    for method in ("auto", "saltelli"):
        found = measure(testfunctions.step(), seeds, method=method, max_runs=1_000_000)
        table.row(method, np.median(found.runs), found)


def more(seeds: range) -> None:
    functions = [
        hard_models.peak(),
        hard_models.hinges(),
        hard_models.oscillating(),
        hard_models.lognormal_ratio(),
        hard_models.hidden_pairs(),
        testfunctions.ordered_g(),
        hard_models.corner(),
    ]
    _coverage([(function, 160) for function in functions], seeds)


def cpu(seeds: range) -> None:
    """A tolerance that 500 runs do not reach, so that every step is taken."""
    table = MarkdownTable("Function", "Runs", "Longest CPU s")
    settings: dict[str, Any] = {"tolerance": 1e-6, "max_runs": 500}
    for function in (STANDARD[1], STANDARD[3], testfunctions.sobol_levitan()):
        spent = []
        for seed in seeds:
            started = time.process_time()
            result = sobol_core.estimate(function.model, function.inputs, seed=seed, **settings)
            spent.append(time.process_time() - started)
        table.row(function.name, result.runs, max(spent))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (standard, salib, hard, step, more, cpu)}
    main(parts, {"standard": 50, "salib": 20, "hard": 50, "step": 50, "more": 30, "cpu": 2})
