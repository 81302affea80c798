"""Polynomial chaos against OpenTURNS, and both expansions against their papers.

python -m benchmarks.expansions [part ...] [--seeds N]
"""

import math
import time
from typing import Any

import numpy as np
from scipy import spatial, special

from benchmarks.harness import Coverage, MarkdownTable, main, measure
from sobol_core import testfunctions
from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions.eigenfunctions import Fields
from sobol_core.surrogates.expansions.expansion import shares
from sobol_core.surrogates.expansions.polynomial_chaos import fit_polynomial_chaos
from sobol_core.surrogates.expansions.tensor import TensorBasis
from sobol_core.surrogates.expansions.truncation import candidate_set
from sobol_core.surrogates.kriging.coordinates import Measure
from sobol_core.testfunctions import KnownFunction

STANDARD = (
    testfunctions.ishigami(),
    testfunctions.g_function(),
    testfunctions.bratley(),
    testfunctions.borehole(),
)
HARD = (testfunctions.sobol_levitan(), testfunctions.step(), testfunctions.lognormal_product())
# OpenTURNS has no adaptive degree, so it is tried at each of these and credited with the best.
PEER_DEGREES = {"Ishigami": (8, 10, 12), "g": (3, 4), "Bratley": (3, 4, 5), "borehole": (2, 3, 4)}
# Pronzato's Table 3: first-order, total, second-order and closed indices, in our order.
TABLE_3 = {
    64: (92, 98, 99, 98, 99, 97, 100, 67, 100, 97, 99, 98),
    128: (100, 95, 97, 93, 95, 78, 99, 59, 96, 78, 93, 93),
    256: (99, 97, 89, 96, 96, 85, 99, 73, 65, 85, 96, 96),
}
TWO_SIGMA = float(2 * special.ndtr(2) - 1)
POSTERIOR_KL = {"method": "kl", "interval": "normal"}
PAPER_KL = POSTERIOR_KL | {"length_scale": 0.5, "confidence": TWO_SIGMA}


def _outputs(function: KnownFunction, points: Floats) -> Floats:
    return function.model(function.space.columns(points))


def _error(function: KnownFunction, first_then_total: Any) -> float:
    exact = [function.exact(k, name) for k in ("first", "total") for name in function.space.names]
    return float(np.abs(np.subtract(first_then_total, exact)).max())


def _history(function: KnownFunction, points: Floats) -> History:
    return MemoryDriver([function.model], function.space).evaluate(History(), Block(points))


def _analyse(
    function: KnownFunction, points: Floats, fields: Fields | None = None, **settings: Any
) -> dict[str, Any]:
    method: Any = build_method(parse_settings({"tolerance": 0, **settings}), function.space, 0)
    if fields:
        method.fitter.fields = fields
    estimate = method.estimate(_history(function, points))
    return SensitivitySummary.of(method.settings, estimate, len(points), None).to_data()


def _openturns(function: KnownFunction, points: Floats, y: Floats, degree: int) -> list[float]:
    """First-order and total indices by its LARS with corrected leave-one-out selection."""
    import openturns as ot

    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    dimension = function.space.dimension
    distributions = ot.JointDistribution(
        [ot.Uniform(*distribution.support) for distribution in function.space.distributions]
    )
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * dimension)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(points),
        ot.Sample(y[:, None]),
        distributions,
        ot.FixedStrategy(basis, math.comb(dimension + degree, degree)),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    kinds = (indices.getSobolIndex, indices.getSobolTotalIndex)
    return [kind(column) for kind in kinds for column in range(dimension)]


def accuracy(seeds: range) -> None:
    """The median largest error of what `pce` reports, and of OpenTURNS on the same runs."""
    table = MarkdownTable("Function", "Runs", "pce", "OpenTURNS", "at degree")
    for function in STANDARD:
        for runs in (64, 128, 256):
            ours, degrees = [], PEER_DEGREES[function.name]
            theirs = np.empty((len(seeds), len(degrees)))
            for row, seed in enumerate(seeds):
                unit = sobol_points(seed, function.space.dimension, 0, runs)
                points = function.space.from_unit(unit)
                found = _analyse(function, points, method="pce")["indices"]
                ours.append(_error(function, [index["estimate"] for index in found]))
                y = _outputs(function, points)
                theirs[row] = [
                    _error(function, _openturns(function, points, y, p)) for p in degrees
                ]
            medians = np.median(theirs, axis=0)
            table.row(
                function.name, runs, np.median(ours), medians.min(), degrees[medians.argmin()]
            )


def speed(seeds: range) -> None:
    """CPU seconds of the whole bootstrap, against OpenTURNS on 700 resamples; and of one fit."""
    function = testfunctions.ishigami()
    table = MarkdownTable("700 resamples", "700 OpenTURNS fits", "Ratio")
    for seed in seeds:
        rng = np.random.default_rng(seed)
        points = function.space.from_unit(rng.random((120, 3)))
        y = _outputs(function, points)
        _openturns(function, points, y, 10)
        started = time.process_time()
        _analyse(function, points, method="pce", degree=10, interval="percentile")
        ours = time.process_time() - started
        for rows in rng.integers(120, size=(700, 120)):
            _openturns(function, points[rows], y[rows], 10)
        theirs = time.process_time() - started - ours
        table.row(ours, theirs, theirs / ours)
    print()
    table = MarkdownTable("Inputs", "Runs", "One adaptive fit", "Terms", "Largest error")
    for dimension, runs in ((8, 128), (8, 512), (8, 2000), (100, 128), (100, 512)):
        function = testfunctions.g_function([0, 1, 4.5, 9] + [99] * (dimension - 4))
        points = sobol_points(seeds[0], dimension, 0, runs)
        y = _outputs(function, points)[:, None]
        started = time.process_time()
        fit = fit_polynomial_chaos(function.space, points, y)
        spent = time.process_time() - started
        parts = [Part((i,), total) for total in (False, True) for i in range(dimension)]
        indices = fit.covariances(parts).ravel() / np.sum(fit.coefficients**2)
        table.row(dimension, runs, spent, len(fit.coefficients), _error(function, indices))


def dubreuil(seeds: range) -> None:
    """Runs until no 95% percentile interval is wider than a tenth of the largest index."""
    rule = {"method": "pce", "interval": "percentile", "relative_width": 0.1, "tolerance": 0}
    table = MarkdownTable("Function", "Degree", "Median runs", "Each seed", "Coverage")
    for function, degree, batch, indices in (
        (testfunctions.ishigami(), 10, 10, ["first", "total"]),
        (testfunctions.g_function(), 5, 30, ["first"]),
    ):
        paper = {"degree": degree, "batch": batch, "indices": indices, "design": "random"}
        found = measure(function, seeds, max_runs=420, **rule, **paper)
        each = " ".join(map(str, found.runs))
        table.row(function.name, degree, np.median(found.runs), each, found)


def _spread_designs(function: KnownFunction, runs: int, seeds: range) -> list[Floats]:
    """For each seed, the best spread of 100 Latin hypercubes, by the paper's criterion."""

    def crowding(unit: Floats) -> float:
        return float(np.sum(spatial.KDTree(unit).query(unit, k=2)[0][:, 1] ** -20.0))

    designs = []
    for seed in seeds:
        levels = np.tile(np.linspace(0, 1, runs)[:, None], (100, 1, function.space.dimension))
        designs.append(min(np.random.default_rng(seed).permuted(levels, axis=1), key=crowding))
    return [function.space.from_unit(unit) for unit in designs]


def pronzato(seeds: range) -> None:
    """Table 3: the coverage of 2-sigma intervals on Ishigami, in %."""
    function, kinds = testfunctions.ishigami(), ["first", "total", "second", "closed"]
    stepped = Fields(function.space, "matern32", 0)
    stepped.coordinates.measures = (Measure(np.linspace(0, 1, 100), np.full(100, 0.01)),) * 3
    table = MarkdownTable(
        "Runs", "Source", "First order", "Total", "Second order", "Closed", "Mean"
    )
    for runs, printed in TABLE_3.items():
        rows: dict[str, Any] = {"paper": printed}
        spread = _spread_designs(function, runs, seeds)
        for source, fields in (("kl, paper's quadrature", stepped), ("kl", None)):
            coverage = Coverage(function)
            for points in spread:
                coverage.add(_analyse(function, points, fields, indices=kinds, **PAPER_KL))
            rows[source] = [100 * np.mean(hits) for hits in coverage.hits.values()]
        for source, figures in rows.items():
            cells = [" ".join(f"{x:.0f}" for x in row) for row in np.reshape(figures, (4, 3))]
            table.row(runs, source, *cells, np.mean(figures))


def ten_inputs(seeds: range) -> None:
    """Pronzato's g-function with a_i = i at 512 runs, against a full expansion of degree 3."""
    function = testfunctions.g_function(range(1, 11))
    basis = TensorBasis.polynomial(function.space)
    terms = candidate_set(basis, 3)
    parts = [Part((i,), total) for total in (False, True) for i in range(10)]
    paper, default, cubic = Coverage(function), Coverage(function), []
    for points in _spread_designs(function, 512, seeds):
        paper.add(_analyse(function, points, **PAPER_KL))
        default.add(_analyse(function, points, **POSTERIOR_KL, confidence=TWO_SIGMA))
        design = np.column_stack([np.ones(512), basis.tabulate(points).products(terms).T])
        squares = np.linalg.lstsq(design, _outputs(function, points))[0][1:] ** 2
        cubic.append(
            _error(function, shares(function.space, terms, parts) @ squares / sum(squares))
        )
    table = MarkdownTable("Model", "Median largest error", "Coverage, pooled / worst index")
    table.row("kl, length_scale = 0.5", np.median(paper.errors), paper)
    table.row("kl, estimated lengths", np.median(default.errors), default)
    table.row("full polynomial chaos of degree 3", np.median(cubic), "")


def designs(seeds: range) -> None:
    """The median largest error of `kl` at 128 runs, in four blocks."""
    choices: list[dict[str, str]] = [{}]
    choices += [{"design": "greedy", "criterion": criterion} for criterion in ("D", "A", "MV")]
    choices += [{"design": "exchange"}, {"design": "measure"}, {"initial_design": "measure"}]
    table = MarkdownTable("Settings", *(function.name for function in STANDARD))
    for choice in choices:
        settings = POSTERIOR_KL | {"tolerance": 0, "max_runs": 128, "batch": 32, **choice}
        errors = [np.median(measure(function, seeds, **settings).errors) for function in STANDARD]
        table.row(", ".join(f"{k} = {v}" for k, v in choice.items()) or "Sobol' points", *errors)


def coverage(seeds: range) -> None:
    """Of 95% intervals at 128 runs: pooled / worst index, and the median widest half-width."""
    choices: dict[str, dict[str, Any]] = {
        "pce": {"method": "pce"},
        "kl": {"method": "kl"},
        "kl, normal": POSTERIOR_KL,
        "kl, exact": {"method": "kl", "interval": "exact"},
        "kl, normal, length_scale = 0.5": POSTERIOR_KL | {"length_scale": 0.5},
    }
    table = MarkdownTable("Function", *choices)
    for function in (*STANDARD, *HARD):
        fixed = {"tolerance": 0, "max_runs": 128, "batch": 128}
        found = [measure(function, seeds, **fixed, **choice) for choice in choices.values()]
        table.row(function.name, *(f"{c}, ±{np.median(c.half_widths):.2g}" for c in found))


def stopping(seeds: range) -> None:
    """`pce` with its defaults, stopped by its own intervals at a tolerance of 0.02."""
    table = MarkdownTable("Function", "Median runs", "Median largest error", "Coverage")
    for function in STANDARD:
        found = measure(function, seeds, method="pce")
        table.row(function.name, np.median(found.runs), np.median(found.errors), found)


if __name__ == "__main__":
    counts = {
        accuracy: 9,
        speed: 1,
        stopping: 10,
        dubreuil: 5,
        pronzato: 100,
        ten_inputs: 15,
        designs: 8,
        coverage: 20,
    }
    main({part.__name__: part for part in counts}, {p.__name__: n for p, n in counts.items()})
