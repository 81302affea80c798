import numpy as np
import pytest

import sobol_core

INPUTS = {"a": (0, 1), "b": (0, 1)}


@pytest.mark.parametrize("method", ["auto", "saltelli"])
def test_a_constant_model_does_not_use_up_the_budget(method):
    result = sobol_core.estimate(lambda x: 0 * x["a"], INPUTS, method=method, max_runs=5000)
    assert result.indices.empty
    assert 150 <= result.runs < 600
    assert "may not reach the model" in result.warnings[0]


def test_a_model_that_always_fails_stops_after_one_block():
    with pytest.raises(sobol_core.ModelError, match="first 32 runs"):
        sobol_core.estimate(lambda x: np.nan * x["a"], INPUTS)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x["a"].sum(), "one number or one 1-D series for each point"),
        (lambda x: x["a"] * 1j, "real numbers"),
        (lambda x: {}, "at least one output"),
    ],
)
def test_a_model_that_returns_the_wrong_thing_is_told_so(model, message):
    with pytest.raises(sobol_core.InputError, match=message):
        sobol_core.estimate(model, INPUTS)
