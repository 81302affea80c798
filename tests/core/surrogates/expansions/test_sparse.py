import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import lars_path

from sobol_core.designs.sobol import sobol_points
from sobol_core.estimators.bootstrap import bca_interval, percentile_interval
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions.expansion import Expansion
from sobol_core.surrogates.expansions.lar import least_angle_path
from sobol_core.surrogates.expansions.polynomial_chaos import (
    bounded_columns,
    fit_polynomial_chaos,
    load_polynomial_chaos,
)
from sobol_core.surrogates.expansions.sparse import best_prefix, select
from sobol_core.surrogates.expansions.tensor import TensorBasis
from sobol_core.surrogates.expansions.truncation import candidate_set


def sample(dimension, runs, distribution=(-1, 1)):
    space = InputSpace.parse({f"x{i}": distribution for i in range(dimension)})
    return space, space.from_unit(sobol_points(0, dimension, 0, runs))


@pytest.mark.parametrize(("count", "runs"), [(12, 60), (150, 40), (300, 500)])
def test_the_path_is_scikit_learns(count, runs):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(runs, count)) + 0.3 * rng.normal(size=(runs, 1))
    y = x @ (rng.normal(size=count) * 0.8 ** np.arange(count)) + 0.1 * rng.normal(size=runs)
    alphas, active, coefficients = lars_path(x, y, method="lar", max_iter=25)
    # scikit-learn leaves the equiangular direction once a coefficient has changed its sign.
    crossed = np.flatnonzero((coefficients[:, 1:] * coefficients[:, :-1] < 0).any(axis=0))
    steps = min([len(active), *crossed])
    order, correlations = zip(*least_angle_path(x.T, y, steps), strict=True)
    assert steps >= 10
    assert list(order) == active[:steps]
    np.testing.assert_allclose(correlations, runs * alphas[:steps], rtol=1e-8)


def test_the_path_passes_over_copies_and_empty_candidates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, 30))
    candidates = np.vstack([x, -x, np.zeros(30)])
    order = [entering for entering, _ in least_angle_path(candidates, rng.normal(size=30), 11)]
    assert sorted(np.array(order) % 5) == [0, 1, 2, 3, 4]


def test_the_corrected_error_is_that_of_real_refits():
    rng = np.random.default_rng(1)
    functions = rng.normal(size=(4, 25))
    y = np.array([3, -2, 1, 1]) @ functions + 0.1 * rng.normal(size=25)
    found = best_prefix(functions, y, np.arange(4), np.ones(25))
    design = np.column_stack([np.ones(25), functions.T])
    left_out = [
        y[k] - design[k] @ np.linalg.lstsq(np.delete(design, k, 0), np.delete(y, k))[0]
        for k in range(25)
    ]
    correction = 25 / 20 * (1 + np.trace(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(found.coefficients, np.linalg.lstsq(design, y)[0])
    np.testing.assert_allclose(found.residuals, left_out)
    assert found.error == pytest.approx(np.mean(np.square(left_out)) * correction)


def test_the_copies_of_a_resampled_run_are_left_out_together():
    rng = np.random.default_rng(2)
    functions, counts = rng.normal(size=(6, 30)), rng.integers(1, 4, 30)
    y = functions[0] + 0.3 * rng.normal(size=30)
    found = select(functions, y, counts * 1.0)
    design = np.column_stack([np.ones(30), functions[found.chosen].T])
    for k in range(30):
        rows = np.repeat(np.arange(30), np.where(np.arange(30) == k, 0, counts))
        refit = np.linalg.lstsq(design[rows], y[rows])[0]
        assert found.residuals[k] == pytest.approx(y[k] - design[k] @ refit)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("distribution", [(2, 5), stats.norm(1, 2)])
def test_a_sparse_polynomial_is_recovered_exactly(distribution, fixed):
    space, points = sample(5, 90, distribution)
    basis = TensorBasis.polynomial(space)
    terms = [[0, 0, 0, 0, 1], [0, 3, 0, 0, 0], [1, 0, 0, 0, 0], [1, 0, 2, 0, 0], [1, 0, 2, 0, 1]]
    truth = Expansion(basis, np.array(terms), np.c_[[1, -0.7, 2, 0.5, 0.2]], np.array([4.0]))
    fit = fit_polynomial_chaos(
        space, points, truth.predict(points), candidate_set(basis, 5) if fixed else None
    )
    order = np.lexsort(fit.multi_indices.T[::-1])
    assert fit.multi_indices[order].tolist() == terms
    np.testing.assert_allclose(fit.coefficients[order], truth.coefficients, atol=1e-10)
    assert fit.mean == pytest.approx(4)


@pytest.mark.parametrize(
    ("dimension", "runs", "model"),
    [
        (3, 100, lambda x: np.sin(3 * x[0]) * (1 + 9 * x[2] ** 4) + 7 * np.sin(3 * x[1]) ** 2),
        (100, 150, lambda x: np.exp(x[7] + x[50] / 2) + x[99] ** 3),
        (40, 150, lambda x: x[3] * x[31] + 0.5 * x[9] * x[20]),
    ],
    ids=["high degree", "many inputs", "no main effect"],
)
def test_the_search_finds_its_own_candidates(dimension, runs, model):
    space, points = sample(dimension, runs + 500)
    y = model(points.T)[:, None]
    fit = fit_polynomial_chaos(space, points[:runs], y[:runs])
    assert np.mean((fit.predict(points[runs:]) - y[runs:]) ** 2) < 1e-6 * y.var()


def test_an_effect_that_levels_off_gets_bounded_polynomials():
    space, points = sample(2, 1100, stats.norm())
    y = np.tanh(2 * points[:, :1]) + points[:, 1:] ** 3 / 4
    fit = fit_polynomial_chaos(
        space, points[:100], y[:100], bounded=bounded_columns(space, points[:100], y[:100, 0])
    )
    loaded = load_polynomial_chaos(fit.to_data(), space)
    assert fit.bounded == {0}
    assert np.mean((loaded.predict(points[100:]) - y[100:]) ** 2) < 1e-3 * y.var()


def test_a_fold_knows_nothing_of_its_held_out_runs():
    space, points = sample(4, 60)
    y = np.abs(points[:, :2]) + points[:, 2:] ** 3
    folds = [np.arange(10), np.arange(10, 20)]
    spoilt = y.copy()
    spoilt[folds[1]] = 50 * points[folds[1], 2:]
    second = fit_polynomial_chaos(space, points, spoilt).without(folds).select(slice(2, 4))
    alone = fit_polynomial_chaos(space, np.delete(points, folds[1], 0), np.delete(y, folds[1], 0))
    np.testing.assert_allclose(second.predict(points), alone.predict(points), atol=1e-12)


@given(st.integers(1, 12), st.integers(1, 3), st.integers(0, 99))
def test_tiny_and_repeated_designs_give_finite_fits(runs, values, seed):
    space = InputSpace.parse({"a": stats.randint(0, values + 1), "b": stats.bernoulli(0.1)})
    rng = np.random.default_rng(seed)
    points = space.from_unit(rng.random((runs, 2)))
    y = np.column_stack([points.sum(axis=1), rng.normal(size=runs), np.ones(runs)])
    predicted = fit_polynomial_chaos(space, points, y).predict(points)
    assert np.all(np.mean((predicted - y) ** 2, axis=0) <= y.var(axis=0) + 1e-12)


def test_parts_are_those_of_a_full_enumeration():
    space = InputSpace.parse(dict.fromkeys("abc", stats.randint(0, 3)))
    basis, rng = TensorBasis.polynomial(space), np.random.default_rng(3)
    grid = np.indices((3, 3, 3)).reshape(3, -1).T
    expansion = Expansion(basis, grid[1:], rng.normal(size=(26, 2)), np.array([1.0, 2.0]))
    values = expansion.predict(grid * 1.0).reshape(3, 3, 3, 2)
    expected = {
        Part((1,)): values.mean(axis=(0, 2), keepdims=True) - values.mean(axis=(0, 1, 2)),
        Part((0, 2)): values.mean(axis=1, keepdims=True) - values.mean(axis=(0, 1, 2)),
        Part((0, 1), total=True): values - values.mean(axis=(0, 1), keepdims=True),
    }
    for part, effect in expected.items():
        flat = np.broadcast_to(effect, values.shape).reshape(27, 2)
        np.testing.assert_allclose(expansion.effects(grid * 1.0, [part])[:, 0], flat, atol=1e-12)
        np.testing.assert_allclose(expansion.covariances([part])[0], flat.T @ flat / 27)


@pytest.mark.parametrize("method", ["percentile", "BCa"])
def test_bootstrap_intervals_are_scipys(method):
    data = np.random.default_rng(4).lognormal(size=40)
    peer = stats.bootstrap((data,), np.var, n_resamples=999, method=method, rng=0)
    samples = peer.bootstrap_distribution[:, None]
    jackknife = np.array([[np.delete(data, k).var()] for k in range(40)])
    found = {
        "percentile": percentile_interval(samples, 0.95),
        "BCa": bca_interval(samples, data.var(keepdims=True), jackknife, 0.95),
    }
    np.testing.assert_allclose(found[method][:, 0], peer.confidence_interval)


def test_resamples_without_an_index_widen_the_interval():
    samples = np.r_[np.full(90, 0.4), np.full(10, np.nan)][:, None]
    assert percentile_interval(samples, 0.95).tolist() == [[0], [1]]
