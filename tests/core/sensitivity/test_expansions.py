"""The `pce` and `kl` methods, as users reach them."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

import sobol_core
from sobol_core import testfunctions
from sobol_core.errors import InputError
from sobol_core.loop.driver import MemoryDriver
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.sensitivity.contract import MethodContract

ISHIGAMI = testfunctions.ishigami()


def contract_for(**given):
    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return given

    return settings


class TestPce(MethodContract):
    settings = contract_for(method="pce", max_runs=48)


class TestBootstrappedPce(MethodContract):
    settings = contract_for(
        method="pce",
        max_runs=50,
        batch=10,
        interval="bca",
        resamples=20,
        degree=2,
        raise_degree=True,
        design="random",
    )


class TestKarhunenLoeve(MethodContract):
    settings = contract_for(method="kl", max_runs=48)


class TestActiveKarhunenLoeve(MethodContract):
    settings = contract_for(
        method="kl", max_runs=32, batch=16, design="exchange", initial_design="greedy", terms=16
    )


def estimate(function, runs=None, **settings):
    fixed = {"tolerance": 0, "max_runs": runs, "batch": runs} if runs else {}
    return sobol_core.estimate(
        function.model, function.inputs, groups=function.groups, **fixed | settings
    )


def run(function, **settings):
    method = build_method(parse_settings(settings), function.space, 0)
    return method, *MemoryDriver([function.model], function.space).run(method)


def exact(function, table):
    return np.array([function.exact(row.kind, *row.inputs) for row in table.itertuples()])


def test_chaos_reaches_the_tolerance_on_every_kind_of_index():
    kinds = ["first", "total", "second", "closed"]
    result = estimate(ISHIGAMI, method="pce", indices=kinds, tolerance=0.01)
    table, truth = result.indices, exact(ISHIGAMI, result.indices)
    assert result.status == "converged"
    assert result.runs <= 150
    assert np.all((table.low <= truth + 1e-7) & (truth - 1e-7 <= table.high))
    assert not result.warnings


def test_the_details_hold_moments_and_interactions_of_any_order():
    inputs = dict.fromkeys("abc", stats.norm(0, 1))
    result = sobol_core.estimate(
        lambda x: 5 + x["a"] + 2 * x["a"] * x["b"] * x["c"], inputs, method="pce"
    )
    found = result.summary["details"]["expansion"]["y"]
    assert [found[key] for key in ("mean", "sd", "r2")] == pytest.approx([5, 5**0.5, 1])
    assert found["interactions"] == [
        {"inputs": ["a", "b", "c"], "share": pytest.approx(0.8)},
        {"inputs": ["a"], "share": pytest.approx(0.2)},
    ]


@pytest.mark.parametrize("method", ["pce", "kl"])
def test_shapley_effects_are_the_mean_gains_over_all_orders(method):
    function = testfunctions.bratley(4)
    groups = [{"inputs": ["x2", "x3"]}]
    factors = [("x1",), ("x2", "x3"), ("x4",)]
    gains = dict.fromkeys(factors, 0.0)
    for order in permutations(factors):
        explained = [function.partial_variance(frozenset(sum(order[:k], ()))) for k in range(4)]
        for factor, gain in zip(order, np.diff(explained), strict=True):
            gains[factor] += gain / 6 / function.variance
    settings = {"indices": ["shapley"], "tolerance": 0, "max_runs": 256, "batch": 256}
    table = sobol_core.estimate(
        function.model, function.inputs, groups=groups, method=method, **settings
    ).indices
    np.testing.assert_allclose(table.estimate, list(gains.values()), atol=0.005)


@pytest.mark.parametrize("method", ["pce", "kl"])
def test_mixed_distributions_give_their_exact_indices(method):
    inputs = {
        "kind": {"dist": "categorical", "values": ["p", "q", "r"]},
        "count": {"dist": "integer", "low": 0, "high": 3},
        "load": stats.lognorm(1),
    }

    def model(x):
        return 3.0 * (x["kind"] == "q") + x["count"] ** 2 / 3.5 + np.log(x["load"])

    table = sobol_core.estimate(model, inputs, method=method, tolerance=0.01).indices
    np.testing.assert_allclose(table.estimate, [0.5, 0.25, 0.25] * 2, atol=0.005)


@pytest.mark.parametrize("method", ["pce", "kl"])
def test_dependent_groups_are_honoured(method):
    function = testfunctions.ordered_bratley()
    table = estimate(function, 100, method=method).indices
    np.testing.assert_allclose(table.estimate, exact(function, table), atol=0.01)


@pytest.mark.parametrize("interval", ["percentile", "bca"])
def test_the_bootstrap_holds_a_good_fits_indices_and_warns(interval):
    result = estimate(ISHIGAMI, 120, method="pce", degree=10, interval=interval, resamples=60)
    table, truth = result.indices, exact(ISHIGAMI, result.indices)
    assert np.all((table.low <= truth + 1e-4) & (truth - 1e-4 <= table.high))
    assert 0 < (table.high - table.low).max() < 0.1
    assert "trust the surrogate" in result.warnings[0]


def test_the_relative_rule_stops_at_the_first_block_that_meets_it():
    method, history, stop = run(ISHIGAMI, method="pce", tolerance=0, relative_width=0.1, batch=16)
    before = type(history)(history.blocks[:-1], history.layout)
    widths = [
        2 * found.widest / found.estimate.max()
        for found in (method.estimate(runs).indices for runs in (before, history))
    ]
    assert stop.status == "converged"
    assert widths[0] >= 0.1 > widths[1]


def test_a_degree_too_low_is_raised_every_fourth_block():
    settings = {"degree": 2, "raise_degree": True, "batch": 10, "max_runs": 90, "tolerance": 0}
    method, history, _ = run(ISHIGAMI, method="pce", **settings)
    assert [block.state["degree"] for block in history.blocks[1:]] == [2, 2, 2, 3, 3, 3, 3, 4]
    assert method.fitted(history).fits[0].model.multi_indices.sum(axis=1).max() == 4


@pytest.mark.parametrize("interval", ["normal", "exact", "cross-validated"])
def test_kl_finds_ishigamis_indices(interval):
    result = estimate(ISHIGAMI, 200, method="kl", interval=interval, terms=100)
    np.testing.assert_allclose(result.indices.estimate, exact(ISHIGAMI, result.indices), atol=0.03)
    warned = any("trust the surrogate" in warning for warning in result.warnings)
    assert warned == (interval != "cross-validated")


@pytest.mark.parametrize("interval", ["normal", "exact"])
def test_the_aggregate_of_proportional_columns_is_each_column(interval):
    def model(x):
        return np.outer(ISHIGAMI.model(x), [1, -3])

    settings = {"tolerance": 0, "max_runs": 32, "interval": interval}
    table = sobol_core.estimate(model, ISHIGAMI.inputs, method="kl", **settings).indices
    figures = table[["estimate", "low", "high"]].to_numpy().reshape(3, 6, 3)
    np.testing.assert_allclose(figures[2], figures[0], atol=1e-3)


def test_too_many_exact_intervals_fall_back_with_a_warning():
    def model(x):
        return np.outer(ISHIGAMI.model(x), np.arange(1, 50))

    result = sobol_core.estimate(model, ISHIGAMI.inputs, method="kl", interval="exact", max_runs=32)
    assert any("normal approximation" in warning for warning in result.warnings)


@pytest.mark.parametrize("design", ["greedy", "exchange", "measure"])
def test_active_designs_narrow_the_posterior(design):
    settings = {
        "method": "kl",
        "interval": "normal",
        "length_scale": 0.5,
        "terms": 40,
        "batch": 24,
        "max_runs": 72,
    }
    spreads = []
    for chosen in (design, "sobol"):
        method, history, _ = run(ISHIGAMI, design=chosen, tolerance=0, **settings)
        found = method.estimate(history).indices
        scale = method.fitted(history).fits[0].model.posterior.scale[0, 0]
        scale /= method.fitted(history).fits[0].covariances[0, 0, 0]
        spreads.append(np.sum((found.high - found.low) ** 2) / scale)
        assert len(np.unique(history.points, axis=0)) == 72
    assert spreads[0] < spreads[1]


def test_an_active_design_goes_on_when_discrete_inputs_run_out_of_points():
    inputs = dict.fromkeys("ab", stats.randint(0, 4))
    settings = {"design": "greedy", "initial_design": "measure", "batch": 8, "tolerance": 0.01}
    result = sobol_core.estimate(lambda x: x["a"] + 2 * x["b"], inputs, method="kl", **settings)
    np.testing.assert_allclose(result.indices.estimate, [0.2, 0.8] * 2, atol=0.01)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"method": "pce", "degree": 12}, "degree"),
        ({"method": "pce", "q_norm": 0.5}, "q_norm"),
        ({"method": "pce", "raise_degree": True}, "raise_degree"),
        ({"method": "pce", "interval": "normal"}, "interval"),
        ({"method": "kl", "design": "greedy", "interval": "cross-validated"}, "interval"),
        ({"method": "kl", "design": "measure", "criterion": "D"}, "criterion"),
        ({"method": "kl", "terms": 10**6}, "terms"),
    ],
)
def test_bad_settings_are_refused_before_any_run(settings, key):
    with pytest.raises(InputError) as refusal:
        sobol_core.estimate(pytest.fail, testfunctions.g_function().inputs, **settings)
    assert refusal.value.key == key


def test_kl_refuses_more_inputs_than_it_can_fit():
    with pytest.raises(InputError, match="at most 200 inputs"):
        sobol_core.estimate(pytest.fail, {f"x{i}": (0, 1) for i in range(201)}, method="kl")


def test_noise_is_not_shared_out_among_the_inputs():
    function = testfunctions.noisy(ISHIGAMI, share=0.3)
    table = estimate(function, 400, method="pce", indices=["first"]).indices
    np.testing.assert_allclose(table.estimate, exact(function, table), atol=0.05)
