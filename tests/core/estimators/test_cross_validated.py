import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core.surrogates.validation.cross_validated import (
    Evidence,
    cross_validated_bounds,
    optimism,
    split_folds,
    tail_stretch,
)


def evidence_of_a_wrong_surrogate(rng, runs):
    """f = x + y + x y / 2 of standard normals, judged by g = 0.8 x + y. The terms are S_x, T_y."""
    x, y = rng.normal(size=(2, runs))
    residual = 0.2 * x + x * y / 2
    own = np.array([1.64, 0.64, 1.0])[:, None]
    known = (
        own + 2 * np.stack([0.8 * x + y, 0.8 * x, y], axis=1)[..., None] * residual[:, None, None]
    )
    return Evidence(known, residual[:, None] ** 2, np.array([own, own]), 0.0)


def test_the_ends_tend_to_the_identity_s_bounds():
    evidence = evidence_of_a_wrong_surrogate(np.random.default_rng(0), 400_000)
    bounds = cross_validated_bounds(evidence, np.ones(1), 0.95)
    np.testing.assert_allclose(bounds.low[0], np.array([0.96, 1]) / 2.25, atol=0.01)
    np.testing.assert_allclose(bounds.high[0], np.array([1.25, 1.29]) / 2.25, atol=0.01)
    assert bounds.unexplained[0] == pytest.approx(0.29 / 2.25, abs=0.005)


def test_a_wrong_surrogate_s_intervals_hold():
    rng, exact = np.random.default_rng(1), np.array([1, 1.25]) / 2.25
    hits = []
    for _ in range(300):
        bounds = cross_validated_bounds(evidence_of_a_wrong_surrogate(rng, 80), np.ones(1), 0.95)
        hits.append((bounds.low[0] <= exact) & (exact <= bounds.high[0]))
    assert np.mean(hits, axis=0).min() >= 0.95


@given(st.integers(0, 10**6), st.integers(2, 200))
def test_more_confidence_or_stretch_never_narrows(seed, runs):
    evidence = evidence_of_a_wrong_surrogate(np.random.default_rng(seed), runs)
    narrow = cross_validated_bounds(evidence, np.ones(1), 0.8)
    for stretch, confidence in ((1, 0.99), (2, 0.8)):
        wide = cross_validated_bounds(evidence, np.full(1, stretch), confidence)
        assert np.all((wide.low >= 0) & (wide.low <= narrow.low))
        assert np.all((narrow.high <= wide.high) & (wide.high <= 1))


def test_margins_are_stretched_for_heavy_tails_and_more_where_the_runs_lack_them():
    normal = np.random.default_rng(0).normal(0, 0.6, (5000, 1))
    heavy = np.exp(normal)
    assert tail_stretch(normal, normal) == 1
    assert 1 < tail_stretch(heavy, heavy) < tail_stretch(heavy, heavy[heavy[:, 0] < 4]) / 2


def test_optimism_is_that_of_least_squares():
    rng, inside, outside = np.random.default_rng(0), 0.0, 0.0
    for _ in range(200):
        x, y = np.linalg.qr(rng.normal(size=(60, 15)))[0], rng.normal(size=(2, 60))
        inside, outside = np.array([inside, outside]) + ((y - x @ x.T @ y[0]) ** 2).sum(axis=1)
    assert outside / inside == pytest.approx(optimism(15, 60), rel=0.05)


@given(st.integers(1, 500))
def test_folds_hold_each_run_once(runs):
    np.testing.assert_array_equal(np.concatenate(split_folds(np.arange(runs))), np.arange(runs))
