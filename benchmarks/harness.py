"""What the benchmarks share: the command line, tables, coverage counts and SALib's run counts."""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.loop.driver import MemoryDriver
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.testfunctions import KnownFunction

# Methods are developed on seeds below this one, and measured on the seeds from it up.
FIRST_SEED = 1000
# Base points. The design of a larger sample takes gigabytes for tens of inputs.
_LARGEST_SALIB_SAMPLE = 2**20


def main(parts: Mapping[str, Callable[[range], None]], seeds: int | Mapping[str, int]) -> None:
    """Run the parts named on the command line, or all. `seeds`: the default count(s)."""
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="part", help=f"one of: {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, help="how many seeds")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        count = arguments.seeds or (seeds if isinstance(seeds, int) else seeds[name])
        started = time.process_time()
        print(f"### {name}\n", flush=True)
        parts[name](range(arguments.first_seed, arguments.first_seed + count))
        spent = time.process_time() - started
        print(f"\n{count} seeds from {arguments.first_seed}; {spent:.0f} CPU s\n", flush=True)


class MarkdownTable:
    """A Markdown table that prints each row as it is measured."""

    def __init__(self, *headings: str) -> None:
        self.row(*headings)
        print("|" + "---|" * len(headings), flush=True)

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(_format, cells)) + " |", flush=True)


def _format(cell: object) -> str:
    if isinstance(cell, str) or not isinstance(cell, int | float | np.number):
        return str(cell)
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def run(function: KnownFunction, seed: int, **settings: Any) -> dict[str, Any]:
    """The summary of `sobol_core.estimate`, without estimating at steps that do not need it."""
    method = build_method(parse_settings(settings), function.space, seed)
    history, stop = MemoryDriver([function.model], function.space).run(method)
    estimate = method.estimate(history)
    return SensitivitySummary.of(method.settings, estimate, history.runs, stop).to_data()


@dataclass
class Coverage:
    """How often the intervals of one function hold its exact indices, over many analyses."""

    function: KnownFunction
    hits: dict[tuple[str, ...], list[bool]] = field(default_factory=lambda: defaultdict(list))
    runs: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    half_widths: list[float] = field(default_factory=list)
    _exact: dict[tuple[str, ...], float] = field(default_factory=dict)

    def add(self, summary: Mapping[str, Any]) -> None:
        """Count one analysis. `errors` and `half_widths` get its largest of each."""
        errors, half_widths = [], []
        for row in summary["indices"]:
            term = (row["kind"], *row["inputs"])
            if term not in self._exact:
                self._exact[term] = self.function.exact(*term)
            exact = self._exact[term]
            low, high = (np.nan if row[end] is None else row[end] for end in ("low", "high"))
            # The slack is the accuracy of the exact values.
            self.hits[term].append(bool(low - 1e-7 <= exact <= high + 1e-7))
            errors.append(abs(row["estimate"] - exact))
            half_widths.append((high - low) / 2)
        self.runs.append(summary["runs"])
        self.errors.append(float(np.max(errors)))
        self.half_widths.append(float(np.max(half_widths)))

    @property
    def pooled(self) -> float:
        return float(np.mean(np.concatenate(list(self.hits.values()))))

    @property
    def worst(self) -> float:
        """The coverage of the index that is covered least often."""
        return float(min(np.mean(hits) for hits in self.hits.values()))

    def __str__(self) -> str:
        return f"{self.pooled:.1%} / {self.worst:.0%}"


def measure(function: KnownFunction, seeds: Iterable[int], **settings: Any) -> Coverage:
    coverage = Coverage(function)
    for seed in seeds:
        coverage.add(run(function, seed, **settings))
    return coverage


def salib_problem(function: KnownFunction) -> dict[str, object]:
    """The unit cube, which `salib_outputs` maps to the function's own distributions."""
    space = function.space
    problem = {"num_vars": space.dimension, "names": list(space.names)}
    if space.groups:
        owner = {column: factor.name for factor in space.factors for column in factor.columns}
        problem["groups"] = [owner[column] for column in range(space.dimension)]
    return problem | {"bounds": [[0.0, 1.0]] * space.dimension}


def salib_outputs(function: KnownFunction, base_points: int, seed: int) -> Floats:
    """The function on SALib's design for first-order and total indices."""
    from SALib.sample import sobol

    unit = sobol.sample(salib_problem(function), base_points, calc_second_order=False, seed=seed)
    return function.model(function.space.columns(function.space.from_unit(unit)))


def salib_indices(
    function: KnownFunction, outputs: Floats, seed: int, resamples: int = 100
) -> Mapping[str, Floats]:
    from SALib.analyze import sobol

    problem = salib_problem(function)
    return sobol.analyze(
        problem, outputs, calc_second_order=False, num_resamples=resamples, seed=seed
    )


def salib_runs_to_report(function: KnownFunction, tolerance: float, seed: int) -> int:
    """Runs, in doublings, until SALib's own 95% half-widths are all within `tolerance`.

    Its bootstrap widths fall as one over the root of the sample, so they are measured at 4,096
    base points and scaled from there: bootstrapping the full sample would take minutes.
    """
    pilot = 4096
    outputs = salib_outputs(function, pilot, seed)
    found = salib_indices(function, outputs, seed)
    widest = max(found["S1_conf"].max(), found["ST_conf"].max())
    return int(len(outputs) * 2.0 ** np.ceil(2 * np.log2(widest / tolerance)))


def salib_runs_to_reach(
    function: KnownFunction, tolerance: float, seeds: Sequence[int], share: float = 0.9
) -> int | None:
    """Runs, in doublings, until no true error of SALib's is above `tolerance` in `share` of seeds.

    Only someone who knew the exact indices could stop there.
    """
    names = [factor.name for factor in function.space.factors]
    exact = np.array([[function.exact(kind, n) for n in names] for kind in ("first", "total")])
    base_points = 16
    while base_points <= _LARGEST_SALIB_SAMPLE:
        misses = 0
        for seed in seeds:
            outputs = salib_outputs(function, base_points, seed)
            found = salib_indices(function, outputs, seed, resamples=2)
            misses += np.abs([found["S1"], found["ST"]] - exact).max() > tolerance
            if misses > (1 - share) * len(seeds) + 1e-9:
                break
        else:
            return len(outputs)
        base_points *= 2
    return None
