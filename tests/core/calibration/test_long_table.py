import numpy as np
import pytest

from sobol_core.calibration.problem.objectives import build_objective
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.errors import InputError
from sobol_core.loop.outputs import Layout

TABLE = {"site": ["a", "b", "a"], "value": [1, 10, 2], "weight": [4, 1, 0.5], "error": [1, 2, 1]}


def objective(**keys):
    observations = {"values": TABLE, "by": "site"} | keys
    return build_objective(CalibrationSettings.parse({"observations": observations}))


def test_each_outputs_rows_are_its_steps_with_their_own_weights_and_errors():
    residuals = objective().residuals(Layout((("b", None), ("a", 2))), np.array([[16.0, 2, 6]]))
    assert (residuals**2).sum() == pytest.approx(4 * 1**2 + (6 / 2) ** 2 + 0.5 * 4**2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"by": "sites"}, "no column 'sites'. Did you mean 'site'"),
        ({"values": {"site": ["a"], "level": [1]}}, "no column 'value'"),
        ({"values": TABLE | {"site": ["a", None, "b"]}}, "row 2 names no output"),
        ({"values": TABLE | {"value": [1]}}, "same number of rows"),
        ({"weights": {"a": 2}}, "with by"),
        ({"metric": lambda simulated, observed: 0}, "gets no weights"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(InputError, match=message):
        objective(**keys)
