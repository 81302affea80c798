"""The `saltelli`, `replicated` and `morris` methods: coverage, runs, speed and memory."""

import subprocess
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.harness import MarkdownTable, measure
from sobol_core import testfunctions as known
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import History
from sobol_core.sensitivity.registry import build_method, parse_settings

UNLIMITED = 1_000_000
THESIS_G = replace(known.g_function([0, 0.5, 3, 9, 99, 99]), name="g, d = 6")
MANY = replace(known.g_function([9, 0, 99, 1, 4.5] + [99] * 25), name="g, d = 30")
SMOOTH = [known.ishigami(), known.g_function(), known.bratley()]
ORDERED = [known.ordered_g(), known.ordered_bratley()]
VARIANTS: dict[str, dict[str, Any]] = {
    "A.a": {"method": "saltelli"},
    "A.b": {"method": "saltelli", "estimator": "correlation2"},
    "B": {"method": "replicated"},
}
# Gilquin (2016), tables 5.1 to 5.6: mean runs, and the worst index's share of misses.
THESIS = {
    THESIS_G: [(63_088, 0.03), (62_703, 0.05), (32_768, 0.10)],
    known.bratley(): [(70_129, 0.71), (68_045, 0.04), (65_536, 0.25)],
}


def failing(function: known.KnownFunction) -> known.KnownFunction:
    """One run in ten fails, whatever its inputs' values, so the exact indices still hold."""

    def model(x: known.Columns) -> np.ndarray:
        return np.where(sum(x.values()) * 1e9 % 1 < 0.1, np.nan, function.model(x))

    return replace(function, name=f"{function.name}, 10% failing", model=model)


def coverage(seeds: range) -> None:
    table = MarkdownTable(
        "Function", "Method", "Indices", "Mean runs", "Coverage, pooled / worst index"
    )
    cases = [(f, ["first", "total"], ["first"]) for f in (*SMOOTH, *ORDERED)]
    cases += [(f, ["second", "closed"], ["second", "closed"]) for f in ORDERED]
    for function, *kinds in cases:
        for method, indices in zip(("saltelli", "replicated"), kinds, strict=True):
            found = measure(function, seeds, method=method, indices=indices, max_runs=UNLIMITED)
            table.row(function.name, method, ", ".join(indices), np.mean(found.runs), found)


def budget(seeds: range) -> None:
    table = MarkdownTable("Function", "Method", "Mean runs", "Widest half-width", "Coverage")
    hard = [known.step(), known.sobol_levitan(), known.lognormal_product()]
    for function in [*SMOOTH, *hard, known.noisy(SMOOTH[0]), failing(SMOOTH[0]), MANY]:
        for method in ("saltelli", "replicated"):
            found = measure(function, seeds, method=method)
            table.row(function.name, method, np.mean(found.runs), np.mean(found.half_widths), found)


def salib(seeds: range) -> None:
    table = MarkdownTable(
        "Function", "saltelli", "SALib reports", "Ratio", "SALib reaches", "Coverage"
    )
    for function in [*SMOOTH, known.borehole(), known.step()]:
        found = measure(function, seeds, method="saltelli", tolerance=0.01, max_runs=UNLIMITED)
        ours = np.mean(found.runs)
        theirs = np.median([harness.salib_runs_to_report(function, 0.01, s) for s in seeds[:3]])
        reached = harness.salib_runs_to_reach(function, 0.01, seeds[:10])
        table.row(function.name, ours, theirs, theirs / ours, reached, found)


def thesis(seeds: range) -> None:
    table = MarkdownTable(
        "Function", "Variant", "Runs", "Thesis", "Worst misses", "Thesis", "Coverage"
    )
    walsh = {"interval": "walsh", "tolerance": 0.005, "max_runs": UNLIMITED}
    for function, published in THESIS.items():
        for (name, settings), (runs, misses) in zip(VARIANTS.items(), published, strict=True):
            found, errors = harness.Coverage(function), []
            for seed in seeds:
                found.add(summary := harness.run(function, seed, **walsh, **settings))
                rows = summary["indices"]
                errors.append(
                    [r["estimate"] - function.exact(r["kind"], *r["inputs"]) for r in rows]
                )
            worst = (np.abs(errors) > 0.005).mean(axis=0).max()
            ours = np.mean(found.runs)
            table.row(function.name, name, ours, runs, f"{worst:.0%}", f"{misses:.0%}", found)


def designs(seeds: range) -> None:
    names = ["algebraic", "accept-reject", "sobol", "sobol-additive", "latin", "collision-free"]
    table = MarkdownTable("Function", *names)
    for function in [*SMOOTH, known.step(), ORDERED[0], MANY]:
        cells = []
        for name in names:
            found = measure(function, seeds, method="replicated", design=name, max_runs=200_000)
            cells.append(f"{np.mean(found.runs):,.0f} ({found.pooled:.0%})")
        table.row(function.name, *cells)


def morris(seeds: range) -> None:
    table = MarkdownTable("Inputs", "Mean runs", "Runs an input", "The 5 that matter, and no other")
    for count in (50, 300):
        function = known.g_function([0, 0.5, 1, 2, 2] + [99] * (count - 5))
        found = [harness.run(function, s, method="morris", max_runs=UNLIMITED) for s in seeds]
        runs = np.mean([summary["runs"] for summary in found])
        right = [set(s["details"]["important"]) == set(list(function.inputs)[:5]) for s in found]
        table.row(count, runs, runs / count, f"{np.mean(right):.0%}")


def speed(seeds: range) -> None:
    function, rows = known.g_function(np.linspace(0, 19, 20).tolist()), 2**14
    outputs = harness.salib_outputs(function, rows, seeds[0])

    def seconds(work: Any) -> float:
        started = time.process_time()
        work()
        return time.process_time() - started

    theirs = min(seconds(lambda: harness.salib_indices(function, outputs, 1)) for _ in seeds)
    table = MarkdownTable("Interval", "CPU s", "SALib, 100 resamples", "Ratio")
    for interval in ("jackknife", "walsh", "asymptotic", "bootstrap"):
        keys = {"method": "saltelli", "interval": interval, "tolerance": 0, "max_runs": 22 * rows}
        settings = parse_settings(keys)
        method = build_method(settings, function.space, seeds[0])
        history, _ = MemoryDriver([function.model], function.space).run(method)
        times = []
        for _ in seeds:
            # Fresh blocks, so that no sum is remembered.
            cold = History(tuple(b.with_outputs(b.outputs) for b in history.blocks), history.layout)
            times.append(seconds(lambda: method.estimate(cold)))  # noqa: B023
        table.row(interval, min(times), theirs, theirs / min(times))


_MEMORY_CASE = """
import resource, time, numpy as np, sobol_core
def model(x):
    a, b, *rest = x.values()
    steps = np.linspace(1, 9, {steps})
    return np.sin(np.outer(a, steps)) + (a * b + sum(rest) / len(rest))[:, None]
inputs = dict.fromkeys(map(str, range({count})), (0, 1))
runs = sobol_core.estimate(model, inputs, method="{method}", tolerance=0, max_runs={runs}).runs
print(runs, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, time.process_time())
"""


def memory(seeds: range) -> None:
    table = MarkdownTable("Method", "Inputs", "Steps", "Runs", "Peak GB", "CPU s")
    for method in ("saltelli", "replicated"):
        for count, steps, runs in ((100, 1, 1_100_000), (10, 1000, 22_000)):
            script = _MEMORY_CASE.format(method=method, count=count, steps=steps, runs=runs)
            printed = subprocess.check_output([sys.executable, "-c", script], text=True)
            table.row(method, count, steps, *map(float, printed.split()))


if __name__ == "__main__":
    counts = {coverage: 100, budget: 100, salib: 30, thesis: 100, designs: 8, morris: 30}
    counts |= {speed: 3, memory: 1}
    harness.main({f.__name__: f for f in counts}, {f.__name__: n for f, n in counts.items()})
