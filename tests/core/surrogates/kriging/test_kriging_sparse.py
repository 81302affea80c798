import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sobol_core import InputError
from sobol_core.surrogates.kriging import sparse
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.fitting import template
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.sparse import SparseKriging, fit_sparse, support_limit

RNG = np.random.default_rng(0)
POINTS, NEW = (np.column_stack([RNG.random((n, 2)), np.arange(n) % 3]) for n in (300, 20))
VALUES = np.column_stack([np.sin(25 * POINTS[:, 0]) + POINTS[:, 2], POINTS[:, 1] ** 4])


@pytest.mark.parametrize(("kernel", "label_radius"), [("bohman", 0.5), ("cubic", 1.5)])
def test_the_sparse_factorisation_gives_what_the_dense_one_does(kernel, label_radius):
    hyper = Hyperparameters(kernel, (0.4, 0.1, label_radius), 1e-6, trend=2, categorical=(2,))
    found, expected = (kind(POINTS, VALUES, hyper) for kind in (SparseKriging, Kriging))
    assert len(found.system.factor) < 50
    np.testing.assert_allclose(
        found.predict_with_variance(NEW), expected.predict_with_variance(NEW)
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)
    without = [
        model.system.without(model.weights, np.arange(30, 60)) for model in (found, expected)
    ]
    np.testing.assert_allclose(*without, atol=1e-7)


@given(st.integers(1, 5), st.floats(0.02, 0.5), st.integers(0, 1000))
def test_no_more_than_the_density_of_correlations_is_other_than_zero(dimension, density, seed):
    points = np.random.default_rng(seed).random((40, dimension))
    model = fit_sparse(points, points.sum(axis=1) ** 2, template(points, "cubic"), density)
    assert sum(model.hyper.lengths) <= support_limit(points, density) * (1 + 1e-12)
    correlations = model.hyper.correlation(points, points)[np.triu_indices(40, 1)]
    assert np.mean(correlations > 0) <= density


def test_the_supports_are_shared_out_by_the_likelihood():
    points = np.random.default_rng(1).random((1200, 2))
    model = fit_sparse(points, np.sin(60 * points[:, 0]), template(points, "cubic"), 0.1)
    assert isinstance(model, SparseKriging)
    assert model.hyper.lengths[1] > 1.3 * model.hyper.lengths[0]


def test_too_many_correlated_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(sparse, "_MOST_PAIRS", 1000)
    with pytest.raises(InputError, match="density"):
        SparseKriging(POINTS, VALUES, Hyperparameters("cubic", (1, 1, 1), 1e-6))
