"""Constraints, against optima and ranges that are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from sobol_core import minimize
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_core.loop.outputs import Layout
from sobol_core.presentation.stages.calibration import CalibrationView
from sobol_core.series.axis import Axis, Series
from tests.core.calibration.loop import SQUARE, calibrate, plan, reloaded

# The least of a + 2 b where a b >= 0.1.
OPTIMUM = np.sqrt(0.8)


def plate(x):
    return {"y": x["a"] + 2 * x["b"], "area": x["a"] * x["b"]}


def best_of(model, inputs=SQUARE, **settings):
    """Without the ranges, which take most of a short search's time."""
    optimiser, history, _ = calibrate(model, inputs, **settings)
    return optimiser.result(history, None).best


@pytest.fixture(scope="module")
def on_edge():
    optimiser, history, stop = calibrate(
        plate, constraints=["area >= 0.1", "a <= 0.9"], margin=0.01, max_runs=40
    )
    return optimiser, history, optimiser.result(history, stop)


def test_an_optimum_on_an_edge_is_reached_by_a_feasible_run(on_edge):
    _, history, result = on_edge
    assert (result.status, result.best.feasible) == ("converged", True)
    assert OPTIMUM <= result.best.objective < OPTIMUM * (1 + 1e-5)
    assert [result.best.inputs["a"], result.best.inputs["b"]] in history.points.tolist()
    assert [row.active for row in result.best.constraints] == [True, False]


@pytest.mark.parametrize("edge", ["area >= 0.1", "a * b >= 0.1"])
def test_without_a_tolerance_it_is_reached_to_the_last_digits(edge):
    keys = {"constraints": [edge], "tolerance": 0, "max_runs": 30}
    optimiser, history, _ = calibrate(plate, **keys)
    best = optimiser.result(history, None).best
    assert best.feasible
    assert best.objective == pytest.approx(OPTIMUM, rel=1e-12, abs=0)
    step = max(
        n for n, block in enumerate(history.blocks) if "local" in block.state.get("gains", {})
    )
    again = plan(**keys).optimiser().propose(reloaded(history, step))
    assert np.array_equal(again.points, history.blocks[step].points)


def test_the_ranges_end_where_the_edge_meets_the_cut_off(on_edge):
    near = on_edge[2].near_optimal
    ends = np.sort(np.roots([1, -near.objective, 0.2]))
    assert [near.ranges[0].low, near.ranges[0].high] == pytest.approx(ends, abs=2e-3)
    assert all(run.inputs["a"] * run.inputs["b"] >= 0.1 for run in near.runs)


def test_a_resumed_search_proposes_the_same(on_edge):
    history = on_edge[1]
    fresh = plan(constraints=["area>=0.1", "a<=0.9"], margin=0.01, max_runs=40).optimiser()
    assert fresh.identity == on_edge[0].identity
    for step in (3, 6):
        assert np.array_equal(
            fresh.propose(reloaded(history, step)).points, history.blocks[step].points
        )


def test_a_changed_constraint_reuses_the_runs(on_edge):
    optimiser, history, _ = calibrate(
        plate, earlier=on_edge[1], constraints="area >= 0.2", max_runs=6
    )
    assert optimiser.identity != on_edge[0].identity
    assert optimiser.result(history, None).best.objective == pytest.approx(np.sqrt(1.6), rel=1e-3)
    assert "constraints" not in plan().optimiser().identity


def test_the_gradient_of_the_chance_of_feasibility_agrees_with_differences():
    def wavy(x):
        return {"y": x["a"], "s": np.sin(np.outer(5 * x["a"], [1, 1.5]) + 4 * x["b"][:, None])}

    optimiser, history, _ = calibrate(
        wavy, constraints=["s <= 0", "a + b <= 1.5"], max_runs=8, initial_runs=8
    )
    weight = optimiser.estimate(history).feasibility.log_weight
    for point in np.array([[[0.2, 0.7]], [[0.6, 0.1]], [[0.9, 0.8]]]):
        steps = [(weight(point + h)[0] - weight(point - h)[0])[0] / 2e-6 for h in 1e-6 * np.eye(2)]
        assert weight(point, True)[1][0] == pytest.approx(steps, rel=1e-3, abs=1e-4)


def test_no_run_violates_a_constraint_on_inputs():
    """Not the start, the first design, a batch, or a test of the ranges."""
    seen = []

    def model(x):
        seen.extend(x["r"])
        return x["a"] + 2 * x["b"]

    best = minimize(
        model,
        SQUARE,
        derived={"r": "hypot(a, b)"},
        maximize="y",
        constraints=["r < 0.5"],
        start={"a": 0.9, "b": 0.9},
        batch=2,
        range_runs=2,
        max_runs=18,
    )
    assert max(seen) < 0.5
    assert best.record.near_optimal.range_runs == 2
    assert best.objective == pytest.approx(np.sqrt(5) / 2, rel=1e-4)
    assert best.constraints["active"].to_dict() == {"r < 0.5": True}
    assert any("The start violates r < 0.5" in warning for warning in best.warnings)


def test_the_first_design_spreads_through_a_region_that_sampling_misses():
    names = [f"x{i}" for i in range(9)]
    made = plan(dict.fromkeys(names, (0, 1)), constraints=" + ".join(names) + " <= 1")
    points = made.optimiser().propose(History()).points
    assert len(points) == 24
    assert (points.sum(axis=1) <= 1).all()
    assert (np.ptp(points, axis=0) > 0.15).all()


def test_without_a_feasible_run_the_nearest_is_given_in_doubt():
    best = minimize(plate, SQUARE, constraints=["area >= 2"], max_runs=12, target=10)
    assert (best.feasible, best.status, best.inputs) == (False, "budget", {"a": 1.0, "b": 1.0})
    assert "misses area >= 2 by 1" in best.doubts[0]
    assert best.ranges.empty
    assert "violates area >= 2" in str([*CalibrationView(summary=best.record).findings(())])


def test_every_step_of_a_series_is_held_though_runs_fail():
    angles = np.linspace(0, 1.5, 7)
    rows = np.column_stack([np.cos(angles), 2 * np.sin(angles)])

    def model(x):
        series = np.column_stack([x["a"], x["b"]]) @ rows.T
        return {"y": x["a"] + x["b"], "s": np.where(x["b"][:, None] > 0.8, np.nan, series)}

    best = best_of(model, maximize="y", constraints=["s <= 1", "s[0] <= 0.7"], max_runs=18)
    exact = optimize.linprog([-1, -1], rows, np.ones(7), bounds=[(0, 0.7), (0, 1)])
    assert best.objective == pytest.approx(-exact.fun, rel=1e-4)
    assert best.constraints[0].step == (rows @ exact.x).argmax()


def test_a_series_with_an_axis_is_judged_at_its_own_steps():
    layout = Layout((("s", 2),))
    own = Series(Axis.of(np.arange(3.0)), np.array([0.0, 5.0, 0.0]))
    block = Block(np.zeros((1, 2))).evaluated(np.zeros((1, 2)), {"s": [own]})
    assert Constraints(["s <= 1"], InputSpace.parse(SQUARE)).excesses(layout, block) == [[4]]


def test_a_fit_to_observations_heeds_a_summary():
    times = np.linspace(0, 1, 5)

    def model(x):
        return {"s": pd.DataFrame(x["a"][:, None] + x["b"][:, None] * times, columns=times)}

    observed = 0.5 + 0.5 * times
    best = minimize(
        model,
        SQUARE,
        observations={"values": {"s": observed}},
        summaries={"top": "peak(s)"},
        constraints=["top <= 0.8"],
        max_runs=18,
    )
    # On a + b = 0.8 the residuals are linear in a.
    a = np.linalg.lstsq((1 - times)[:, None], observed - 0.8 * times)[0][0]
    assert [best.inputs["a"], best.inputs["b"]] == pytest.approx([a, 0.8 - a], abs=2e-3)


def test_under_noise_the_answer_is_not_feasible_by_luck():
    rng = np.random.default_rng(0)

    def model(x):
        return {"y": plate(x)["y"], "area": rng.normal(plate(x)["area"], 0.005)}

    best = best_of(model, constraints="area >= 0.1", noisy=True, max_runs=22, batch=2)
    assert best.inputs["a"] * best.inputs["b"] > 0.1 - 0.005
    assert best.objective < 1.1 * OPTIMUM


def test_a_finite_domain_is_exhausted_within_its_constraints():
    inputs = {name: {"values": [1, 2, 3]} for name in "ab"}
    best = minimize(plate, inputs, constraints=["area >= 3", "a < 3"])
    assert (best.runs, best.inputs, best.record.stopped_by) == (6, {"a": 2, "b": 2}, "exhausted")


def test_limits_that_amount_to_an_equality_are_no_convergence():
    _, _, stop = calibrate(lambda x: x["a"], constraints=["a <= b", "b <= a"], max_runs=8)
    assert stop.by == "limit"
    assert "[derived]" in stop.reason


def test_a_clipped_quantity_is_a_doubt():
    def model(x):
        return {"y": plate(x)["y"], "short": np.maximum(0.1 - plate(x)["area"], 0)}

    best = minimize(model, SQUARE, constraints="short <= 0", max_runs=4)
    assert any("Constrain the quantity itself" in doubt for doubt in best.doubts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("area == 1", "give a band"),
        ("area = 1", "give a band"),
        ("area", "write one inequality"),
        ("a < 1 and b < 1", "List several"),
        ("area <=", "is no formula"),
        ("1 < 2", "names no output"),
        ("aera >= 1", "Did you mean 'area'"),
        ("area[1] >= 1", "has no steps"),
        ("s[3] >= 1", r"last step is s\[2\]"),
        ("s <= t", "different steps"),
        ("a + b >= 3", "no point was found"),
        ("wood <= 1", "computes with text"),
        ("a <= (1 if wood == 'ok' else 2)", "Did you mean 'oak'"),
    ],
)
def test_a_bad_constraint_is_refused_with_its_fix(text, message):
    def model(x):
        return {**plate(x), "s": np.ones((len(x["a"]), 3)), "t": np.ones((len(x["a"]), 2))}

    with pytest.raises(InputError, match=f"^constraints: .*{message}"):
        minimize(model, {**SQUARE, "wood": {"values": ["oak", "fir"]}}, constraints=[text])
