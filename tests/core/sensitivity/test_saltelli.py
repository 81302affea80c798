import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

from benchmarks.harness import measure, salib_problem
from sobol_core import InputError, estimate
from sobol_core import testfunctions as known
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.outputs import Layout
from sobol_core.sensitivity.model_free.bases import incremental as model_free
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.sensitivity.contract import MethodContract, as_stored

ISHIGAMI, G = known.ishigami(), known.g_function([0, 1, 9, 99, 99])
KINDS = ["first", "total", "second", "closed"]
ESTIMATORS = ["monod", "janon", "sobol", "correlation1", "correlation2", "oracle1", "oracle2"]


class TestContract(MethodContract):
    @pytest.fixture(
        scope="class",
        params=[
            {"max_runs": 700},
            {"max_runs": 700, "indices": KINDS},
            {"max_runs": 700, "estimator": "correlation2"},
            {"max_runs": 700, "interval": "asymptotic"},
            {"max_runs": 700, "interval": "bootstrap"},
            {"max_runs": 7000, "interval": "walsh", "estimator": "correlation2"},
        ],
    )
    @classmethod
    def settings(cls, request):
        return {"method": "saltelli", **request.param}


def build(function, **settings):
    return build_method(parse_settings({"method": "saltelli", **settings}), function.space, 0)


def run(function, history=None, **settings):
    method = build(function, **settings)
    return method, *MemoryDriver([function.model], function.space).run(method, history)


def analyse(model, inputs=ISHIGAMI.inputs, **settings):
    return estimate(model, inputs, method="saltelli", **settings)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_finds_the_exact_indices(estimator):
    found = measure(G, [0], method="saltelli", estimator=estimator, max_runs=30_000, tolerance=0)
    assert found.errors[0] < 0.015


@pytest.mark.parametrize("build", [known.ishigami, known.ordered_g, known.correlated_linear])
def test_all_four_kinds_are_found_also_for_groups(build):
    found = measure(build(), [0], method="saltelli", indices=KINDS, max_runs=10**6, tolerance=0.01)
    assert found.errors[0] <= 0.01
    assert found.half_widths[0] <= 0.01


@pytest.mark.parametrize("build", [known.step, known.sobol_levitan])
def test_intervals_hold_on_a_hard_model_with_the_default_budget(build):
    found = measure(build(), range(40), method="saltelli", tolerance=0)
    assert found.pooled >= 0.93


def test_the_default_interval_profits_from_the_net():
    default, ordinary = (
        measure(G, [0], method="saltelli", interval=interval, tolerance=0, max_runs=7 * 2**13)
        for interval in ("jackknife", "asymptotic")
    )
    assert default.half_widths[0] < ordinary.half_widths[0] / 3


@given(st.integers(1, 12), st.integers(120, 3000), st.booleans())
def test_a_row_costs_d_plus_2_runs_or_2d_plus_2_and_the_budget_is_well_used(count, budget, pairs):
    function, pairs = known.g_function([1] * count), pairs and count > 1
    _, history, _ = run(function, max_runs=budget, tolerance=0, indices=KINDS[: 2 + pairs])
    assert history.runs % (count * (1 + pairs) + 2) == 0
    assert 0.8 * budget <= history.runs <= budget


@pytest.mark.parametrize("interval", ["jackknife", "walsh"])
def test_a_precise_input_retires_and_catches_up_when_the_tolerance_is_tightened(interval):
    settings = {"interval": interval, "max_runs": 10**6}
    method, loose, stop = run(G, tolerance=0.02, **settings)
    before = method.rows(loose)
    assert stop.status == "converged"
    assert before[-1] < before[2] == before[0]
    method, tight, stop = run(G, as_stored(loose, loose.step), tolerance=0.002, **settings)
    assert stop.status == "converged"
    assert method.rows(tight)[4] > before[4]
    assert len(np.unique(tight.points, axis=0)) == tight.runs
    found = method.estimate(tight).indices
    exact = [G.exact(term.kind, *term.inputs) for term in found.terms]
    np.testing.assert_allclose(found.estimate[0], exact, atol=0.003)
    stored = build(G, tolerance=0.002, **settings).estimate(as_stored(tight, tight.step))
    assert stored.indices.records() == found.records()


def test_the_third_sample_is_spent_on_small_indices_only():
    method, history, _ = run(
        G, estimator="correlation2", interval="walsh", max_runs=10**5, tolerance=0
    )
    hybrids, third = method.rows(history)[2:].reshape(2, -1)
    assert third[0] == 0
    assert (third[2:] >= hybrids[2:] / 2).all()


def test_a_salib_sample_gives_salibs_indices():
    problem = salib_problem(ISHIGAMI)
    points = ISHIGAMI.space.from_unit(salib_design.sample(problem, 1024, seed=1))[: 1000 * 8]
    outputs = ISHIGAMI.model(ISHIGAMI.space.columns(points))
    expected = salib_analysis.analyze(problem, outputs, seed=1)
    plain = [0, 1, 2, 3, 7]
    method = build(ISHIGAMI, interval="asymptotic", estimator="oracle1")
    history = method.adopt(
        points.reshape(-1, 8, 3)[:, plain],
        outputs.reshape(-1, 8, 1)[:, plain],
        Layout((("y", None),)),
    )
    found = method.estimate(history).indices
    np.testing.assert_allclose(
        found.estimate[0], [*expected["S1"].clip(0), *expected["ST"]], atol=1e-3
    )
    np.testing.assert_allclose((found.high - found.estimate)[0, :3], expected["S1_conf"], rtol=0.25)


@pytest.mark.parametrize("interval", ["jackknife", "walsh"])
@pytest.mark.parametrize(("scaled", "expected"), [(False, [0.1, 0.9, 0]), (True, [0.5, 0.5, 0])])
def test_the_generalised_index_weighs_outputs_by_variance_or_equally(interval, scaled, expected):
    found = analyse(
        lambda x: {"u": x["x1"], "v": 1e6 + 3 * x["x2"], "flat": 0 * x["x3"]},
        scale_outputs=scaled,
        interval=interval,
        max_runs=20_000,
    ).indices
    np.testing.assert_allclose(found[found.output == "*"].estimate, expected * 2, atol=0.02)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_extreme_outputs_have_the_same_indices(offset, scale):
    expected, found = analyse(ISHIGAMI.model), analyse(lambda x: offset + scale * ISHIGAMI.model(x))
    np.testing.assert_allclose(found.indices.high, expected.indices.high, atol=1e-6)


def test_failures_leave_the_indices_of_the_part_that_ran():
    def model(x):
        return np.where(x["x1"] > 0, np.nan, x["x1"] + x["x2"])

    result = analyse(model, max_runs=10**6)
    np.testing.assert_allclose(result.indices.estimate, [0.2, 0.8, 0] * 2, atol=0.02)
    assert "runs failed, with x1 between" in result.warnings[0]


def test_an_index_with_no_whole_row_is_unknown_rather_than_precise():
    def model(x):
        return np.where(np.arange(len(x["x1"])) % 5 == 4, np.nan, x["x1"])

    result = analyse(model, tolerance=0.2, max_runs=160)
    assert result.status == "budget"
    assert result.indices.loc[2, ["low", "high"]].tolist() == [0, 1]
    assert any("say nothing yet of 2" in warning for warning in result.warnings)


def test_an_input_that_changed_nothing_keeps_room_for_a_rare_effect():
    found = analyse(lambda x: x["x1"], tolerance=0, max_runs=480).indices
    assert found.estimate.tolist() == pytest.approx([1, 0, 0] * 2)
    assert found.high[1] == pytest.approx(3 / 96, rel=0.01)


def test_a_rare_large_effect_is_met_before_the_analysis_stops():
    def model(x):
        return x["a"] + 3 * (x["b"] > 0.9) * (x["c"] > 0.9)

    inputs = dict.fromkeys("abc", (0, 1))
    for seed in range(10):
        found = analyse(model, inputs, tolerance=0.05, seed=seed)
        assert found.status == "budget"
        # The event holds about half the variance.
        assert (found.indices.high[4:] > 0.3).all()


def test_a_few_rows_already_rank_small_total_indices():
    for seed in range(10):
        found = analyse(lambda x: x["x1"] + 0.03 * x["x2"], max_runs=80, seed=seed).indices
        assert 1e-4 < found.estimate[4] < 1e-2


def test_the_successive_difference_rule_stops_early_and_says_that_it_bounds_nothing():
    result = analyse(ISHIGAMI.model, stable_steps=1, tolerance=0.05, max_runs=10**6)
    before, last = (np.array(point["estimate"]) for point in result.convergence[-2:])
    assert result.status == "converged"
    assert np.abs(last - before).max() <= 0.05
    assert "bounds no error" in result.warnings[0]


def test_the_forecast_is_of_the_right_size():
    forecast = analyse(G.model, G.inputs)
    assert 1 / 3 < analyse(G.model, G.inputs, max_runs=10**6).runs / forecast.runs_needed < 3


def test_the_analysis_ends_before_it_fills_the_memory(monkeypatch):
    monkeypatch.setattr(model_free, "MAX_STORED_NUMBERS", 4000)
    result = analyse(ISHIGAMI.model, max_runs=10**6)
    assert 800 < result.runs <= 1000
    assert "stored numbers" in result.warnings[0]


@pytest.mark.parametrize(
    ("count", "settings", "message"),
    [
        (3, {"max_runs": 19}, "at least 20 runs"),
        (1, {"indices": ["second"]}, "two inputs"),
        (3, {"interval": "walsh", "indices": ["second"]}, "Walsh bound is for"),
        (3, {"interval": "walsh", "estimator": "monod"}, "Walsh bound is for"),
        (3, {"estimator": "correlation2", "indices": ["closed"]}, "correlation2"),
        (1500, {"indices": ["second"]}, "the limit is"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_run(count, settings, message):
    inputs = dict.fromkeys(map(str, range(count)), ISHIGAMI.space.distributions[0])
    with pytest.raises(InputError, match=message):
        analyse(pytest.fail, inputs, **settings)
