import numpy as np
import pytest

import sobol_core
from sobol_core.errors import InputError
from tests.core.calibration.loop import calibrate, plan, reloaded

INPUTS = {"a": (0, 2), "k": 0.0}


def model(x):
    """Smallest at a = 0.8, k = 1.6. For a given `a`, the best k is 1.2 + a / 2."""
    return 1 + (x["a"] - 0.8) ** 2 + (x["k"] - 1.2 - x["a"] / 2) ** 2


def update(inputs, outputs):
    return {"k": 1.2 + inputs["a"] / 2}


def test_rounds_settle_at_the_joint_optimum_and_resume_from_any_step():
    keys = {"alternation": {"update": update, "tolerance": 0.002}, "tolerance": 1e-4}
    optimiser, history, stop = calibrate(model, INPUTS, **keys)
    summary = optimiser.result(history, stop).to_data()
    assert "settled" in stop.reason
    assert summary["best"]["inputs"] == pytest.approx({"a": 0.8, "k": 1.6}, abs=0.01)
    assert summary["start"]["inputs"] == {"a": 1.0, "k": 0.0}
    assert sum(each["runs"] for each in summary["rounds"]) == history.runs
    for step, block in enumerate(history.blocks):
        again = plan(INPUTS, **keys).optimiser().propose(reloaded(history, step))
        assert np.array_equal(again.points, block.points)
        assert again.constants == block.constants


def test_updates_that_do_harm_are_capped_and_the_best_round_is_kept():
    alternation = {"update": lambda inputs, _: {"k": inputs["k"] - 1}, "max_rounds": 3}
    result = sobol_core.minimize(model, INPUTS, alternation=alternation | {"round_runs": 2})
    assert [each["constants"]["k"] for each in result.summary["rounds"]] == [0, -1, -2]
    assert (result.status, result.inputs["k"]) == ("budget", 0)
    assert "had not settled" in result.warnings[0]


def test_the_budget_holds_across_rounds():
    for max_runs in (10, 11):
        alternation = {"update": update, "round_runs": 5}
        result = sobol_core.minimize(model, INPUTS, alternation=alternation, max_runs=max_runs)
        assert (result.runs, result.status) == (max_runs, "budget")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda inputs, outputs: {"a": 1.0}, "no numeric constant"),
        (lambda inputs, outputs: {"k": np.nan}, "finite number"),
        (lambda inputs, outputs: 1.0, "return a mapping"),
        (lambda inputs, outputs: outputs["z"], "KeyError"),
        ("model.py:update", "the function itself"),
    ],
)
def test_a_bad_update_is_named(function, message):
    with pytest.raises(InputError, match=f"alternation.update: .*{message}"):
        sobol_core.minimize(model, INPUTS, alternation={"update": function, "round_runs": 1})
