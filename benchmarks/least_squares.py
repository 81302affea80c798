"""Fits to observations: runs beside DFO-LS, several basins, and the cost of hundreds of inputs.

`python -m benchmarks.least_squares [part] [--seeds N]`
"""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import sobol_core
from benchmarks import least_squares_problems as known
from benchmarks.asynchronous import MODES, WORKERS, on_simulated_clock
from benchmarks.harness import MarkdownTable, main
from benchmarks.least_squares_problems import Fit
from sobol_core.arrays import Floats
from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model
from sobol_flows.session.opening import open_session
from sobol_flows.study.sections import Study

# A problem is solved once all but this share of the gap from its start to its minimum is closed.
_GAP = 1e-5
# Each seed moves the standard start by up to this share of each range.
_SHAKE = 0.02
# A basin's best fit is reached within this share of its sum of squares.
_REACHED = 0.01


def _study(problem: Fit) -> tuple[Model, dict[str, Any], dict[str, Any]]:
    """The model, the inputs and the keys. The model returns the residuals, observed as zeros."""
    names = [f"x{i}" for i in range(len(problem.start))]
    observations: dict[str, Any] = {"values": {"y": np.zeros(len(problem(problem.start)))}}
    observations |= {"errors": {"y": problem.error}} if problem.error else {}
    return (
        lambda x: np.array([problem(point) for point in np.column_stack(list(x.values()))]),
        dict(zip(names, zip(problem.low, problem.high, strict=True), strict=True)),
        {"observations": observations, "start": dict(zip(names, problem.start, strict=True))},
    )


def run_ours(problem: Fit, budget: int, aim: float, seed: int) -> tuple[Floats, float]:
    """Each run's sum of squares, and the CPU seconds of a proposal."""
    model, inputs, keys = _study(problem)
    target, space = aim / (problem.error or 1) ** 2, InputSpace.parse(inputs)
    settings = CalibrationSettings.parse(keys | {"max_runs": budget, "target": target})
    started = time.process_time()
    history = MemoryDriver([model], space).run(Calibrator(settings, space, seed).optimiser())[0]
    return (history.outputs**2).sum(axis=1), (time.process_time() - started) / history.step


def run_dfols(problem: Fit, budget: int, restarts: bool = False) -> Floats:
    """At its defaults, in the same box scaled to the unit cube; or with its own restarts."""
    import dfols

    squares = []

    def residuals(point: Floats) -> Floats:
        squares.append(np.sum((values := problem(point)) ** 2))
        return values

    options = {"restarts.use_restarts": True, "restarts.max_unsuccessful_restarts": budget}
    dfols.solve(
        residuals,
        problem.start,
        bounds=(problem.low, problem.high),
        scaling_within_bounds=True,
        maxfun=budget,
        do_logging=False,
        rhoend=1e-3 if restarts else 1e-8,
        user_params=options if restarts else None,
    )
    return np.array(squares)


def _least_squares(problem: Fit) -> float:
    """The minimum that SciPy reaches from the start, with derivatives and no budget."""
    bounds, widths = (problem.low, problem.high), problem.high - problem.low
    return 2 * optimize.least_squares(problem, problem.start, bounds=bounds, x_scale=widths).cost


def _runs_to(aim: float, squares: Floats) -> float:
    return float(np.argmax(squares <= aim) + 1) if (squares <= aim).any() else np.inf


def _shaken(standard: Fit, seed: int) -> Fit:
    shake = np.random.default_rng(seed).uniform(-_SHAKE, _SHAKE, len(standard.start))
    start = standard.start + shake * (standard.high - standard.low)
    return replace(standard, start=np.clip(start, standard.low, standard.high))


def _aim(problem: Fit, least: float) -> float:
    return float(least + _GAP * (np.sum(problem(problem.start) ** 2) - least))


def _compare(problems: list[Fit], runs_an_input: int, seeds: range) -> None:
    table = MarkdownTable("Problem", "Inputs", "Our runs", "DFO-LS's", "Our CPU s a proposal")
    every = []
    for standard in problems:
        size, rows = len(standard.start), []
        for seed in seeds:
            problem = _shaken(standard, seed)
            theirs = run_dfols(problem, budget := runs_an_input * (size + 1))
            aim = _aim(problem, min(_least_squares(problem), np.nanmin(theirs)))
            ours, seconds = run_ours(problem, budget, aim, seed)
            rows.append((_runs_to(aim, ours), _runs_to(aim, theirs), seconds))
        table.row(standard.name, size, *np.median(rows, axis=0))
        every += rows
    ours, theirs, _ = np.transpose(every)
    both = np.isfinite(ours) & np.isfinite(theirs)
    print(
        f"\nIn {runs_an_input} (k + 1) runs, we solve {np.isfinite(ours).sum()} of {len(ours)} and "
        f"DFO-LS {np.isfinite(theirs).sum()}. Where both do, the median of our runs over its is "
        f"{np.median(ours[both] / theirs[both]):.2f}."
    )


def small(seeds: range) -> None:
    _compare(known.SMALL, 15, seeds)


def large(seeds: range) -> None:
    _compare(known.LARGE, 5, seeds)


def basins(seeds: range) -> None:
    """From random starts, in 200 runs."""
    table = MarkdownTable(
        "Problem", "Inputs", "Seeds that reach the best fit", "Median runs", "DFO-LS, restarting"
    )
    for known_fit in known.SEVERAL_BASINS:
        aim, ours, theirs = (1 + _REACHED) * _least_squares(known_fit), [], []
        for seed in seeds:
            start = np.random.default_rng(seed).uniform(known_fit.low, known_fit.high)
            problem = replace(known_fit, start=start)
            ours.append(_runs_to(aim, run_ours(problem, 200, aim, seed)[0]))
            theirs.append(_runs_to(aim, run_dfols(problem, 200, restarts=True)))
        reached = [f"{np.isfinite(runs).sum()} of {len(seeds)}" for runs in (ours, theirs)]
        table.row(known_fit.name, len(start), reached[0], np.median(ours), reached[1])


def _on_workers(problem: Fit, seed: int, mode: dict[str, Any]) -> tuple[float, float]:
    """The runs that have ended when it is solved, and the time, in mean run times."""
    (model, inputs, keys), aim = _study(problem), _aim(problem, _least_squares(problem))
    keys |= {"max_runs": 50 * (len(inputs) + 1), **mode}
    with tempfile.TemporaryDirectory() as folder:
        study = Study(seed=seed, inputs=inputs, calibration=keys, path=Path(folder) / "study.toml")
        with open_session(study) as session:
            clock = on_simulated_clock(next(session.analyses("calibration")), model, WORKERS, seed)
            for count, (run, residuals) in enumerate(clock, 1):
                if residuals @ residuals <= aim:
                    return count, run.ends
    return np.inf, np.inf


def workers(seeds: range) -> None:
    """Every third small problem on eight workers, with lognormal run times on a simulated clock."""
    problems = [(_shaken(standard, seed), seed) for standard in known.SMALL[::3] for seed in seeds]
    modes = {"one at a time": {}, **MODES}
    found = np.array([[_on_workers(*each, mode) for each in problems] for mode in modes.values()])
    is_solved = np.isfinite(found[:, :, 0])
    shares = found[:, is_solved.all(axis=0)] / found[0, is_solved.all(axis=0)]
    table = MarkdownTable("Search", "Solved", "Median runs, over those one at a time", "Time")
    for name, solved, own in zip(modes, is_solved, shares, strict=True):
        table.row(name, f"{solved.sum()} of {len(problems)}", *np.median(own, axis=0))


def hundreds(seeds: range) -> None:
    """A whole call of `minimize`, with its answer."""
    table = MarkdownTable("Inputs", "Runs", "Sum of squares", "Stopped by", "CPU s")
    for size in (100, 500):
        model, inputs, keys = _study(known.fit(known.broyden_tridiagonal, -np.ones(size), -2, 1))
        for seed in seeds:
            started = time.process_time()
            found = sobol_core.minimize(model, inputs, max_runs=size + 40, seed=seed, **keys)
            seconds = time.process_time() - started
            table.row(size, found.runs, found.objective, found.summary["stopped_by"], seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = {"small": 5, "large": 3, "basins": 20, "workers": 1, "hundreds": 1}
    main({part.__name__: part for part in (small, large, basins, workers, hundreds)}, seeds)
