import gc
import json
import weakref

import numpy as np
import pytest

import sobol_core
from benchmarks import hard_models
from benchmarks.harness import Coverage, measure
from sobol_core import testfunctions
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import build_method, parse_settings
from sobol_core.sensitivity.surrogate import auto
from sobol_core.surrogates.stored import load_surrogate
from tests.core.sensitivity.contract import MethodContract, as_stored

ALL_KINDS = ["first", "total", "second", "closed"]


def estimate(function, **settings):
    return sobol_core.estimate(function.model, function.inputs, groups=function.groups, **settings)


def covered(function, summary):
    coverage = Coverage(function)
    coverage.add(summary)
    return coverage


def study(model, space, **settings):
    method = build_method(parse_settings(settings), space, 0)
    history, stop = MemoryDriver([model], space).run(method)
    summary = SensitivitySummary.of(method.settings, method.estimate(history), history.runs, stop)
    return method, history, summary.to_data()


@pytest.fixture(scope="class")
def impatient():
    """Move to pick-freeze after 56 runs, which keeps the fits cheap."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(auto, "_LEAST_PATIENCE", 56)
        patch.setattr(auto, "_MOST_PATIENCE", 56)
        patch.setattr(auto, "_CLEAR_GAIN", np.inf)
        yield


class TestContract(MethodContract):
    invariance_tolerance = 1e-4

    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return {"method": "auto", "max_runs": 40}


@pytest.mark.usefixtures("impatient")
class TestContractAfterTheSwitch(MethodContract):
    invariance_tolerance = 1e-3

    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return {"method": "auto", "max_runs": 720}

    def test_the_design_is_the_first_base_sample(self, finished):
        _, history, _ = finished
        design, first = history.points[:64], history.blocks[2].points.reshape(64, 5, 3)
        b = first[:, 0]
        for column in range(3):
            np.testing.assert_array_equal(
                first[:, 1 + column], np.where(np.eye(3)[column], b, design)
            )
        assert len(np.unique(history.points, axis=0)) == history.runs


def test_ishigami_to_a_hundredth_in_every_kind_of_index():
    function = testfunctions.ishigami()
    result = estimate(function, tolerance=0.01, indices=ALL_KINDS)
    assert (result.method, result.status) == ("auto", "converged")
    assert 100 <= result.runs <= 200
    assert covered(function, result.summary).pooled == 1
    assert "polynomial chaos" in result.details["explanation"]


def test_kriging_is_chosen_for_a_peak():
    result = estimate(hard_models.peak(), max_runs=100)
    assert result.details["surrogates"]["y"].startswith("kriging")


def test_intervals_hold_with_heavy_tails():
    coverage = measure(testfunctions.lognormal_product(), range(6), max_runs=64)
    assert coverage.pooled >= 0.93


@pytest.mark.parametrize(
    "function",
    [testfunctions.ordered_bratley(), testfunctions.correlated_linear(), hard_models.mixed_types()],
    ids=lambda function: function.name,
)
def test_groups_and_discrete_inputs(function):
    coverage = covered(function, estimate(function, max_runs=100).summary)
    assert coverage.pooled == 1
    assert coverage.half_widths[0] < 0.2


def test_shapley_effects_sum_to_one():
    result = estimate(testfunctions.ishigami(), indices=["shapley"], max_runs=100)
    np.testing.assert_allclose(result.indices["estimate"], [0.4357, 0.4424, 0.1218], atol=2e-3)


def test_hundreds_of_inputs():
    inputs = {f"x{i}": (0, 1) for i in range(200)}
    result = sobol_core.estimate(lambda x: 2 * x["x7"] + x["x150"], inputs, max_runs=64)
    first = result.indices.query("kind == 'first'")["estimate"].to_numpy()
    np.testing.assert_allclose(first[[7, 150]], [0.8, 0.2], atol=1e-4)


@pytest.mark.parametrize("budget", [1, 2, 3, 11])
def test_a_tiny_budget_claims_nothing(budget):
    result = estimate(testfunctions.ishigami(), max_runs=budget)
    assert (result.status, result.runs) == ("budget", budget)
    assert (result.indices["low"] == 0).all()
    assert (result.indices["high"] == 1).all()


def test_one_input_with_a_jump_has_all_the_variance():
    result = sobol_core.estimate(lambda x: 1.0 * (x["a"] > 0.37), {"a": (0, 1)}, max_runs=100)
    assert (result.indices["high"] == 1).all()
    assert (result.indices["low"] > 0.7).all()


def test_a_budget_below_the_least_runs_can_still_converge():
    result = sobol_core.estimate(lambda x: x["a"] + x["b"], {"a": (0, 1), "b": (0, 1)}, max_runs=20)
    assert (result.status, result.runs) == ("converged", 20)


def test_the_forecast_is_of_the_right_size():
    function = testfunctions.g_function([0, 1, 9])
    short = estimate(function, tolerance=0.01, max_runs=64)
    assert any(f"{short.runs_needed:,} more runs" in warning for warning in short.warnings)
    assert 1 / 3 < (64 + short.runs_needed) / estimate(function, tolerance=0.01).runs < 3


def test_a_long_series_has_the_indices_of_each_step():
    times = np.linspace(0, 3, 400)

    def model(x):
        return {"wave": np.outer(x["a"], np.cos(times)) + np.outer(x["b"] ** 2, times), "c": x["c"]}

    space = InputSpace.parse(dict.fromkeys("abc", (0, 1)))
    method, history, _ = study(model, space, max_runs=32, indices=["first"])
    assert [fit.targets.shape[1] for fit in method.fitted(history).fits] == [2, 1]
    variances = np.array([np.cos(times) ** 2 / 12, times**2 * 4 / 45, 0 * times]).T
    together = variances.sum(axis=0) + np.array([0, 0, 1 / 12])
    exact = np.vstack([variances, [0, 0, 1], together])
    indices = method.estimate(history).indices
    np.testing.assert_allclose(indices.estimate, exact / exact.sum(axis=1)[:, None], atol=1e-4)


def test_runs_past_the_largest_fit_narrow_the_intervals(monkeypatch):
    monkeypatch.setattr(auto.Auto, "largest_fit", 64)
    function = testfunctions.borehole()
    method, history, summary = study(function.model, function.space, tolerance=0, max_runs=150)
    assert len(method.fitted(history).fits[0].points) == 64
    assert summary["widest"] < method.estimate(as_stored(history, 2)).indices.widest
    assert covered(function, summary).pooled == 1


def test_fits_are_freed_with_their_history_and_need_no_garbage_collector():
    function = testfunctions.ishigami()
    method, history, _ = study(function.model, function.space, max_runs=32)
    history = as_stored(history, 1)
    gc.disable()
    try:
        method.estimate(history)
        fitted = weakref.ref(method.fitted(history))
        del history
        assert fitted() is None
    finally:
        gc.enable()


def test_main_effects_and_validation_are_in_physical_units():
    inputs = {"a": (0, 2), "kind": ["x", "y"]}
    result = sobol_core.estimate(lambda x: 5 + x["a"] ** 2 + (x["kind"] == "y"), inputs)
    a, kind = result.diagnostics["main_effects"]
    np.testing.assert_allclose(a["y"], 5.5 + np.array(a["x"]) ** 2, atol=1e-4)
    assert kind["x"] == ["x", "y"]
    np.testing.assert_allclose(kind["y"], [5 + 4 / 3, 6 + 4 / 3], atol=1e-4)
    (check,) = result.diagnostics["validation"]
    np.testing.assert_allclose(check["predicted"], check["observed"], atol=1e-3)


def test_a_stalled_surrogate_gives_way_to_pick_freeze():
    function = testfunctions.step()
    result = estimate(function, max_runs=4000)
    assert "pick-freeze" in result.details["explanation"]
    assert result.details["noise"] == {"y": 0}
    assert covered(function, result.summary).pooled == 1


@pytest.mark.usefixtures("impatient")
class TestPickFreeze:
    def test_blocks_keep_their_stored_keys(self):
        function = testfunctions.step()
        _, history, _ = study(function.model, function.space, max_runs=600)
        first, second, *_, last = (set(block.state) for block in history.blocks)
        assert (first, second, last) == (set(), {"widest", "warm"}, {"rows", "noise", "control"})

    def test_every_kind_of_index_converges_despite_failures(self):
        function = hard_models.failing(testfunctions.step())
        result = estimate(function, tolerance=0.03, max_runs=10**6, indices=ALL_KINDS)
        coverage = covered(function, result.summary)
        assert result.status == "converged"
        assert coverage.pooled > 0.9
        assert coverage.errors[0] < 0.03

    def test_noise_is_measured_and_ends_the_study(self):
        function = testfunctions.noisy(testfunctions.ishigami(), 0.2)
        result = estimate(function, tolerance=0.04, max_runs=10**6)
        assert result.details["noise"]["y"] == pytest.approx(0.2, abs=0.04)
        assert (result.status, result.runs_needed) == ("budget", 0)
        assert result.runs < 20_000
        assert "Only the noise" in result.summary["reason"]
        for row in result.indices.query("kind == 'total'").itertuples():
            with_noise = function.exact("total", *row.inputs)
            assert row.low <= with_noise - 0.2 < with_noise <= row.high

    def test_dependent_discrete_groups_and_several_outputs(self):
        digit = {"dist": "integer", "low": 0, "high": 2}
        space = InputSpace.parse(
            {"i": digit, "j": digit, "u": (0, 1)}, [{"inputs": ["i", "j"], "kind": "ordered"}]
        )

        def model(x):
            return {"y": x["j"] - x["i"] + (x["u"] > 0.5), "z": 3.0 * (x["u"] > 0.2)}

        method, history, _ = study(model, space, tolerance=0, max_runs=1500, indices=["first"])
        gap = np.var([abs(i - j) for i in range(3) for j in range(3)])
        exact = np.array([[gap, 0.25], [0, 1.44], [gap, 1.69]])
        exact /= exact.sum(axis=1)[:, None]
        indices = method.estimate(history).indices
        assert np.all((indices.low <= exact) & (exact <= indices.high))
        assert indices.widest < 0.06
        data = json.loads(json.dumps(method.surrogate(history).to_data()))
        assert load_surrogate(data, space).predict(history.points[:3]).shape == (3, 2)
