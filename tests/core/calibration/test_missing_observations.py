import numpy as np
import pytest

from sobol_core import minimize
from sobol_core.calibration.problem.observations import ObservationTable
from sobol_core.calibration.problem.settings import ObservationSettings
from sobol_core.loop.outputs import Layout

TIMES = np.linspace(0, 5, 40)
GAUGE = np.where(np.isin(np.arange(40), [5, 6, 7]), -9999, 20 * np.exp(-0.7 * TIMES))


def table(**keys):
    return ObservationTable(ObservationSettings.parse({"values": {"q": GAUGE}, **keys}))


def test_a_declared_code_is_a_gap():
    def model(x):
        return {"q": x["h"][:, None] * np.exp(-x["r"][:, None] * TIMES)}

    observations = {"values": {"q": GAUGE}, "missing": [-9999], "metric": "nse"}
    result = minimize(model, {"h": (0, 40), "r": (0, 2)}, observations=observations, max_runs=25)
    assert result.inputs == pytest.approx({"h": 20, "r": 0.7}, rel=0.02)


def test_an_undeclared_code_is_pointed_at():
    (doubt,) = table().doubts
    assert "-9999 in data rows 6, 7, 8" in doubt
    assert "missing = [-9999]" in doubt
    assert table(missing=-9999).doubts == ()


@pytest.mark.parametrize("keys", [{"warmup": 8}, {"values": {"q": TIMES, "rain": GAUGE}}])
def test_a_code_that_is_not_fitted_is_no_doubt(keys):
    observations = table(**keys)
    layout = Layout((("q", 40),))
    observations.note_codes(layout, observations.match(layout))
    assert observations.doubts == ()


def test_only_declared_codes_enter_a_calibrations_identity():
    assert "missing" not in table().settings.model_dump()
    assert table(missing=[-9999]).settings.model_dump()["missing"] == (-9999,)
