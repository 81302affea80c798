"""Realisations, Algorithms 1 and 2, and the chains."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sobol_core import testfunctions
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Term
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.common.parts import TermParts
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.bayes import expected_covariances
from sobol_core.surrogates.kriging.chains import Chains, run_chains
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import find_mode, posterior_of, template
from sobol_core.surrogates.kriging.levels import fit_level
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.realisations import realise
from sobol_core.surrogates.kriging.resampling import Resampler
from sobol_core.surrogates.kriging.spectrum import Spectrum

CUBE = KernelCoordinates(InputSpace.parse(dict.fromkeys("abc", (0, 1))))
POINTS, NEW = np.split(stats.qmc.Sobol(3, rng=0).random(128)[:100], [40])


def cheap(x):
    return (np.sin(6 * x[:, 0]) + np.cos(4 * x[:, 1] * x[:, 2]))[:, None]


def expensive(x):
    return 1.7 * cheap(x) + np.sin(3 * x[:, 2:] + x[:, :1])


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "gaussian", "cubic"])
def test_realisations_have_the_posteriors_mean_and_variance(kernel):
    lengths = (2.0, 3.0, 2.5) if kernel == "cubic" else (0.5, 0.9, 0.7)
    model = Kriging(POINTS, cheap(POINTS), Hyperparameters(kernel, lengths, 1e-10, trend=1))
    drawn = realise(model, CUBE.measures, 2000, np.random.default_rng(0))
    mean, variance = model.predict_with_variance(NEW)
    standard = (drawn(NEW) - mean[:, None]) / np.sqrt(variance)[:, None]
    assert np.abs(standard.mean(axis=1)).max() < 0.12
    assert standard.var() == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose(standard.var(axis=1), 1, atol=0.4)
    assert np.abs(drawn(POINTS) - cheap(POINTS)[:, None]).max() < 1e-3


def test_realisations_average_to_theorem_1():
    hyper = Hyperparameters("matern52", (0.2, 0.4, 0.3), 0.01)
    model, parts = Kriging(POINTS, cheap(POINTS), hyper), [Part((1,)), Part((2,), True)]
    drawn = realise(model, CUBE.measures, 3000, np.random.default_rng(0))
    expected = expected_covariances(FittedKriging.of(model, CUBE), parts)
    found = drawn.covariances(CUBE.measures, parts).mean(axis=0)
    np.testing.assert_allclose(found, expected, rtol=0.05)


@given(st.integers(1, 300), st.floats(0.05, 20), st.integers(0, 100))
def test_a_spectrum_of_any_size_holds_all_the_variance(size, length, seed):
    hyper = Hyperparameters("matern52", (length, 0.5), 0)
    spectrum = Spectrum(hyper, CUBE.measures[:2], size, np.random.default_rng(seed))
    assert len(spectrum) <= size
    assert spectrum.variances.sum() == pytest.approx(1, abs=1e-9)


def test_algorithm_1_splits_the_variance_as_repetition_does():
    """Realisation k is Ishigami's function with its second term scaled by a known factor."""
    function, factors = testfunctions.ishigami(), np.linspace(0.9, 1.1, 8)
    terms = [Term("first", ("x2",)), Term("total", ("x3",)), Term("second", ("x1", "x3"))]

    def realisations(points):
        values = function.model(function.space.columns(points))[:, None]
        return (values + (factors - 1) * 7 * np.sin(points[:, 1:2]) ** 2)[..., None]

    def distribution(rng):
        def sample(count):
            return function.space.from_unit(rng.random((count, 3)))

        return Resampler(realisations, sample, TermParts(function.space, terms), 30, rng).fixed(
            1500
        )

    found = [distribution(np.random.default_rng(seed)) for seed in range(60)]
    second, joint = (function.exact(t.kind, *t.inputs) for t in terms[:2])
    exact = np.array([second * factors**2, joint + 0 * factors, joint + 0 * factors])
    exact /= 1 + second * (factors**2 - 1)
    means = np.array([each.mean[0] for each in found])
    np.testing.assert_allclose(means.mean(axis=0), exact.mean(axis=1), atol=0.015)
    monte_carlo = np.mean([each.monte_carlo_variance[0] for each in found], axis=0)
    np.testing.assert_allclose(np.sqrt(monte_carlo), means.std(axis=0), rtol=0.3)
    surrogate = np.mean([each.surrogate_variance[0] for each in found], axis=0)
    np.testing.assert_allclose(surrogate, exact.var(axis=1, ddof=1), rtol=0.15)


def two_levels(runs=12):
    below = fit_level(
        CUBE, POINTS, cheap(POINTS), np.arange(40), None, template(POINTS, "matern32")
    )
    points = POINTS[:runs]
    return fit_level(CUBE, points, expensive(points), np.arange(runs), below, below.model.hyper)


def papers_equations(points, values, hyper, below, at):
    """Equations (5.3) to (5.6), given the cheaper kriging: the mean and the variance."""
    mean_below, variance_below = (each[:, 0] for each in below.predict_with_variance(at))
    inverse = np.linalg.inv(hyper.correlation(points, points))
    design = np.column_stack([below.predict(points), np.ones(len(points))])
    spread = np.linalg.inv(design.T @ inverse @ design)
    coefficients = spread @ design.T @ inverse @ values[:, 0]
    residuals = values[:, 0] - design @ coefficients
    variance = residuals @ inverse @ residuals / (len(points) - 2)
    between, regressors = (
        hyper.correlation(at, points),
        np.column_stack([mean_below, 0 * at[:, 0] + 1]),
    )
    gap = regressors - between @ inverse @ design
    own = 1 - np.sum(between @ inverse * between, axis=1) + np.sum(gap @ spread * gap, axis=1)
    squared_rho = coefficients[0] ** 2 + variance * spread[0, 0]
    mean = regressors @ coefficients + between @ inverse @ residuals
    return mean, squared_rho * variance_below + variance * own


def test_cokriging_and_algorithm_2_follow_the_papers_equations():
    level = two_levels()
    points = POINTS[:12]
    mean, variance = papers_equations(
        points, expensive(points), level.model.hyper, level.cheaper.model, NEW
    )
    np.testing.assert_allclose(level.predict(NEW)[:, 0], mean, atol=1e-4)
    assert level.rho[0] == pytest.approx(1.7, abs=0.2)
    drawn = level.realise(2000, np.random.default_rng(0))(NEW)[..., 0]
    standard = (drawn - mean[:, None]) / np.sqrt(variance)[:, None]
    assert np.abs(standard.mean(axis=1)).max() < 0.12
    assert standard.var() == pytest.approx(1, abs=0.1)


def test_a_fold_is_left_out_of_every_level():
    level = two_levels()
    below = Kriging(POINTS[3:], cheap(POINTS[3:]), level.cheaper.model.hyper)
    mean, _ = papers_equations(POINTS[3:12], expensive(POINTS[3:12]), level.model.hyper, below, NEW)
    np.testing.assert_allclose(level.without([np.arange(3)]).predict(NEW)[:, 0], mean, atol=1e-4)


def test_chains_sample_the_posterior_that_quadrature_gives():
    points = POINTS[:12, :1]
    posterior = posterior_of(points, np.abs(points - 0.4), template(points, "matern32"))
    logs = np.linspace(*posterior.bounds[0], 200)
    density = np.exp([-posterior.cost(np.array([log])) for log in logs])
    mean = np.average(logs, weights=density)
    deviation = np.sqrt(np.average((logs - mean) ** 2, weights=density))
    mode = find_mode(posterior)
    draws = [run_chains(posterior, mode, np.random.default_rng(s)).positions for s in range(3)]
    standard = (np.concatenate(draws).ravel() - mean) / deviation
    assert standard.mean() == pytest.approx(0, abs=0.25)
    assert standard.std() == pytest.approx(1, abs=0.2)


def test_r_hat_tells_chains_that_disagree_or_drift():
    noise = np.random.default_rng(0).standard_normal((200, 4, 2))
    assert Chains(noise).r_hat < 1.02
    assert Chains(noise + 2 * np.eye(4, 2)).r_hat > 1.2
    assert Chains(noise + np.linspace(0, 4, 200)[:, None, None]).r_hat > 1.2
