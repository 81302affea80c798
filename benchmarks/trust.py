"""How often an answer is sure and wrong on awkward studies, and in doubt on clean ones."""

import time
import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from benchmarks import awkward
from benchmarks.harness import MarkdownTable, main

BUDGET = 400
# The grid's exact indices are good to this.
_ACCURACY = 3e-4


class Verdict(NamedTuple):
    converged: bool
    doubted: bool
    # Some index is off by over twice its half-width.
    wrong: bool
    coverage: float
    runs: int


def judge(kind: Callable, seed: int, **settings: object) -> Verdict:
    study = kind(np.random.default_rng([seed, zlib.crc32(kind.__name__.encode())]))
    result, exact = study.run(seed, **{"max_runs": BUDGET, **settings}), study.exact()
    rows = result.indices[result.indices["kind"].isin(["first", "total"])]
    truth = np.array([exact[row.kind, *row.inputs] for row in rows.itertuples()])
    wrong = (abs(rows.estimate - truth) > rows.high - rows.low + _ACCURACY).any()
    covered = (rows.low - _ACCURACY <= truth) & (truth <= rows.high + _ACCURACY)
    converged = result.status == "converged"
    return Verdict(converged, bool(result.doubts), wrong, covered.mean(), result.runs)


def _report(groups: Iterable[tuple[str, Callable[[], list[Verdict]]]]) -> None:
    headings = ("Converged", "Converged and wrong", "In doubt", "Coverage", "Median runs")
    table, everything = MarkdownTable("Kind", "Studies", *headings, "CPU s each"), []

    def row(name: str, verdicts: list[Verdict], seconds: float) -> None:
        converged, doubted, wrong, coverage, runs = map(np.array, zip(*verdicts, strict=True))
        counts = (len(runs), converged.sum(), (converged & wrong).sum(), doubted.sum())
        table.row(name, *counts, f"{coverage.mean():.1%}", np.median(runs), seconds / len(runs))

    first = time.process_time()
    for name, measure in groups:
        started = time.process_time()
        everything += (verdicts := measure())
        row(name, verdicts, time.process_time() - started)
    row("all", everything, time.process_time() - first)


def _by_kind(kinds: Iterable[Callable], seeds: range) -> None:
    _report(
        (kind.__name__.replace("_", " "), lambda kind=kind: [judge(kind, seed) for seed in seeds])
        for kind in kinds
    )


def awkward_studies(seeds: range) -> None:
    _by_kind(awkward.AWKWARD, seeds)


def clean_studies(seeds: range) -> None:
    _by_kind(awkward.CLEAN, seeds)


def failing_by_method(seeds: range) -> None:
    """The methods other than the default, on every kind of failure."""
    budgets = {"gp": 200, "pce": 200, "kl": 200, "saltelli": 20_000, "replicated": 20_000}

    def measure(method: str) -> list[Verdict]:
        settings = {"method": method, "max_runs": budgets[method], "tolerance": 0.05}
        return [judge(kind, seed, **settings) for kind in awkward.FAILING for seed in seeds]

    _report((method, lambda method=method: measure(method)) for method in budgets)


if __name__ == "__main__":
    parts = {"awkward": awkward_studies, "clean": clean_studies, "methods": failing_by_method}
    main(parts, {"awkward": 20, "clean": 100, "methods": 4})
