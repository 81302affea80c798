"""Objectives with known minima, and the peers' optimisers on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sobol_core.arrays import Floats


@dataclass(frozen=True)
class Problem:
    """`function` maps points (n, d) to values. `design` is the size of the peers' first design."""

    function: Callable[[Floats], Floats]
    bounds: list[tuple[float, float]]
    minimum: float
    runs: int
    design: int

    @property
    def inputs(self) -> dict[str, tuple[float, float]]:
        return {f"x{i}": bounds for i, bounds in enumerate(self.bounds)}

    def points(self, columns: Mapping[str, Floats]) -> Floats:
        return np.column_stack([columns[name] for name in self.inputs])

    def model(self, columns: Mapping[str, Floats]) -> Floats:
        return self.function(self.points(columns))


def branin(x: Floats) -> Floats:
    a, b = x.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def goldstein_price(x: Floats) -> Floats:
    a, b = x.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann6(x: Floats) -> Floats:
    exponents = (_HARTMANN_RATES * (x[:, None, :] - _HARTMANN_CENTRES) ** 2).sum(axis=2)
    return -np.exp(-exponents) @ _HARTMANN_DEPTHS


def spectrum(x: Floats) -> Floats:
    """Three overlapping peaks (height, centre, width) on a background, in 60 channels."""
    channels = np.linspace(0, 10, 60)
    height, centre, width = (x[:, start:9:3, None] for start in range(3))
    return (height * np.exp(-0.5 * ((channels - centre) / width) ** 2)).sum(axis=1) + x[:, 9:]


SPECTRUM_TRUTH = np.array([2.4, 2.1, 0.6, 1.1, 4.6, 1.2, 1.7, 7.9, 0.8, 0.2])
SPECTRUM_ERROR = 0.05
_SPECTRUM_BOUNDS = [
    *((0.5, 3.0), (1.5, 3.5), (0.4, 1.5)),
    *((0.5, 3.0), (4.0, 6.0), (0.4, 1.5)),
    *((0.5, 3.0), (6.5, 8.5), (0.4, 1.5)),
    (0.0, 1.0),
]


def observed_spectrum(seed: int = 0) -> Floats:
    clean = spectrum(SPECTRUM_TRUTH[None])[0]
    return clean + np.random.default_rng(seed).normal(0, SPECTRUM_ERROR, len(clean))


def _spectrum_problem() -> Problem:
    observed = observed_spectrum()

    def residuals(x: Floats) -> Floats:
        return (spectrum(np.atleast_2d(x)) - observed) / SPECTRUM_ERROR

    fit = optimize.least_squares(lambda x: residuals(x)[0], SPECTRUM_TRUTH, ftol=1e-14, xtol=1e-14)
    return Problem(
        lambda x: (residuals(x) ** 2).sum(axis=1), _SPECTRUM_BOUNDS, 2 * fit.cost, 100, 30
    )


PROBLEMS = {
    "branin": Problem(branin, [(-5.0, 10.0), (0.0, 15.0)], 5 / (4 * np.pi), 40, 10),
    "goldstein-price": Problem(goldstein_price, [(-2.0, 2.0)] * 2, 3.0, 50, 10),
    "hartmann-6": Problem(hartmann6, [(0.0, 1.0)] * 6, -3.3223680114155147, 80, 20),
    "spectrum": _spectrum_problem(),
}


def run_egobox(problem: Problem, seed: int) -> tuple[float, int]:
    """The best value, and the number of points proposed after the first design."""
    import egobox

    egor = egobox.Egor([list(bounds) for bounds in problem.bounds], n_doe=problem.design)
    result = egor.minimize(
        lambda x: problem.function(x)[:, None], max_iters=problem.runs - problem.design, seed=seed
    ).result
    return float(result.y_opt[0]), len(result.y_doe) - problem.design


def run_scikit_optimize(problem: Problem, seed: int) -> tuple[float, int]:
    import skopt

    result = skopt.gp_minimize(
        lambda x: float(problem.function(np.array([x]))[0]),
        problem.bounds,
        n_calls=problem.runs,
        n_initial_points=problem.design,
        initial_point_generator="lhs",
        acq_func="EI",
        noise=1e-10,
        random_state=seed,
    )
    return float(result.fun), problem.runs - problem.design
