import pytest

from sobol_core.estimators.forecast import PowerLaw


def test_a_power_law_is_recovered():
    forecast = PowerLaw.through([(n, 3 / n) for n in (100, 160, 256, 400)])
    assert forecast.rate == pytest.approx(1, abs=0.03)
    assert forecast.width_at(forecast.runs_for(0.001)) == pytest.approx(0.001)
