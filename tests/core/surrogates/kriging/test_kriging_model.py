import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as peer

from sobol_core.surrogates.kriging.basis import Hyperparameters, KernelBasis
from sobol_core.surrogates.kriging.fitting import fit, posterior_of, template
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.model import Kriging

RNG = np.random.default_rng(0)
POINTS, NEW = RNG.random((30, 3)), RNG.random((6, 3))


def function(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] * np.exp(x[:, 2])


VALUES = function(POINTS)
RICH = Hyperparameters("matern52", (0.4, 0.9, 1.3), 1e-4, trend=2, amplitudes=(0.9, 0.5, 0.2))


def test_compact_kernels_are_the_papers():
    t = np.linspace(0, 1.5, 31)
    bohman = (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi
    cubic = np.where(t <= 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3)
    for name, expected in (("bohman", bohman), ("cubic", cubic)):
        np.testing.assert_allclose(KERNELS[name](t), np.where(t < 1, expected, 0), atol=1e-14)


@pytest.mark.parametrize("name", KERNELS)
def test_the_fast_product_over_many_inputs_is_the_product(name):
    t = np.random.default_rng(1).random((70, 5)) / 5
    product, _ = KERNELS[name].product_and_slopes(t.copy())
    np.testing.assert_allclose(product, KERNELS[name](t).prod(axis=0))


@pytest.mark.parametrize(
    ("name", "smoothness"), [("matern32", 1.5), ("matern52", 2.5), ("gaussian", np.inf)]
)
def test_predictions_are_scikit_learns(name, smoothness):
    """Its Matern is radial, so each factor sees one input; a wide constant is an unknown mean."""
    lengths = (0.3, 0.5, 0.8)
    model = Kriging(POINTS, VALUES, Hyperparameters(name, lengths, 1e-3), variance=1.0)
    factors = [
        peer.Matern(np.where(np.arange(3) == i, lengths, 1e12), nu=smoothness) for i in range(3)
    ]
    kernel = factors[0] * factors[1] * factors[2] + peer.ConstantKernel(1e6)
    regressor = GaussianProcessRegressor(kernel, alpha=1e-3, optimizer=None).fit(POINTS, VALUES)
    mean, deviation = regressor.predict(NEW, return_std=True)
    np.testing.assert_allclose(model.predict_with_variance(NEW), [mean, deviation**2], atol=1e-5)


def test_leave_one_out_and_folds_are_refits():
    model = Kriging(POINTS, VALUES, RICH)
    found = model.leave_one_out()
    for run in (0, 17):
        others = Kriging(np.delete(POINTS, run, 0), np.delete(VALUES, run), RICH, model.variance)
        mean, variance = others.predict_with_variance(POINTS[[run]])
        assert found.residuals[run] == pytest.approx(VALUES[run] - mean[0], rel=1e-6)
        deviation = math.sqrt(variance[0] + RICH.nugget * model.variance)
        assert found.standardised[run] == pytest.approx(found.residuals[run] / deviation)
    assert found.q2 == pytest.approx(1 - np.mean(found.residuals**2) / VALUES.var())
    weights = model.system.without(model.weights, np.arange(4))
    expected = Kriging(POINTS[4:], VALUES[4:], RICH).predict(NEW)
    np.testing.assert_allclose(model.basis(NEW) @ weights, expected, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_in_x(name):
    model = Kriging(POINTS, VALUES, replace(RICH, kernel=name))
    mean, variance, *gradients = model.predict_with_gradients(NEW[:1])
    np.testing.assert_allclose([mean, variance], model.predict_with_variance(NEW[:1]))
    expected = approx_fprime(NEW[0], lambda x: np.ravel(model.predict_with_variance(x[None])), 1e-7)
    np.testing.assert_allclose(np.vstack(gradients), expected, atol=1e-4)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("restricted", "rich"), [(True, True), (False, True), (True, False)])
def test_gradient_of_the_likelihood(name, restricted, rich):
    points = np.column_stack([POINTS, np.arange(30) % 3])
    values = np.column_stack([VALUES, POINTS[:, 0] ** 3])
    posterior = posterior_of(
        points,
        values,
        template(points, name, trend=1, categorical=[3], amplitudes=rich),
        noise=True,
        restricted=restricted,
        drift=np.cos(3 * POINTS[:, :2]) if rich else None,
    )
    position = np.append(posterior.centre[:-1] - 0.8, -4)
    expected = approx_fprime(position, posterior.cost, 1e-6)
    np.testing.assert_allclose(posterior.cost_and_gradient(position)[1], expected, atol=1e-3)


@pytest.mark.parametrize("restricted", [True, False])
def test_the_likelihood_is_the_textbook_one(restricted):
    drift = np.cos(3 * POINTS[:, :1])
    chosen = template(POINTS, "matern32", trend=1)
    posterior = posterior_of(POINTS, VALUES[:, None], chosen, restricted=restricted, drift=drift)

    def textbook(position):
        hyper = posterior.hyperparameters(position)
        inverse = np.linalg.inv(hyper.correlation(POINTS, POINTS))
        design = np.column_stack([np.ones(30), POINTS, drift])
        information = design.T @ inverse @ design
        residuals = VALUES - design @ np.linalg.solve(information, design.T @ inverse @ VALUES)
        twice = (30 - 5 * restricted) * np.log(residuals @ inverse @ residuals)
        twice += restricted * np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return (twice + np.sum(((position - posterior.centre) / posterior.spread) ** 2)) / 2

    first, second = np.log([[0.2, 0.5, 0.3], [0.6, 0.4, 1.0]])
    difference = posterior.cost(first) - posterior.cost(second)
    assert difference == pytest.approx(textbook(first) - textbook(second), abs=1e-4)


def test_a_fit_recovers_the_length_scales_of_a_drawn_process():
    rng, truth = np.random.default_rng(2), Hyperparameters("matern52", (0.15, 0.8), 1e-8)
    points = rng.random((200, 2))
    factor = np.linalg.cholesky(truth.correlation(points, points) + 1e-8 * np.eye(200))
    model = fit(points, factor @ rng.standard_normal(200))
    np.testing.assert_allclose(model.hyper.lengths, truth.lengths, rtol=0.25)
    assert model.leave_one_out().standardised.std() == pytest.approx(1, abs=0.25)


def test_a_warm_start_needs_few_evaluations():
    model = fit(POINTS, VALUES, amplitudes=True, noise=True)
    stored = Hyperparameters.from_data(json.loads(json.dumps(model.hyper.to_data())))
    settings = {"amplitudes": True, "noise": True, "max_evaluations": 1}
    warm, cold = (
        fit(POINTS, VALUES, start=stored, **settings),
        fit(POINTS, VALUES, **settings),
    )
    assert warm.log_likelihood > model.log_likelihood - 0.5 > cold.log_likelihood


def test_conditioning_interpolates_and_keeps_the_variance():
    model = fit(POINTS, VALUES)
    more = model.conditioned(NEW[:2], function(NEW[:2]))
    mean, variance = more.predict_with_variance(NEW)
    np.testing.assert_allclose(mean[:2], function(NEW[:2]), atol=1e-4)
    assert more.variance == model.variance
    assert np.all(variance <= model.predict_with_variance(NEW)[1])


@pytest.mark.parametrize(("runs", "terms"), [(40, 20), (39, 10), (19, 7), (13, 4), (7, 1)])
def test_the_trend_shrinks_to_what_the_runs_carry(runs, terms):
    points = np.random.default_rng(0).random((runs, 3))
    assert len(KernelBasis(points, template(points, "cubic", trend=3)).powers) == terms


@given(
    kernel=st.sampled_from(list(KERNELS)),
    runs=st.integers(1, 20),
    gap=st.sampled_from([0, 1e-14, 1e-9, 1e-5]),
    clash=st.sampled_from([0, 1e-9, 0.5]),
    scale=st.sampled_from([0, 1e-100, 1, 1e100]),
    trend=st.integers(0, 2),
)
def test_repeated_points_never_crash_a_fit(kernel, runs, gap, clash, scale, trend):
    points = np.vstack([POINTS[:runs], POINTS[:runs] + gap])
    values = scale * np.concatenate([VALUES[:runs], VALUES[:runs] + clash])
    model = fit(points, values, kernel=kernel, trend=trend)
    assert np.isfinite(model.predict_with_variance(NEW)).all()
    assert np.abs(model.predict(points) - values).max() <= scale * (2 * clash + 0.05)
