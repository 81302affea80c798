"""No stage around a calibration makes a run that its constraints on inputs forbid."""

import numpy as np
import pytest
from scipy import stats

import sobol_core
from sobol_core.calibration.posterior.method import Inference
from sobol_core.calibration.posterior.settings import PosteriorSettings
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import History
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.calibration.loop import SQUARE, plan, reloaded
from tests.core.calibration.test_release import screen

CUBE = dict.fromkeys("abcd", (0, 1))


def in_triangle(x):
    assert (x["a"] + x["b"] < 0.7).all()
    return x["a"] + 2 * x["c"] + 0.01 * x["d"]


def screening(sensitivity, inputs=CUBE, **settings):
    made = plan(inputs, **{"constraints": "a + b < 0.7"} | settings)
    return made.screening(build_method(parse_settings(sensitivity), made.space, 0)), made.space


@pytest.mark.parametrize("method", ["auto", "gp", "saltelli", "replicated", "morris"])
def test_every_method_runs_only_allowed_points_and_resumes(method):
    sensitivity = {"method": method, "max_runs": 48 if method in ("auto", "gp") else 500}
    stage, space = screening(sensitivity, stop_screening=True)
    history, _ = MemoryDriver([in_triangle], space).run(stage)
    assert {0, 1, 2} <= set(stage.screened(history).selection.columns)
    assert "those of a, b are not the model's own" in stage.estimate(history).warnings[0]
    again = screening(sensitivity, stop_screening=True, start={"a": 0.1, "b": 0.1})[0]
    last = again.propose(reloaded(history, history.step - 1))
    np.testing.assert_array_equal(last.points, history.blocks[-1].points)
    ahead = stage.likely_points(History(), stage.propose(History()), 8)
    assert {row.tobytes() for row in ahead} <= {row.tobytes() for row in history.points}
    assert (ahead[:, :2].sum(axis=1) < 0.7).all()


def test_the_other_inputs_indices_are_those_over_the_runs_that_were_made():
    stage, space = screening({"method": "saltelli", "max_runs": 20_000, "tolerance": 0})
    history, _ = MemoryDriver([in_triangle], space).run(stage)
    row = stage.screened(history).selection.report.inputs[2]
    assert row.estimate == pytest.approx(4 / 12 / history.outputs.var(), abs=0.005)
    assert (history.points[:, :2].sum(axis=1) < 0.69).mean() > 0.9


def test_a_region_with_a_hole_labels_and_a_derived_quantity_is_kept_to():
    def model(x):
        assert ((x["r"] >= 0.3) & (x["n"] <= np.where(x["wood"] == "oak", 2, 6))).all()
        return x["a"] + x["n"] + 0 * x["c"]

    others = {"n": {"dist": "integer", "low": 0, "high": 9}}
    others["wood"] = {"dist": "categorical", "values": ["oak", "ash", "elm"]}
    result = sobol_core.minimize(
        model,
        CUBE | others,
        derived={"r": "sqrt((a - 0.5) ** 2 + (b - 0.5) ** 2)"},
        constraints=["r >= 0.3", "n <= (2 if wood == 'oak' else 6)"],
        sensitivity={"method": "morris"},
        max_runs=1,
    )
    assert list(result.fixed) == ["c", "d"]


def test_group_tests_releases_tuning_and_tests_of_the_ranges_keep_to_them():
    def model(x):
        return 1e-3 * sum(x[name] for name in minor) + x["c"] ** 2 - in_triangle(x | {"c": 0})

    minor = {f"x{i}": (0, 1) for i in range(22)}
    keys = {"constraints": "a + b < 0.7", "max_runs": 72, "batch": 12, "range_runs": 4}
    made, screened = screen(model, CUBE | minor, {}, **keys)
    optimiser = made.optimiser(screened)
    summary = optimiser.result(*MemoryDriver([model], made.space).run(optimiser))
    assert (summary.screening.rule, summary.selected[:3]) == ("group tests", ("a", "b", "c"))
    assert "tuned" in {row.decision for row in summary.screening.inputs}
    assert summary.near_optimal.range_runs
    assert summary.best.constraints[0].active


def test_an_excluded_input_whose_value_leaves_no_allowed_point_is_refused_before_any_run():
    with pytest.raises(InputError, match="with a fixed"):
        plan(CUBE, constraints="a + b < 0.4", exclude="a")


def inference(inputs=SQUARE, constraints=("a <= 0.5",), **keys):
    observations = {"values": {"y": 0.55, "z": 0.3}, "errors": {"y": 0.05, "z": 0.05}}
    settings = PosteriorSettings.parse({"observations": observations} | keys)
    return Inference(settings, InputSpace.parse(inputs), 0, constraints=constraints)


@pytest.mark.parametrize("idle", [0, 16])
def test_a_posterior_is_cut_at_a_constraint_that_the_data_would_cross(idle):
    def model(x):
        assert (x["a"] <= 0.5).all()
        return {"y": x["a"], "z": x["b"]}

    method = inference(SQUARE | {f"x{i}": (0, 1) for i in range(idle)}, max_runs=32 + idle)
    history, stop = MemoryDriver([model], method.prior.space).run(method)
    draws = method.rough_points(history)[:, 0]
    exact = stats.truncnorm(-11, -1, loc=0.55, scale=0.05)
    assert (draws.mean(), draws.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.005)
    if not idle:
        row = method.result(history, stop).parameters[0]
        assert row.prior_high == pytest.approx(0.4875, abs=0.005)


def test_a_posterior_that_cannot_keep_to_them_is_refused():
    with pytest.raises(InputError, match=r"only 1\.0% of the prior"):
        inference(constraints=["a <= 0.01"])
    with pytest.raises(InputError, match=r"scenarios\.dry\.inputs\.k: .* violate 'a <= k'"):
        inference(SQUARE | {"k": 0.5}, ["a <= k"], scenarios={"dry": {"inputs": {"k": 0.1}}})
