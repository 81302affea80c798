import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sobol_core
from benchmarks.optimisation_problems import PROBLEMS
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History
from tests.core.calibration.loop import SQUARE, bowl, calibrate, distinct, plan, reloaded


def test_branin_is_solved_in_forty_runs_and_its_three_minima_are_seen():
    branin = PROBLEMS["branin"]
    result = sobol_core.minimize(branin.model, branin.inputs, max_runs=40)
    assert 0 <= result.objective - branin.minimum < 1e-5
    assert result.runs <= 40
    assert result.ranges.loc["x0", "low"] < -np.pi
    assert result.ranges.loc["x0", "high"] > 3 * np.pi
    assert result.summary["q2"] > 0.5


def test_a_deeper_basin_is_found_from_a_shallow_one():
    def wells(x):
        def well(a, b, width):
            return np.exp(-((x["a"] - a) ** 2 + (x["b"] - b) ** 2) / width**2)

        return -well(0.25, 0.25, 0.25) - 1.2 * well(0.8, 0.75, 0.15)

    result = sobol_core.minimize(wells, SQUARE, start={"a": 0.25, "b": 0.25}, max_runs=40)
    assert result.objective < -1.19


@pytest.mark.parametrize(
    "extra",
    [{}, {"batch": 3}, {"noisy": True}, {"observations": {"values": {"y": 0.9}}}],
    ids=["plain", "batch", "noisy", "observed"],
)
def test_every_step_can_be_resumed_to_the_same_answer(extra):
    def model(x):
        return np.where(x["a"] > 0.8, np.nan, bowl(x))

    optimiser, history, stop = calibrate(model, max_runs=16, initial_runs=8, **extra)
    for step, block in enumerate(history.blocks):
        fresh = plan(max_runs=16, initial_runs=8, **extra).optimiser()
        again = fresh.propose(reloaded(history, step))
        assert np.array_equal(again.points, block.points)
        assert again.state == block.state
    assert fresh.propose(reloaded(history)) == stop
    assert (
        fresh.result(reloaded(history), stop).to_data() == optimiser.result(history, stop).to_data()
    )


def test_a_larger_budget_goes_on_from_the_stored_runs():
    first, short, stop = calibrate(bowl, max_runs=20, tolerance=0)
    second, resumed, _ = calibrate(bowl, history=reloaded(short), max_runs=23, tolerance=0)
    assert (stop.status, first.identity) == ("budget", second.identity)
    assert np.array_equal(resumed.points, calibrate(bowl, max_runs=23, tolerance=0)[1].points)


@settings(max_examples=8)
@given(st.integers(1, 14), st.integers(1, 6), st.integers(0, 99))
def test_the_budget_is_spent_exactly_on_distinct_points_in_range(max_runs, batch, seed):
    inputs = {"a": (0, 1), "b": {"dist": "integer", "low": -1, "high": 2}}
    keys = {"max_runs": max_runs, "batch": batch, "seed": seed, "tolerance": 0}
    optimiser, history, stop = calibrate(bowl, inputs, start={"a": 0.123}, **keys)
    assert history.runs == max_runs
    assert distinct(history.points)
    assert history.points[0, 0] == 0.123
    assert ((history.points >= [0, -1]) & (history.points <= [1, 2])).all()
    assert optimiser.result(history, stop).to_data()["best"]["objective"] == history.outputs.min()


def test_it_stops_on_improvement_and_on_a_target():
    settled = sobol_core.minimize(bowl, SQUARE)
    assert (settled.status, settled.objective) == ("converged", pytest.approx(1, abs=1e-5))
    reached = sobol_core.minimize(lambda x: -bowl(x), SQUARE, maximize="y", target=-1.01)
    assert reached.objective >= -1.01
    assert reached.runs < settled.runs < 50
    assert "not reached" in sobol_core.minimize(bowl, SQUARE, target=0, max_runs=4).warnings[0]


@pytest.mark.parametrize(
    "change",
    [lambda y: 1e9 + y, lambda y: 1e-12 * y, lambda y: np.where(y > 1.5, 1e30, y)],
    ids=["offset", "tiny", "penalty"],
)
def test_the_objectives_scale_does_not_matter(change):
    result = sobol_core.minimize(lambda x: change(bowl(x)), SQUARE, max_runs=28)
    assert result.inputs == pytest.approx({"a": 0.3, "b": 0.8}, abs=0.01)


def test_every_kind_of_input_is_searched():
    inputs = {
        "rate": {"dist": "loguniform", "low": 1e-6, "high": 1},
        "count": {"dist": "integer", "low": 1, "high": 12},
        "size": {"values": [16, 2, 8, 4]},
        "metal": ["tin", "iron", "zinc"],
        "scale": 2.0,
    }

    def model(x):
        misses = [np.log10(x["rate"]) + 4, (x["count"] - 9) / 3, np.log2(x["size"]) - 3]
        return np.sum(np.square(misses), axis=0) + x["scale"] * (x["metal"] != "zinc")

    best = sobol_core.minimize(model, inputs, max_runs=40).inputs
    rate = pytest.approx(1e-4, rel=0.05)
    assert best == {"rate": rate, "count": 9, "size": 8, "metal": "zinc", "scale": 2.0}
    assert type(best["count"]) is int


def test_an_ordered_group_stays_ordered():
    def model(x):
        assert (x["a"] <= x["b"]).all()
        return (x["a"] - 0.8) ** 2 + (x["b"] - 0.4) ** 2

    groups = [{"inputs": ["a", "b"], "kind": "ordered"}]
    result = sobol_core.minimize(model, SQUARE, groups=groups, max_runs=22)
    assert result.inputs == pytest.approx({"a": 0.6, "b": 0.6}, abs=0.01)


def test_a_small_finite_space_is_run_once_and_no_more():
    inputs = {"a": stats.rv_discrete(values=([1, 2, 7], [0.2, 0.3, 0.5])), "b": {"values": [0, 1]}}
    _, history, stop = calibrate(bowl, inputs, tolerance=0)
    assert sorted(history.points.tolist()) == [[a, b] for a in (1, 2, 7) for b in (0, 1)]
    assert "Every combination" in stop.reason


def test_it_steers_away_from_where_runs_fail():
    def model(x):
        # The smooth function's own minimum lies in the part that fails.
        return np.where(x["b"] > 2 / 3, np.nan, bowl(x))

    optimiser, history, stop = calibrate(model, max_runs=40, tolerance=0)
    summary = optimiser.result(history, stop).to_data()
    assert np.mean(~history.succeeded[10:]) < 0.15
    assert summary["best"]["objective"] < 1.06
    assert summary["near_optimal"]["ranges"][1]["high"] < 0.7
    assert "runs failed" in summary["warnings"][0]


def test_it_recovers_from_a_first_design_that_nearly_all_failed():
    _, history, _ = calibrate(lambda x: np.where(x["a"] < 0.2, bowl(x), np.nan), max_runs=20)
    assert history.succeeded[:10].sum() < 3
    assert history.succeeded[10:].sum() >= 7


def test_under_noise_the_luckiest_run_is_not_the_answer():
    rng = np.random.default_rng(0)
    result = sobol_core.minimize(
        lambda x: rng.normal(bowl(x), 0.05), SQUARE, noisy=True, max_runs=40, batch=3
    )
    luckiest = min(result.diagnostics["progress"]["objective"])
    assert bowl(result.inputs) < 1.02
    assert abs(result.objective - bowl(result.inputs)) < 0.04 < 1 - luckiest


def test_a_constant_model_is_explored_and_reported():
    result = sobol_core.minimize(lambda x: 0 * x["a"], SQUARE, max_runs=12)
    assert (result.runs, result.status) == (12, "budget")
    assert "same objective" in result.warnings[0]


def test_new_observations_are_fitted_from_the_earlier_runs():
    def line(x):
        return x["a"][:, None] * np.arange(3) + x["b"][:, None]

    def fit(values, earlier=None):
        observations = {"values": {"y": values}}
        return calibrate(line, earlier=earlier, observations=observations, target=1e-6)

    old, earlier, _ = fit([0.1, 0.3, 0.5])
    new, history, stop = fit([0.7, 1.1, 1.5], reloaded(earlier))
    summary = new.result(history, stop).to_data()
    assert old.identity != new.identity
    assert summary["best"]["inputs"] == pytest.approx({"a": 0.4, "b": 0.7}, abs=2e-3)
    assert summary["reused"] == earlier.runs > 2 * history.runs
    assert distinct(np.concatenate([earlier.points, history.points]))


def test_the_order_of_earlier_runs_does_not_shrink_the_ranges():
    optimiser, history, stop = calibrate(bowl, max_runs=22, tolerance=0)
    order = np.argsort(history.outputs[:, 0])
    best_first = Block(history.points[order]).evaluated(history.outputs[order])
    again = plan().optimiser(None, History((best_first,), history.layout))
    (own, _), (reused, _) = (
        summary["near_optimal"]["ranges"]
        for summary in (
            optimiser.result(history, stop).to_data(),
            again.result(History(), stop).to_data(),
        )
    )
    assert 0.3 - reused["low"] == pytest.approx(0.3 - own["low"], rel=0.5)


def test_earlier_runs_at_other_constants_or_out_of_range_are_not_used():
    _, earlier, _ = calibrate(bowl, SQUARE | {"k": 1}, max_runs=6, initial_runs=6)
    narrow = plan({"a": (0, 0.5), "b": (0, 1), "k": 1}).optimiser(None, earlier)
    assert (
        narrow.result(History(), None).to_data()["reused"]
        == np.sum(earlier.points[:, 0] <= 0.5)
        < 6
    )
    earlier.blocks[0].constants["k"] = 2
    assert (
        plan(SQUARE | {"k": 1}).optimiser(None, earlier).result(History(), None).to_data()["best"]
        is None
    )


def test_too_many_inputs_are_refused_before_any_run():
    with pytest.raises(InputError, match="at most 100 inputs"):
        sobol_core.minimize(None, {f"x{i}": (0, 1) for i in range(101)})
