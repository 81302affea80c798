"""Whether a calibration doubts when it should, and only then.

`python -m benchmarks.calibration_doubts [part] [--seeds N]`
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

import sobol_core
from benchmarks.calibration import random_guess
from benchmarks.harness import MarkdownTable, main
from benchmarks.optimisation_problems import PROBLEMS
from sobol_core.api.minimize import CalibrationResult
from sobol_core.arrays import Floats
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import History
from sobol_core.sensitivity.registry import build_method, parse_settings

_TIMES = np.linspace(0, 1, 40)
# The share of the box that a well takes.
_WELL = 0.02


class Scenario(NamedTuple):
    """`function` takes points of the unit cube. With an `error`, it is fitted to synthetic data."""

    function: Callable[[Floats], Floats]
    size: int
    settings: Mapping[str, Any]
    error: float | None = None

    @property
    def inputs(self) -> dict[str, tuple[float, float]]:
        return {f"x{i}": (0.0, 1.0) for i in range(self.size)}

    def model(self, x: Mapping[str, Floats]) -> Floats:
        return self.function(np.column_stack(list(x.values())))

    def truth(self, seed: int) -> Floats:
        return np.random.default_rng([seed, 1]).uniform(0.2, 0.8, self.size)

    def keys(self, seed: int) -> dict[str, Any]:
        keys = {"start": random_guess(self.inputs, seed), **self.settings}
        if self.error is None:
            return keys | {"minimize": "y"}
        values = np.random.default_rng([seed, 2]).normal(
            self.function(self.truth(seed)[None])[0], self.error
        )
        errors = {"y": self.error} if self.error else {}
        return keys | {"observations": {"values": {"y": values}, "errors": errors}}

    def calibrate(self, seed: int) -> CalibrationResult:
        return sobol_core.minimize(self.model, self.inputs, seed=seed, **self.keys(seed))


def _standard(name: str, **settings: Any) -> Scenario:
    problem = PROBLEMS[name]
    low, high = np.transpose(problem.bounds)
    keys = {"max_runs": problem.runs, **settings}
    return Scenario(lambda u: problem.function(low + u * (high - low)), len(low), keys)


def bowl(u: Floats) -> Floats:
    return 1 + (u[:, 0] - 0.3) ** 2 + 2 * (u[:, 1] - 0.6) ** 2 + np.cosh(u[:, 2] - u[:, 0])


def decay(u: Floats) -> Floats:
    return (1 + 3 * u[:, :1]) * np.exp(-(1 + 5 * u[:, 1:2]) * _TIMES) + u[:, 2:]


def reservoirs(u: Floats) -> Floats:
    """Pulses of rain, each with its own size, delay and recession."""
    size, delay, recession = (u[:, start::3, None] for start in range(3))
    age = np.maximum(_TIMES - 0.2 * (np.arange(size.shape[1])[:, None] + delay), 0)
    time = 0.02 * 10**recession
    return (4**size * age / time * np.exp(-age / time)).sum(axis=1)


def _flaky(u: Floats) -> Floats:
    return np.where(u.sum(axis=1) * 1e9 % 1 < 0.1, np.nan, bowl(u))


CLEAN = {
    "A bowl": Scenario(bowl, 3, {"max_runs": 40}),
    "A bowl, to a target": Scenario(bowl, 3, {"target": 2.001}),
    "A bowl, failing far from its bottom": Scenario(
        lambda u: np.where(u[:, 0] > 0.7, np.nan, bowl(u)), 3, {"max_runs": 40}
    ),
    "A bowl among 6 inputs, screened": Scenario(
        lambda u: bowl(u) + 0.03 * u[:, 3], 6, {"max_runs": 30, "sensitivity": {}}
    ),
    "A plane": Scenario(lambda u: u @ [1.0, -2.0, 0.5], 3, {"max_runs": 30}),
    "Branin": _standard("branin"),
    "A decay fitted to noisy data": Scenario(decay, 3, {"max_runs": 40}, 0.05),
    "A decay fitted to exact data": Scenario(decay, 3, {"max_runs": 40}, 0.0),
}
HARD = {
    "A bowl, a tenth of runs failing at random": Scenario(_flaky, 3, {"max_runs": 40}),
    "Hartmann-6": _standard("hartmann-6", batch=4),
    "Goldstein-Price": _standard("goldstein-price"),
    "Reservoirs, 6 parameters": Scenario(reservoirs, 6, {"max_runs": 60, "batch": 4}, 0.05),
    "Reservoirs, 12 parameters": Scenario(reservoirs, 12, {"max_runs": 96, "batch": 8}, 0.05),
}


def clean(seeds: range) -> None:
    table = MarkdownTable("Problem", "Seeds", "With a doubt", "Converged")
    for name, scenario in CLEAN.items():
        results = [scenario.calibrate(seed) for seed in seeds]
        converged = sum(result.status == "converged" for result in results)
        table.row(name, len(seeds), sum(bool(result.doubts) for result in results), converged)


def hard(seeds: range) -> None:
    """A range is wrong if real runs at the set's points are worse than it allows by its margin."""
    table = MarkdownTable("Problem", "Seeds", "With a doubt", "Wrong ranges without one")
    for name, scenario in HARD.items():
        doubted = wrong = 0
        for seed in seeds:
            result = scenario.calibrate(seed)
            values = scenario.model(result.diagnostics["near_optimal"]["inputs"])
            if scenario.error:
                observed = scenario.keys(seed)["observations"]["values"]["y"]
                values = (((values - observed) / scenario.error) ** 2).sum(axis=1)
            level = result.summary["near_optimal"]["objective"]
            doubted += bool(result.doubts)
            wrong += not result.doubts and np.nanmedian(values) > 2 * level - result.objective
        table.row(name, len(seeds), doubted, int(wrong))


# Each has its least value on the edge, and fails by the first two inputs at most.
EDGES: dict[str, tuple[Callable[[Floats], Any], set[str]]] = {
    "x1 > 0.4": (lambda u: u[:, 1] > 0.4, {"x1"}),
    "x1 - x0 > 0": (lambda u: u[:, 1] > u[:, 0], {"x0", "x1"}),
    "x0 x1 < 0.35": (lambda u: u[:, 0] * u[:, 1] < 0.35, {"x0", "x1"}),
}


def edges(seeds: range) -> None:
    columns = ("With the doubt", "Names a cause", "And no other", "Ranges hold the optimum")
    table = MarkdownTable("Runs fail where", "Seeds", *columns)
    for name, (fails, causes) in EDGES.items():

        def function(u: Floats, fails: Any = fails) -> Floats:
            return np.where(fails(u), np.nan, bowl(u) + (u[:, 3] - 0.5) ** 2)

        scenario, counts = Scenario(function, 4, {"max_runs": 50, "batch": 2}), np.zeros(4, int)
        fine = qmc.Sobol(3, scramble=False).random_base2(21)
        fine = np.column_stack([fine, np.full(len(fine), 0.5)])
        optimum = fine[np.nanargmin(function(fine))]
        for seed in seeds:
            result = scenario.calibrate(seed)
            held = ((result.ranges["low"] <= optimum) & (optimum <= result.ranges["high"])).all()
            said = " ".join(d for d in result.doubts if "runs fail" in d)
            named = {name for name in scenario.inputs if name in said}
            counts += [bool(said), bool(named & causes), bool(named) and named <= causes, held]
        table.row(name, len(seeds), *counts)


def _radius(u: Floats, centre: Floats, size: int = 2) -> Floats:
    """The distance from the centre in the last inputs; 1 bounds the well's share of the box."""
    ball = np.pi if size == 2 else 4 * np.pi / 3
    return np.linalg.norm(u[:, -size:] - centre[-size:], axis=1) / (_WELL / ball) ** (1 / size)


# The depth, from 0 to 1, of wells that lie in the last inputs.
WELLS: dict[str, Callable[[Floats, Floats], Any]] = {
    "Square, flat": lambda u, c: 1.0 * (np.abs(u - c)[:, -2:].max(axis=1) < _WELL**0.5 / 2),
    "Round, parabolic": lambda u, c: np.maximum(1 - _radius(u, c) ** 2, 0),
    "Round, Gaussian": lambda u, c: np.exp(-2 * _radius(u, c) ** 2),
    "A slot in one input": lambda u, c: 1.0 * (np.abs(u - c)[:, -1] < _WELL / 2),
    "A ball in three inputs": lambda u, c: np.maximum(1 - _radius(u, c, 3) ** 2, 0),
}


def _with_well(u: Floats, depth: Callable[[Floats, Floats], Floats], centre: Floats) -> Floats:
    return (u[:, 0] - 0.3) ** 2 + (u[:, 1] - 0.6) ** 2 - 2 * depth(u, centre)


def wells(seeds: range) -> None:
    """The screening alone, with `auto` on a budget of 160 runs, just over its floor."""
    table = MarkdownTable("Well in 2% of the box", "Seeds", "Its input was fixed", "Median runs")
    for name, depth in WELLS.items():
        lost, runs = 0, []
        for seed in seeds:
            centre = np.random.default_rng([seed, 3]).uniform(0.2, 0.8, 6)
            scenario = Scenario(partial(_with_well, depth=depth, centre=centre), 6, {})
            space = InputSpace.parse(scenario.inputs)
            plan = Calibrator(CalibrationSettings.parse({"minimize": "y"}), space, seed)
            screening = plan.screening(build_method(parse_settings({"max_runs": 160}), space, seed))
            history, _ = MemoryDriver([scenario.model], space).run(screening)
            optimiser = plan.optimiser(screening.screened(history))
            lost += "x5" in optimiser.result(History(), None).fixed
            runs.append(history.runs)
        table.row(name, len(seeds), lost, np.median(runs))


if __name__ == "__main__":
    parts = (clean, hard, edges, wells)
    main({part.__name__: part for part in parts}, {"clean": 12, "hard": 3, "edges": 4, "wells": 40})
