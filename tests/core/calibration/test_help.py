import inspect

import sobol_core
from sobol_core.calibration.problem.settings import (
    AlternationSettings,
    CalibrationSettings,
    ObservationSettings,
)
from tests.core.api.test_keywords import assert_lists


def test_minimize_lists_each_keyword_with_its_default_and_meaning():
    assert_lists(sobol_core.minimize, CalibrationSettings)
    assert_lists(sobol_core.minimize, ObservationSettings, but=["file"])
    assert_lists(sobol_core.minimize, AlternationSettings, but=["update"])
    assert "update (required)" in sobol_core.minimize.__doc__
    for name in inspect.signature(sobol_core.minimize).parameters.keys() - {"settings"}:
        assert f"`{name}`" in sobol_core.minimize.__doc__
