"""Screening first against the search on all inputs, at equal runs in all.

`python -m benchmarks.screening [part] [--seeds N]`

Five inputs, at random places among the rest, enter one of four standard functions, which take
turns by seed. Each of the others adds a parabola of its own weight and centre. At a random point
they add 1% of the function's median regret together, so no input is inert.

Tuning assumes just such parabolas. So in the part `coupled`, each term has a kink instead, and is a
mixture of two minor inputs and one of the five.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sobol_core
from benchmarks.calibration import random_guess
from benchmarks.harness import MarkdownTable, main
from benchmarks.optimisation_problems import PROBLEMS, branin
from sobol_core.arrays import Floats
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model

_RUNS, _BATCH = 120, 4
# What a brief screening takes of them.
_SCREENING_RUNS = 16
_WEAK_SHARE = 0.01
# The minimiser's last coordinate, at which Hartmann's function is cut to five inputs.
_HARTMANN_LAST = 0.6573


def _hartmann(u: Floats) -> Floats:
    problem = PROBLEMS["hartmann-6"]
    return problem.function(np.column_stack([u, np.full(len(u), _HARTMANN_LAST)])) - problem.minimum


def _branins(u: Floats) -> Floats:
    """Two Branin functions, which a fifth input scales."""
    pairs = sum(branin(15 * u[:, pair] - [5, 0]) for pair in ([0, 1], [2, 3]))
    return (pairs - 2 * PROBLEMS["branin"].minimum + 20) * (1 + 4 * (u[:, 4] - 0.7) ** 2) - 20


def _rosenbrock(u: Floats) -> Floats:
    x = 4 * u - 2
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


def _levy(u: Floats) -> Floats:
    w = 1 + (20 * u - 11) / 4
    middle = (w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + middle.sum(axis=1) + last


# Regrets, on the unit cube of five inputs.
FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "Branin twice": _branins,
    "Hartmann": _hartmann,
    "Rosenbrock": _rosenbrock,
    "Levy": _levy,
}


def _hidden(
    function: Callable[[Floats], Floats], size: int, seed: int, coupled: bool
) -> tuple[Model, set[str]]:
    """The model, whose regret is a share of the median one, and the inputs that matter."""
    rng = np.random.default_rng([seed, size])
    strong, weak = np.split(rng.permutation(size), [5])
    centres, weights = rng.uniform(0.1, 0.9, len(weak)), rng.exponential(size=len(weak))
    weights *= _WEAK_SHARE / (weights @ (1 / 12 + (centres - 0.5) ** 2))
    median = np.median(function(rng.random((4000, 5))))
    partners = rng.choice(strong, len(weak))

    def kinks(u: Floats) -> Floats:
        offsets = u[:, weak] - centres
        mixed = offsets + np.roll(offsets, 1, axis=1) / 2 + (u[:, partners] - 0.5) / 10
        return np.abs(mixed) @ weights

    scale = _WEAK_SHARE / kinks(rng.random((4000, size))).mean()

    def model(x: Any) -> Floats:
        u = np.column_stack(list(x.values()))
        minor = scale * kinks(u) if coupled else (u[:, weak] - centres) ** 2 @ weights
        return function(u[:, strong]) / median + minor

    return model, {f"x{i}" for i in strong}


def _on_all(model: Model, inputs: dict[str, Any], seed: int, **keys: Any) -> float:
    """The runs alone, without the near-optimal set that `minimize` adds at the end."""
    space, settings = InputSpace.parse(inputs), CalibrationSettings.parse({"minimize": "y", **keys})
    history, _ = MemoryDriver([model], space).run(Calibrator(settings, space, seed).optimiser())
    return float(history.outputs.min())


def _compare(seeds: range, *, guess_all: bool, coupled: bool = False) -> None:
    table = MarkdownTable(
        *("Inputs", "Function", "Seeds", "Median regret, screened", "On all", "Screening wins"),
        *("All 5 searched", "Median searched", "Median tuned", "In doubt"),
    )
    for size in (60, 30):
        inputs, rows = {f"x{i}": (0, 1) for i in range(size)}, []
        names = np.array([list(FUNCTIONS)[seed % len(FUNCTIONS)] for seed in seeds])
        for seed, name in zip(seeds, names, strict=True):
            model, strong = _hidden(FUNCTIONS[name], size, seed, coupled)
            guess = random_guess(inputs, seed)
            keys: dict[str, Any] = {"seed": seed, "batch": _BATCH}
            keys["start"] = guess if guess_all else {key: guess[key] for key in strong}
            screened = sobol_core.minimize(
                model, inputs, sensitivity={}, max_runs=_RUNS - _SCREENING_RUNS, **keys
            )
            assert screened.runs <= _RUNS
            report = screened.summary["screening"]
            tuned = {row["name"] for row in report["inputs"] if row["decision"] == "tuned"}
            kept = set(screened.selected) - tuned
            regrets = screened.objective, _on_all(model, inputs, max_runs=_RUNS, **keys)
            rows.append((*regrets, strong <= kept, len(kept), len(tuned), any(screened.doubts)))
        for name in (*dict.fromkeys(names), "All"):
            own = np.array(rows)[(names == name) | (name == "All")]
            ours, whole, found, kept, tuned, doubted = own.T
            medians, wins = (np.median(ours), np.median(whole)), np.count_nonzero(ours < whole)
            counts = int(found.sum()), np.median(kept), np.median(tuned), int(doubted.sum())
            table.row(size, name, len(ours), *medians, wins, *counts)


if __name__ == "__main__":
    # The other inputs start at random values, or at their nominal ones as they do by default.
    parts = {"guessed": partial(_compare, guess_all=True)}
    parts["nominal"] = partial(_compare, guess_all=False)
    parts["coupled"] = partial(_compare, guess_all=True, coupled=True)
    main(parts, 20)
