"""Kriging and co-kriging: `python -m benchmarks.kriging [part ...]`."""

import contextlib
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from benchmarks.harness import Coverage, MarkdownTable, main, measure
from sobol_core import testfunctions
from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver, Model
from sobol_core.loop.history import Block, History, single_threaded
from sobol_core.results.indices import Estimate, Indices
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.surrogates.kriging.fitting import fit

TANK = Path(__file__).parent.parent / "examples" / "tank"
# The model of both papers: a plain product kernel that interpolates.
PAPERS = {"amplitudes": False, "nugget": False}
# Svenson et al., Tables 6.2 and 6.3: the eight first-order errors, then the eight total ones.
SVENSON = {
    "Quad": "525 675 235 31 28 66 51 25 733 342 1165 798 660 20 28 36",
    "EB_G": "474 634 213 23 32 66 51 25 479 80 974 656 614 68 53 45",
    "EB_C": "505 635 262 63 14 65 63 28 605 96 905 672 640 65 74 40",
    "EB_B": "506 633 204 73 16 74 53 22 491 147 1044 646 621 66 55 35",
    "EB_cC": "179 140 657 242 559 649 293 411 1771 845 204 195 1670 1654 2361 2467",
    "gpmsa": "447 613 249 8 36 64 56 27 585 64 780 694 624 59 122 66",
}
REFERENCE_RUNS = 1024


def on_design(
    space: InputSpace, model: Model, design: int | Floats, seed: int, **settings: Any
) -> Estimate:
    """A method's answer from unit points, or that many of its own, without the earlier steps."""
    method: Any = build_method(parse_settings({"method": "gp", **settings}), space, seed)
    unit = method.question.unit_points(0, design) if isinstance(design, int) else design
    history = MemoryDriver([model], space).evaluate(History(), Block(space.from_unit(unit)))
    return method.estimate(history)


def maximin_design(runs: int, dimension: int, seed: int, swaps: int = 6000) -> Floats:
    """Svenson's kind of design: a Latin hypercube with end points, its runs pushed apart."""
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.permutation(runs) for _ in range(dimension)]) / (runs - 1)

    def crowding(rows: np.ndarray) -> float:
        squares = ((points[rows, None] - points) ** 2).sum(axis=2)
        return float((squares[squares > 0] ** -8).sum())

    for _ in range(swaps):
        rows, column = rng.choice(runs, 2, replace=False), rng.integers(dimension)
        before = crowding(rows)
        points[rows, column] = points[rows[::-1], column]
        if crowding(rows) > before:
            points[rows, column] = points[rows[::-1], column]
    return points


def exact_indices(function: testfunctions.KnownFunction) -> Floats:
    names = function.space.names
    return np.array([function.exact(kind, name) for kind in ("first", "total") for name in names])


def svenson(seeds: range) -> None:
    function = testfunctions.sobol_levitan()
    gaussian = {**PAPERS, "kernel": "gaussian"}
    compact = {**PAPERS, "estimator": "empirical-bayes", "trend": 3}
    estimators = {
        "plug-in, Gaussian": (gaussian, "Quad"),
        "empirical Bayes, Gaussian": ({**gaussian, "estimator": "empirical-bayes"}, "EB_G"),
        "empirical Bayes, cubic": ({**compact, "kernel": "cubic"}, "EB_C"),
        "empirical Bayes, Bohman": ({**compact, "kernel": "bohman"}, "EB_B"),
        "the same, cubic, density 0.15": ({**compact, "kernel": "cubic", "density": 0.15}, "EB_cC"),
        "full Bayes, Gaussian": ({**gaussian, "estimator": "full-bayes"}, "gpmsa"),
        "defaults": ({}, "Quad"),
        "defaults, own Sobol' design": ({}, "Quad"),
    }
    headings = [f"{kind}, {how}" for kind in ("First", "Total") for how in ("mean", "largest")]
    table = MarkdownTable("Estimator", "Row", *headings, "Indices no worse")
    maximin = {seed: maximin_design(64, 8, seed) for seed in seeds}
    for name, (settings, row) in estimators.items():
        designs = dict.fromkeys(seeds, 64) if "own" in name else maximin
        found = [
            on_design(function.space, function.model, designs[s], s, **settings) for s in seeds
        ]
        errors = np.abs([each.indices.estimate[0] for each in found] - exact_indices(function))
        printed = np.array(SVENSON[row].split(), float) / 1e4
        cells = [
            f"{np.median(how(errors[:, half], axis=1)):.3f} ({how(printed[half]):.3f})"
            for half in (slice(8), slice(8, 16))
            for how in (np.mean, np.max)
        ]
        table.row(name, row, *cells, f"{np.sum(np.median(errors, axis=0) <= printed)} of 16")


def algorithm_1(seeds: range) -> None:
    function = testfunctions.ishigami()
    truth = exact_indices(function)[:3].round(12)
    settings = {**PAPERS, "likelihood": "ml", "interval": "bootstrap", "indices": ["first"]}
    table = MarkdownTable("Runs", "S1", "S2", "S3", "Median widest half-width", "Median m")
    for runs in (60, 80, 100, 150, 200):
        found = [
            on_design(function.space, function.model, runs, seed, realisations=200, **settings)
            for seed in seeds
        ]
        hits = [(e.indices.low[0] <= truth) & (truth <= e.indices.high[0]) for e in found]
        table.row(
            runs,
            *(f"{share:.0%}" for share in np.mean(hits, axis=0)),
            np.median([each.indices.widest for each in found]),
            np.median([each.details["bootstrap"]["samples"] for each in found]),
        )


def stopping(seeds: range) -> None:
    table = MarkdownTable("Function", "Interval", "Median runs", "Coverage, pooled / worst index")
    for function in (
        testfunctions.ishigami(),
        testfunctions.g_function(),
        testfunctions.borehole(),
    ):
        for interval in ("cross-validated", "posterior"):
            settings = {"method": "gp", "tolerance": 0.05, "realisations": 200}
            coverage = measure(function, seeds, interval=interval, **settings)
            table.row(function.name, interval, np.median(coverage.runs), coverage)


def distorted(function: testfunctions.KnownFunction, x: Mapping[str, np.ndarray]) -> Floats:
    """A synthetic cheap level, whose error is no multiple of the model plus a simple term."""
    place = function.space.distributions[0].cdf(x[function.space.names[0]])
    return (0.7 + 0.2 * place) * function.model(x) + 0.3 * function.variance**0.5 * np.cos(
        3 * place
    )


def levels(seeds: range) -> None:
    settings = parse_settings({"method": "cokriging", "tolerance": 0.05})
    table = MarkdownTable("Function", "Median cost", "Coverage, pooled / worst index")
    for function in (testfunctions.ishigami(), testfunctions.g_function()):
        coverage, costs = Coverage(function), []
        for seed in seeds:
            method = build_method(settings, function.space, seed, [1.0, 0.02])
            models = [function.model, partial(distorted, function)]
            history, stop = MemoryDriver(models, function.space).run(method)
            summary = SensitivitySummary.of(settings, method.estimate(history), history.runs, stop)
            coverage.add(summary.to_data())
            costs.append(settings.max_runs - method.remaining(history))
        table.row(function.name, np.median(costs), coverage)


@contextlib.contextmanager
def tank_solver() -> Iterator[Model]:
    """The example's CalculiX model, vectorized, with each run made once."""
    solve, known = runpy.run_path(str(TANK / "solve.py"))["solve"], {}

    def solver(columns: Mapping[str, np.ndarray]) -> dict[str, Floats]:
        rows = list(zip(*columns.values(), strict=True))
        sys.stdout.flush()
        terminal = os.dup(1)
        with Path(os.devnull).open("w") as chatter:
            os.dup2(chatter.fileno(), 1)
            try:
                for row in set(rows).difference(known):
                    known[row] = solve(dict(zip(columns, row, strict=True)), Path(folder))["stress"]
            finally:
                os.dup2(terminal, 1)
                os.close(terminal)
        return {"stress": np.array([known[row] for row in rows])}

    with tempfile.TemporaryDirectory() as folder:
        yield solver


def tank(seeds: range) -> None:
    space = InputSpace.parse(tomllib.loads((TANK / "two_levels.toml").read_text())["inputs"])
    von_mises = runpy.run_path(str(TANK / "sphere.py"))["von_mises"]
    with tank_solver() as solver:
        reference = on_design(space, solver, REFERENCE_RUNS, 0, method="pce").indices
        truth, slack = reference.estimate[0], reference.widest
        print(f"Reference: {truth.round(4).tolist()}, +-{slack:.2g}\n")

        def answer(seed: int, interval: str, wall: str | None) -> Indices:
            """Every method gets the same twenty solver runs."""
            settings = {"interval": interval, "realisations": 200, "max_runs": 21}
            settings["method"] = "cokriging" if wall else "gp"
            method: Any = build_method(parse_settings(settings), space, seed, [1.0, 0.01])
            models = [solver, lambda x: {"stress": von_mises(x["P"], x["R_int"], x[wall])}]
            points = space.from_unit(qmc.Sobol(space.dimension, rng=seed).random(128))
            history, driver = History(), MemoryDriver(models, space)
            for level, runs in enumerate((20, 100) if wall else (20,)):
                history = driver.evaluate(history, Block(points[:runs], level=level))
            return method.estimate(history).indices

        table = MarkdownTable(
            "Interval", "Cheap level", "Largest error", "Widest half-width", "Coverage"
        )
        for interval in ("cross-validated", "posterior"):
            for wall in (None, "T_cap", "T_shell"):
                found = [answer(seed, interval, wall) for seed in seeds]
                hits = [(i.low <= truth + slack) & (truth - slack <= i.high) for i in found]
                table.row(
                    interval,
                    f"sphere of thickness {wall}" if wall else "none (`gp`)",
                    np.median([np.abs(indices.estimate - truth).max() for indices in found]),
                    np.median([indices.widest for indices in found]),
                    f"{np.mean(hits):.1%} / {np.mean(hits, axis=0).min():.0%}",
                )


def fitters() -> dict[str, Callable[[Floats, Floats], Callable[[Floats], Any]]]:
    """Each fits a length scale for every input; unless named otherwise, of a Matern 5/2."""
    import egobox
    import openturns as ot
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def scikit_learn(x: Floats, y: Floats) -> Callable[[Floats], Any]:
        kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5)
        with warnings.catch_warnings(action="ignore"):
            return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y).predict

    def openturns(x: Floats, y: Floats) -> Callable[[Floats], Any]:
        ot.TBB.Disable()
        ot.Log.Show(ot.Log.NONE)
        kernel = ot.MaternModel([1.0] * x.shape[1], 2.5)
        basis = ot.ConstantBasisFactory(x.shape[1]).build()
        fitter = ot.GaussianProcessFitter(ot.Sample(x), ot.Sample(y[:, None]), kernel, basis)
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        return regression.getResult().getMetaModel()

    def ego(x: Floats, y: Floats) -> Callable[[Floats], Any]:
        builder = egobox.Gpx.builder(corr_spec=egobox.CorrelationSpec.MATERN52, seed=0)
        return builder.fit(x, y).predict

    return {
        "sobol-flows, plain product": lambda x, y: fit(x, y).predict,
        "sobol-flows, plain Gaussian": lambda x, y: fit(x, y, kernel="gaussian").predict,
        "sobol-flows, `gp`'s defaults": lambda x, y: fit(x, y, amplitudes=True, noise=True).predict,
        "scikit-learn": scikit_learn,
        "OpenTURNS": openturns,
        "egobox": ego,
    }


def fit_speed(seeds: range) -> None:
    function = testfunctions.g_function([0, 1, 4.5, 9] + [99] * 11)
    problems = {
        "g-function": lambda x: function.model(function.space.columns(x)),
        "smooth": lambda x: (
            np.sin(x @ (6 / np.arange(1, 16) ** 1.2)) + np.cos(3 * x).sum(axis=1) / 4
        ),
    }
    table = MarkdownTable("Function", "Library", "Median CPU s", "Median Q2")
    for problem, model in problems.items():
        for name, fitter in fitters().items():
            seconds, q2 = [], []
            for seed in seeds:
                x = qmc.LatinHypercube(15, rng=seed).random(250)
                test = np.random.default_rng([seed, 1]).random((4000, 15))
                with single_threaded():
                    started = time.process_time()
                    predict = fitter(x, model(x))
                    seconds.append(time.process_time() - started)
                    errors = np.ravel(predict(test)) - model(test)
                q2.append(1 - np.mean(errors**2) / model(test).var())
            table.row(problem, name, np.median(seconds), f"{np.median(q2):.4f}")


LARGE = {
    "Algorithm 1, Ishigami, 200 runs": (
        testfunctions.ishigami,
        200,
        {"interval": "bootstrap", "samples": 10_000, "realisations": 500, "resamples": 300},
    ),
    "Algorithm 1, borehole, 200 runs": (
        testfunctions.borehole,
        200,
        {"interval": "bootstrap", "samples": 10_000, "realisations": 500, "resamples": 300},
    ),
    "Sparse, Ishigami, 10,000 runs": (
        testfunctions.ishigami,
        10_000,
        {"kernel": "cubic", "density": 0.05, "trend": 4},
    ),
    "Sparse, borehole, 10,000 runs": (
        testfunctions.borehole,
        10_000,
        {"kernel": "bohman", "density": 0.05, "trend": 2},
    ),
}


def large_case(name: str, seed: int) -> None:
    make, runs, settings = LARGE[name]
    function, started = make(), time.process_time()
    indices = on_design(function.space, function.model, runs, seed, **settings).indices
    seconds, peak = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    error = np.abs(indices.estimate - exact_indices(function)).max()
    print(f"| {name} | {seconds:.1f} | {peak / 2**20:.2f} | {error:.2g} | {indices.widest:.2g} |")


def size(seeds: range) -> None:
    """Each case in a process of its own, whose peak memory is then that case's."""
    MarkdownTable("Case", "CPU s", "Peak GB", "Largest error", "Widest half-width")
    for name in LARGE:
        for seed in seeds:
            code = f"from benchmarks.kriging import large_case; large_case({name!r}, {seed})"
            subprocess.run([sys.executable, "-c", code], check=True, cwd=TANK.parent.parent)


if __name__ == "__main__":
    main(
        {
            "svenson": svenson,
            "algorithm-1": algorithm_1,
            "stopping": stopping,
            "levels": levels,
            "tank": tank,
            "fit": fit_speed,
            "size": size,
        },
        seeds={
            "svenson": 40,
            "algorithm-1": 40,
            "stopping": 20,
            "levels": 20,
            "tank": 20,
            "fit": 3,
            "size": 1,
        },
    )
