import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from sobol_core.designs.nested import design_points
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import generator
from sobol_core.loop.outputs import Layout
from sobol_core.surrogates.blend import Blend, load_blend
from sobol_core.surrogates.common.coordinates import IndependentCoordinates
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.common.reduced import OutputBasis, reduce_outputs
from sobol_core.surrogates.expansions.polynomial_chaos import fit_polynomial_chaos
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import fit
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.validation.cross_validated import split_folds


def streams(seed):
    return lambda purpose, step: generator(seed, purpose, step)


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(1, 35), st.integers(1, 63))
def test_the_design_is_nested_and_stratified(seed, dimension, cut):
    for sample in (0, 1):
        whole = design_points(streams(seed), dimension, 0, 64, sample)
        parts = [design_points(streams(seed), dimension, *r, sample) for r in ((0, cut), (cut, 64))]
        np.testing.assert_array_equal(np.vstack(parts), whole)
        for half in (whole[:32], whole[32:]):
            assert np.all(np.arange(32) == np.sort((32 * half).astype(int), axis=0).T)


def test_no_two_of_many_inputs_share_their_halves():
    signs = np.sign(design_points(streams(0), 100, 0, 64) - 0.5)
    assert np.abs(np.triu(signs.T @ signs, 1)).max() < 64


@pytest.mark.parametrize("group", [{"kind": "ordered"}, {"correlation": 0.7}])
@pytest.mark.parametrize(
    "distribution", [stats.expon(), stats.binom(2, 0.4)], ids=["continuous", "discrete"]
)
def test_dependent_groups_become_independent(group, distribution):
    space = InputSpace.parse(dict.fromkeys("abc", distribution), [{"inputs": list("cab"), **group}])
    coordinates, rng = IndependentCoordinates(space), np.random.default_rng(0)
    points = space.from_unit(rng.random((3000, 3)))
    encoded = coordinates.encode(points, rng)
    np.testing.assert_allclose(coordinates.decode(encoded), points, atol=1e-8)
    unit = coordinates.independent.to_unit(encoded)
    assert min(stats.kstest(column, "uniform").pvalue for column in unit.T) > 1e-3
    assert np.abs(np.corrcoef(unit.T) - np.eye(3)).max() < 0.07


@given(st.integers(0, 999), st.integers(1, 5), st.floats(-150, 150))
def test_a_basis_restores_columns_of_any_size(seed, rank, exponent):
    rng = np.random.default_rng(seed)
    sizes = 10 ** (exponent + rng.uniform(-9, 9, 30))
    outputs = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 30)) * sizes
    basis = OutputBasis.of(outputs, np.arange(30))
    scores = basis.scores(outputs)
    assert scores.shape[1] == rank
    assert scores.var(axis=0).sum() == pytest.approx(1)
    np.testing.assert_allclose(basis.outputs(scores) / sizes, outputs / sizes, atol=1e-8)


def test_many_outputs_share_a_basis_unless_it_would_lose_them():
    rng, layout = np.random.default_rng(0), Layout(tuple((f"y{i}", None) for i in range(40)))
    related, unrelated = rng.normal(size=(99, 3)) @ rng.normal(size=(3, 40)), rng.random((99, 40))
    assert len(reduce_outputs(related, layout, np.ones(40, bool))) == 1
    assert [b.loss < 1e-9 for b in reduce_outputs(unrelated, layout, np.ones(40, bool))] == [
        True
    ] * 2


class TestBlend:
    space = InputSpace.parse({"u": (0, 1), "k": ["p", "q", "r"]})
    points = space.from_unit(np.random.default_rng(0).random((40, 2)))
    targets = np.column_stack([np.abs(points[:, 0] - 0.4) * (1 + points[:, 1]), points.sum(axis=1)])

    def fits(self):
        coordinates = KernelCoordinates(self.space)
        model = fit(coordinates.scale(self.points), self.targets, categorical=[1], noise=True)
        return fit_polynomial_chaos(self.space, self.points, self.targets), FittedKriging.of(
            model, coordinates
        )

    def test_its_parts_agree_with_quadrature(self):
        expansion, kriging = self.fits()
        blend = Blend.of(expansion, 0.5, kriging, self.points)
        nodes, weights = special.roots_sh_legendre(300)
        grid = np.array(list(product(nodes, range(3))))
        values = blend.predict(grid).reshape(300, 3, 2)
        by_u = values.mean(axis=1, keepdims=True)
        mean = np.average(by_u, axis=0, weights=weights)
        exact = np.stack([values - mean, by_u - mean + 0 * values, values - by_u], axis=2)
        parts = [Part((0, 1)), Part((0,)), Part((1,), total=True)]
        np.testing.assert_allclose(blend.effects(grid, parts), exact.reshape(-1, 3, 2), atol=1e-6)
        covariances = np.einsum("u,ukpa,ukpb->pab", weights / 3, exact, exact)
        np.testing.assert_allclose(blend.covariances(parts), covariances, atol=1e-5)
        loaded = load_blend(json.loads(json.dumps(blend.to_data())), self.space)
        np.testing.assert_allclose(loaded.predict(grid), values.reshape(-1, 2), atol=1e-6)

    def test_a_fold_is_the_blend_of_the_other_runs(self):
        (expansion, kriging), folds = self.fits(), split_folds(np.arange(40))
        held = Blend.of_folds(expansion.without(folds), 1.0, kriging, self.points, folds)
        points, targets = self.points[4:], self.targets[4:]
        model = Kriging(kriging.model.points[4:], targets, kriging.model.hyper)
        rest = (
            fit_polynomial_chaos(self.space, points, targets),
            FittedKriging.of(model, kriging.coordinates),
        )
        expected = Blend.of(rest[0], 1.0, rest[1], points).predict(self.points)
        np.testing.assert_allclose(held.select(slice(2)).predict(self.points), expected, atol=1e-6)
