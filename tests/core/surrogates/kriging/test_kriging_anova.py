"""The closed forms against brute-force quadrature over all the inputs at once."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from sobol_core import testfunctions
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.kriging import anova
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.bayes import expected_covariances
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import fit
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.wide import Wide

SPACE = InputSpace.parse(
    {"a": (0, 2), "b": stats.beta(2, 3), "c": {"dist": "categorical", "values": ["p", "q", "r"]}}
)
COORDINATES = KernelCoordinates(SPACE)
PARTS = [
    Part(columns, total)
    for columns in [(0,), (1,), (2,), (0, 1), (0, 2), (0, 1, 2)]
    for total in (False, True)
]


def fitted(kernel, seed=0):
    points = SPACE.from_unit(np.random.default_rng(seed).random((14, 3)))
    a, b, c = points.T
    values = np.column_stack([np.sin(2 * a) * (1 + b) + c * b, a * c])
    lengths = tuple(KERNELS[kernel].width * np.array([0.25, 0.4, 1.0]))
    hyper = Hyperparameters(kernel, lengths, 1e-3, 2, (2,), (1.0, 0.8, 0.6))
    return FittedKriging.of(Kriging(COORDINATES.scale(points), values, hyper), COORDINATES)


def grid(size):
    nodes, weights = special.roots_legendre(size)
    unit = (nodes + 1) / 2
    axes = [2 * unit, unit, np.arange(3.0)]
    masses = [weights / 2, weights / 2 * stats.beta(2, 3).pdf(unit), np.full(3, 1 / 3)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    return points, np.einsum("i,j,k->ijk", *masses)


def part_of(values, mass, part):
    """The part of each column of `values` (grid points, k), by averaging over the grid."""
    values, mass = values.reshape(*mass.shape, -1), mass[..., None]

    def averaged(axes):
        return (values * mass).sum(axes, keepdims=True) / mass.sum(axes, keepdims=True)

    others = tuple(set(range(3)).difference(part.columns))
    own = values - averaged(part.columns) if part.total else averaged(others) - averaged((0, 1, 2))
    return np.broadcast_to(own, values.shape).reshape(mass.size, -1)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("wide", [False, True])
def test_parts_and_their_covariances_agree_with_quadrature(kernel, wide, monkeypatch):
    monkeypatch.setattr(anova, "_LARGEST_PLAIN_WEIGHTS", 0 if wide else np.inf)
    monkeypatch.setattr(anova, "_BAND", 1)
    monkeypatch.setattr(anova, "_SMALLEST_BAND", 7)
    monkeypatch.setattr(anova, "_TILE", 7)
    model, (points, mass) = fitted(kernel), grid(60)
    effects = np.array([part_of(model.predict(points), mass, part) for part in PARTS])
    expected = np.einsum("pna,pnb,n->pab", effects, effects, mass.ravel())
    np.testing.assert_allclose(model.covariances(PARTS), expected, atol=2e-5)
    found = model.effects(points[::500], PARTS)
    np.testing.assert_allclose(found, effects[:, ::500].swapaxes(0, 1), atol=1e-4)


@pytest.mark.parametrize("kernel", ["gaussian", "bohman", "cubic"])
@pytest.mark.parametrize("integrated", [False, True])
def test_theorem_1_agrees_with_quadrature_of_the_posterior(kernel, integrated):
    found, (points, mass) = fitted(kernel), grid(14)
    model, scaled = found.model, COORDINATES.scale(points)
    hyper, runs = model.hyper, len(model.points)
    between = model.basis(scaled)
    matrix = hyper.correlation(model.points, model.points) + hyper.nugget * np.eye(runs)
    if integrated:
        trend = model.basis.trend(model.points)
        matrix = np.block([[matrix, trend], [trend.T, np.zeros((6, 6))]])
    between = between[:, : len(matrix)]
    posterior = hyper.correlation(scaled, scaled) - between @ np.linalg.solve(matrix, between.T)
    left = [
        part_of(part_of(posterior, mass, p).T, mass, p).diagonal() @ mass.ravel() for p in PARTS
    ]
    variance = model.variance[0] * (8 / 6 if integrated else 1)
    added = expected_covariances(found, PARTS, integrated) - found.covariances(PARTS)
    np.testing.assert_allclose(added[:, 0, 0], variance * np.array(left), rtol=0.02)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(3, 2),
        stats.norm(10, 3),
        stats.lognorm(1.0),
        stats.loguniform(1e-3, 10),
        stats.triang(0.2),
        stats.beta(0.6, 0.8),
        stats.gamma(2),
        stats.truncnorm(-1, 20),
        stats.t(3),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_one_dimensional_integrals_of_any_distribution(distribution):
    coordinates = KernelCoordinates(InputSpace.parse({"x": distribution}))
    hyper, (nodes, weights) = Hyperparameters("matern32", (0.2,), 0), coordinates.measures[0]

    def product(x):
        return hyper.factor(0, x, 0.3) * hyper.factor(0, x, 0.55)

    def integrand(unit):
        return product(coordinates.scales[0](distribution.ppf(unit[:, 0])))

    expected = integrate.cubature(integrand, [0], [1], rtol=1e-7).estimate
    assert weights @ product(nodes) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "distribution", [stats.poisson(4), stats.randint(0, 5000), stats.poisson(1e5)]
)
def test_discrete_distributions_keep_their_variance(distribution):
    coordinates = KernelCoordinates(InputSpace.parse({"x": distribution}))
    nodes, weights = coordinates.measures[0]
    slope = np.diff(coordinates.scales[0](np.array([1.0, 2.0])))[0]
    assert np.cov(nodes, aweights=weights, ddof=0) == pytest.approx(
        slope**2 * distribution.var(), rel=2e-3
    )


def test_weights_that_cancel_still_give_exact_indices():
    function = testfunctions.ishigami()
    coordinates = KernelCoordinates(function.space)
    points = function.space.from_unit(stats.qmc.Sobol(3, rng=0).random(256))
    values = function.model(function.space.columns(points))
    model = fit(coordinates.scale(points), values, kernel="gaussian", amplitudes=True)
    assert (model.weights**2).sum() > 1e13
    parts = [Part((0, 1, 2)), *(Part((i,), total=True) for i in range(3))]
    whole, *totals = FittedKriging.of(model, coordinates).covariances(parts).ravel()
    expected = [function.exact("total", name) for name in function.space.names]
    np.testing.assert_allclose(np.array(totals) / whole, expected, atol=1e-3)


@given(st.integers(0, 1000))
def test_wide_arithmetic_keeps_digits_that_doubles_lose(seed):
    rng = np.random.default_rng(seed)
    # Two nearly equal columns, whose squared distance is 1e-18 of their size.
    column, gap = rng.random(8) / 3, 1e-9 * rng.standard_normal(8)
    matrix, weights = np.column_stack([column, column + gap]), np.array([[1e9], [-1e9]])
    ones = Wide.inner(np.ones((1, 2)), np.ones((1, 2)))
    found = weights.T @ ((Wide.inner(matrix, matrix) * (ones + ones)) @ weights)
    assert found.item() == pytest.approx(2e18 * np.sum(np.diff(matrix) ** 2), abs=1e-3)


@given(st.sampled_from(list(KERNELS)), st.integers(0, 1000))
def test_any_function_obeys_the_anova_identities(kernel, seed):
    model = fitted(kernel, seed)
    weights = np.random.default_rng(seed).standard_normal(model.weights.shape)
    parts = [Part((0, 1, 2)), Part((1,)), Part((1,), True), Part((0, 2)), Part((0, 2), True)]
    whole, first, total, others, their_total = replace(model, weights=weights).covariances(parts)
    np.testing.assert_allclose([first + their_total, total + others], [whole, whole], atol=1e-10)
    assert np.all(first.diagonal() <= total.diagonal() + 1e-12)
