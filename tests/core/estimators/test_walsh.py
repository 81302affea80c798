import numpy as np
import pytest
from scipy import linalg

from sobol_core.designs.sobol import sobol_points
from sobol_core.estimators.walsh import walsh_bound, walsh_transform

VALUES = np.random.default_rng(0).normal(size=(128, 3))


def test_the_transform_is_hadamards():
    np.testing.assert_allclose(walsh_transform(VALUES), linalg.hadamard(128) @ VALUES / 128)


def test_the_bound_is_that_of_the_algorithm_taken_swap_by_swap():
    for values, found in zip(VALUES.T, walsh_bound(VALUES), strict=True):
        sizes, order = np.abs(linalg.hadamard(128) @ values) / 128, list(range(128))
        for half in (64, 32, 16, 8, 4, 2):
            for k in range(1, half):
                if sizes[order[k + half]] > sizes[order[k]]:
                    for j in range(k, 128, 2 * half):
                        order[j], order[j + half] = order[j + half], order[j]
        assert found == pytest.approx(10 / 128 * sizes[order[4:8]].sum())


def test_the_bound_holds_a_smooth_integral_and_shrinks_faster_than_monte_carlo():
    values = np.column_stack([np.exp(sobol_points(s, 3, 0, 8192).sum(axis=1)) for s in range(10)])
    assert (np.abs(values.mean(axis=0) - (np.e - 1) ** 3) <= walsh_bound(values)).all()
    assert (walsh_bound(values) < walsh_bound(values[:512]) / 8).all()
