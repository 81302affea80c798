"""The constrained search against SciPy's COBYQA and egobox, at equal runs.

    python benchmarks/constrained.py [problem ...] [--seeds N]

Every constraint is an output, so no method knows its formula. A peer's run counts as feasible
within a small violation, and ours only without any. A violation can buy a value under the optimum,
so a peer's answer is also scored on the edges. Regret is a share of the optimum's size.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from constrained_problems import PROBLEMS, Problem
from harness import MarkdownTable, main
from scipy import optimize

from sobol_core import minimize
from sobol_core.arrays import Floats

# The peers close in on an edge from either side.
_PEER_VIOLATION = 1e-6
# The reference optimum is the best of this many descents by SLSQP, with no limit on runs.
_REFERENCE_STARTS = 30


def run_ours(problem: Problem, seed: int) -> Floats:
    """The answer, as the only run that counts."""
    names = [f"x{i}" for i in range(len(problem.bounds))]
    limits = [f"g{i}" for i in range(_constraints(problem))]

    def model(x: dict[str, Floats]) -> dict[str, Floats]:
        outputs = problem.in_cube(np.column_stack([x[name] for name in names]))
        return dict(zip(["y", *limits], outputs.T, strict=True))

    best = minimize(
        model,
        dict.fromkeys(names, (0, 1)),
        constraints=[f"{name} <= 0" for name in limits],
        start=dict(zip(names, _start(problem, seed).tolist(), strict=True)),
        max_runs=problem.runs,
        tolerance=0,
        seed=seed,
    )
    return np.array([[best.inputs[name] for name in names]])


def run_cobyqa(problem: Problem, seed: int) -> Floats:
    """From our start, with a first radius of a quarter of the box; restarted if it ends early."""
    runs: dict[bytes, Floats] = {}
    start, rng = _start(problem, seed), np.random.default_rng([seed, 1])

    def outputs(unit: Floats) -> Floats:
        # SciPy keeps the objective's points within the bounds, but not always the constraints'.
        unit = np.clip(unit, 0, 1)
        return runs.setdefault(unit.tobytes(), problem.in_cube(unit[None])[0])

    while len(runs) < problem.runs:
        optimize.minimize(
            lambda x: outputs(x)[0],
            start,
            method="COBYQA",
            bounds=[(0, 1)] * len(start),
            constraints=optimize.NonlinearConstraint(lambda x: outputs(x)[1:], -np.inf, 0),
            options={"maxfev": problem.runs, "initial_tr_radius": 0.25},
        )
        start = rng.random(len(start))
    return np.array([np.frombuffer(point) for point in runs])[: problem.runs]


def run_egobox(problem: Problem, seed: int) -> Floats:
    """With a first design of our size, and its defaults but for the tolerance and SLSQP."""
    import egobox

    size = len(problem.bounds)
    design = 2 * size + 6
    egor = egobox.Egor(
        [[0.0, 1.0]] * size,
        n_doe=design,
        cstr_specs=[egobox.CstrSpec.leq(0.0, tol=_PEER_VIOLATION)] * _constraints(problem),
        infill_optimizer=egobox.InfillOptimizer.SLSQP,
    )
    result = egor.minimize(problem.in_cube, max_iters=problem.runs - design, seed=seed).result
    return np.asarray(result.x_doe)[: problem.runs]


def reference_optimum(problem: Problem) -> float:
    ends = []
    for start in np.random.default_rng(0).random((_REFERENCE_STARTS, len(problem.bounds))):
        size = max(abs(problem.in_cube(start[None])[0, 0]), 1.0)
        descent = optimize.minimize(
            lambda x, size=size: problem.in_cube(x[None])[0, 0] / size,
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": lambda x: -problem.in_cube(x[None])[0, 1:]},
            options={"ftol": 1e-15, "maxiter": 200},
        )
        ends.append(_onto_edges(problem, descent.x))
    return _best(problem.in_cube(np.array(ends)), 1e-12)


def _onto_edges(problem: Problem, point: Floats) -> Floats:
    """By Newton's method. SLSQP ends up to 1e-9 outside, which would flatter the optimum."""
    active = np.append(False, problem.in_cube(point[None])[0, 1:] > -1e-7)
    free, point = (point > 1e-9) & (point < 1 - 1e-9), point.copy()
    point[~free] = point[~free].round()
    for _ in range(3):
        values = problem.in_cube(np.vstack([point, point + 1e-7 * np.eye(len(point))[free]]))
        slopes = (values[1:] - values[0])[:, active].T / 1e-7
        point[free] -= np.linalg.lstsq(slopes, values[0, active])[0]
    return np.clip(point, 0, 1)


def _constraints(problem: Problem) -> int:
    return problem.in_cube(np.zeros((1, len(problem.bounds)))).shape[1] - 1


def _start(problem: Problem, seed: int) -> Floats:
    return np.random.default_rng(seed).random(len(problem.bounds))


def _best(outputs: Floats, violation: float) -> float:
    return float(outputs[outputs[:, 1:].max(axis=1) <= violation, 0].min(initial=np.inf))


METHODS: dict[str, Callable[[Problem, int], Floats]] = {
    "sobol": run_ours,
    "COBYQA": run_cobyqa,
    "egobox": run_egobox,
}


def _scores(problem: Problem, points: Floats, violation: float) -> tuple[float, float]:
    """The best objective within the `violation`, and the same once that has been taken back."""
    outputs = problem.in_cube(points)
    if np.isinf(best := _best(outputs, violation)):
        return best, best
    point = points[outputs[:, 0] == best][0]
    if problem.in_cube(point[None])[0, 1:].max() <= 0:
        return best, best
    mended = problem.in_cube(_onto_edges(problem, point)[None])[0, 0]
    return best, min(mended, _best(outputs, 0.0))


def compare(problem: Problem, seeds: range) -> None:
    optimum = reference_optimum(problem)
    print(f"{len(problem.bounds)} inputs, {problem.runs} runs, optimum {optimum:.10g}\n")
    heads = ("Feasible", "Median regret", "On the edges", "Worst", "CPU s a seed")
    table = MarkdownTable("Method", *heads)
    for name, method in METHODS.items():
        violation, started = 0.0 if method is run_ours else _PEER_VIOLATION, time.process_time()
        scores = np.array([_scores(problem, method(problem, s), violation) for s in seeds])
        spent = (time.process_time() - started) / len(seeds)
        regrets = (scores - optimum) / abs(optimum)
        feasible = f"{np.isfinite(regrets[:, 0]).sum()} of {len(seeds)}"
        table.row(name, feasible, *np.median(regrets, axis=0), regrets[:, 1].max(), spent)


if __name__ == "__main__":
    main({name: partial(compare, problem) for name, problem in PROBLEMS.items()}, seeds=5)
