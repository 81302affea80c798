"""Coverage and new runs after each kind of edit to a study's inputs.

    python -m benchmarks.edits [coverage] [runs] [--seeds N]

Each edit leads from another study to a test function's own inputs, whose indices are exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks import harness
from sobol_core import testfunctions
from sobol_core.arrays import Floats
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.reuse.continued import ContinuedDesign
from sobol_core.reuse.inheritance import EarlierDesign, best_candidates, inherited_block
from sobol_core.reuse.placing import place
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.sensitivity.surrogate.auto import Auto
from sobol_core.testfunctions import KnownFunction

RUNS = 128
TOLERANCE = 0.05
# Of the search that follows the earlier design, in the edit that has one.
SEARCH_RUNS = 40
FUNCTIONS = (
    testfunctions.ishigami(),
    testfunctions.g_function(),
    testfunctions.borehole(),
    testfunctions.sobol_levitan(),
    testfunctions.step(),
    testfunctions.ordered_bratley(),
)


class Stored(NamedTuple):
    """What a campaign holds before the edit: its designs, and all its runs by their space."""

    designs: list[EarlierDesign]
    runs: list[tuple[InputSpace, Floats]]


Edit = Callable[[KnownFunction, int], Stored]


def _space(function: KnownFunction, changes: Mapping[str, object]) -> InputSpace:
    return InputSpace.parse({**function.inputs, **changes}, function.groups)


def _first(function: KnownFunction) -> tuple[str, float, float]:
    """The first input, which matters in each of the functions, and its range."""
    return function.space.names[0], *function.space.distributions[0].support


def _stretched(function: KnownFunction, low: float, high: float) -> InputSpace:
    """With the first input between these shares of its range."""
    name, start, end = _first(function)
    return _space(function, {name: (start + low * (end - start), start + high * (end - start))})


def _designed(space: InputSpace, seed: int) -> Stored:
    unit = Auto(parse_settings({}), space, seed).question.unit_points(0, RUNS)  # type: ignore[arg-type]
    points = space.from_unit(unit)
    return Stored([EarlierDesign(space, points)], [(space, points)])


def ranged(low: float, high: float) -> Edit:
    return lambda function, seed: _designed(_stretched(function, low, high), seed)


def all_shifted(function: KnownFunction, seed: int) -> Stored:
    ranges = {name: each.support for name, each in function.space.by_name.items()}
    moved = {name: (a + (b - a) / 20, b + (b - a) / 20) for name, (a, b) in ranges.items()}
    return _designed(_space(function, moved), seed)


def reshaped(function: KnownFunction, seed: int) -> Stored:
    name, low, high = _first(function)
    peaked = {"dist": "triangular", "low": low, "mode": low + (high - low) / 4, "high": high}
    return _designed(_space(function, {name: peaked}), seed)


def freed(function: KnownFunction, seed: int) -> Stored:
    """An input that is added with the value that it `was` is the same edit."""
    name, low, high = _first(function)
    return _designed(_space(function, {name: low + 0.4 * (high - low)}), seed)


def twice(function: KnownFunction, seed: int) -> Stored:
    stored, between = ranged(0, 0.7)(function, seed), _stretched(function, 0, 1.25)
    points = ContinuedDesign(between, seed, inherit(between, seed, stored)).first_rows(RUNS).points
    designs = [*stored.designs, EarlierDesign(between, points)]
    return Stored(designs, [*stored.runs, (between, points)])


def searched(function: KnownFunction, seed: int) -> Stored:
    stored = ranged(0, 10 / 9)(function, seed)
    space, points = stored.runs[0]
    driver = MemoryDriver([function.model], space)
    settings = CalibrationSettings.parse({"minimize": "y", "max_runs": SEARCH_RUNS, "batch": 8})
    design = driver.evaluate(History(), Block(points))
    search, _ = driver.run(Calibrator(settings, space, seed).optimiser(earlier=design))
    return Stored(stored.designs, [*stored.runs, (space, search.points)])


def adopted(function: KnownFunction, seed: int) -> Stored:
    """Runs that crowd into one corner."""
    space = function.space
    unit = np.random.default_rng(seed).beta(1, 3, (RUNS, space.dimension))
    return Stored([], [(space, space.from_unit(unit))])


EDITS: dict[str, Edit] = {
    "No stored runs": lambda function, seed: Stored([], []),
    "A range narrowed by a tenth": ranged(0, 10 / 9),
    "A range halved": ranged(0, 2),
    "A range widened by a quarter": ranged(0, 0.8),
    "Every range moved by a twentieth": all_shifted,
    "Triangular to uniform": reshaped,
    "Widened, then narrowed": twice,
    "Narrowed after a search": searched,
    "A constant freed, or an input added": freed,
    "Adopted runs in one corner": adopted,
}


def inherit(space: InputSpace, seed: int, stored: Stored) -> Block:
    placed = [place(space, own.columns(points)) for own, points in stored.runs]
    others = np.unique(np.concatenate([points[inside] for points, inside in placed]), axis=0)
    shuffled = np.random.default_rng(seed).permutation(others)
    block = inherited_block(space, seed, best_candidates(space, stored.designs), shuffled)
    assert block
    return block


def analyse(function: KnownFunction, seed: int, stored: Stored) -> tuple[SensitivitySummary, int]:
    """The answer of `auto` after the edit, and the new runs that it took."""
    space, history = function.space, History()
    driver = MemoryDriver([function.model], space)
    if stored.runs:
        known = driver.evaluate(history, inherit(space, seed, stored))
        history = replace(known, blocks=(), inherited=known.blocks[0])
    method = build_method(parse_settings({"tolerance": TOLERANCE, "max_runs": RUNS}), space, seed)
    history, stop = driver.run(method, history)
    summary = SensitivitySummary.of(method.settings, method.estimate(history), history.runs, stop)
    reuse = method.reuse(history)
    return summary, history.runs - (reuse.in_design if reuse else 0)


def coverage(seeds: range) -> None:
    table = harness.MarkdownTable(
        "Edit", "Coverage", "Of the worst function", "Mean new runs", "Median half-width"
    )
    for name, edit in EDITS.items():
        counts, new = [harness.Coverage(function) for function in FUNCTIONS], []
        for count in counts:
            for seed in seeds:
                summary, runs = analyse(count.function, seed, edit(count.function, seed))
                count.add(summary.to_data())
                new.append(runs)
        pooled = np.mean([hit for count in counts for hits in count.hits.values() for hit in hits])
        worst = min(counts, key=lambda count: count.pooled)
        width = np.median([count.half_widths for count in counts])
        least = f"{worst.pooled:.1%}" + (f" ({worst.function.name})" if worst.pooled < 1 else "")
        table.row(name, f"{pooled:.1%}", least, f"{np.mean(new):.0f}", width)


def runs(seeds: range) -> None:
    table = harness.MarkdownTable("Edit", f"New runs to have {RUNS} again: mean", "Most")
    for name, edit in EDITS.items():
        if edit is searched:  # It has the design of the first narrowing.
            continue
        new = []
        for function in FUNCTIONS:
            for seed in seeds:
                kept, stored = 0, edit(function, seed)
                if stored.runs:
                    block = inherit(function.space, seed, stored)
                    design = ContinuedDesign(function.space, seed, block)
                    kept = len(design.first_rows(RUNS).inherited)
                new.append(RUNS - kept)
        table.row(name, f"{np.mean(new):.0f}", max(new))


if __name__ == "__main__":
    harness.main({"coverage": coverage, "runs": runs}, {"coverage": 7, "runs": 10})
