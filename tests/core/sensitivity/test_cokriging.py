from itertools import pairwise
from typing import ClassVar

import numpy as np
import pytest

import sobol_core
from sobol_core import InputError, testfunctions
from sobol_core.loop.driver import MemoryDriver
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.sensitivity.contract import MethodContract

ISHIGAMI = testfunctions.ishigami()
TRUTH = [ISHIGAMI.exact(kind, name) for kind in ("first", "total") for name in ISHIGAMI.inputs]


class TestContract(MethodContract):
    to_place_an_edge: ClassVar = {"first_runs": [43, 48]}
    costs = (1.0, 0.1)
    invariance_tolerance = 1e-3

    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return {"method": "cokriging", "max_runs": 26}


def biased(x):
    """Ishigami's function in other units, with a smooth error."""
    return 1000 * (ISHIGAMI.model(x) + 0.8 * x["x3"])


def estimate(cheap=biased, model=ISHIGAMI.model, cost=0.01, **settings):
    levels = [{"model": cheap, "cost": cost}]
    return sobol_core.estimate(
        model, ISHIGAMI.inputs, method="cokriging", levels=levels, **settings
    )


def run(models, costs, **settings):
    parsed = parse_settings({"method": "cokriging", "tolerance": 0, **settings})
    method = build_method(parsed, ISHIGAMI.space, 0, costs)
    return method, MemoryDriver(models, ISHIGAMI.space).run(method)[0]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"interval": "posterior", "realisations": 60},
        {"interval": "bootstrap", "realisations": 40, "resamples": 20, "samples": 4000},
    ],
    ids=str,
)
def test_twenty_runs_and_a_cheap_level_give_each_levels_indices(settings):
    result = estimate(first_runs=[20, 150], cost=0.02, max_runs=23, tolerance=0, **settings)
    np.testing.assert_allclose(result.indices.estimate, TRUTH, atol=0.04)
    top, cheap = result.details["levels"]
    assert (top["runs"], cheap["runs"], cheap["cost"]) == (20, 150, 3)
    assert top["rho"]["y"] == pytest.approx(1e-3, rel=0.05)
    added = 0.64 * np.pi**2 / 3
    expected = added / (added + ISHIGAMI.variance)
    assert cheap["indices"][2]["estimate"] == pytest.approx(expected, abs=0.04)
    assert result.surrogate.predict({"x1": 1.0, "x2": 1.0, "x3": 1.0})["y"] == pytest.approx(
        1.1 * np.sin(1) + 7 * np.sin(1) ** 2, abs=0.3
    )


def test_it_reaches_the_tolerance_by_spending_on_the_level_that_errs():
    result = estimate(tolerance=0.04, max_runs=100)
    top, cheap = result.details["levels"]
    assert result.status == "converged"
    assert top["runs"] <= 32 < 100 < cheap["runs"]
    np.testing.assert_allclose(result.indices.estimate, TRUTH, atol=0.04)


def test_a_level_that_is_already_known_gets_no_more_runs():
    result = estimate(lambda x: x["x1"], first_runs=[16, 40], tolerance=0, max_runs=32)
    assert [level["runs"] for level in result.details["levels"]] == [31, 40]


def test_three_levels_stay_nested_and_within_the_budget():
    models = [ISHIGAMI.model, biased, lambda x: np.sin(x["x1"])]
    method, history = run(models, (1, 0.3, 0.2), first_runs=[12, 12, 12], max_runs=36)
    designs = [history.at_level(level).points for level in range(3)]
    assert len(designs[1]) > 12
    for expensive, cheap in pairwise(designs):
        np.testing.assert_array_equal(expensive, cheap[: len(expensive)])
    assert 0 <= method.remaining(history) + 1e-9 < 1.5
    levels = method.estimate(history).details["levels"]
    assert levels[2]["indices"][0]["estimate"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("value", [np.nan, 3.0])
def test_a_useless_level_is_left_out_with_a_warning(value):
    result = estimate(lambda x: np.full(len(x["x1"]), value), max_runs=20)
    assert len(result.indices) == 6
    assert any("Level 1 is left out" in warning for warning in result.warnings)


def test_a_constant_model_gets_no_indices_from_its_cheap_level():
    result = estimate(model=lambda x: 0 * x["x1"], max_runs=20)
    assert result.indices.empty
    assert result.surrogate is None
    assert any("constant" in warning for warning in result.warnings)


def test_failed_cheap_runs_are_bridged_and_reported():
    def patchy(x):
        return np.where(np.arange(len(x["x1"])) % 7, biased(x), np.nan)

    result = estimate(patchy, first_runs=[20, 200], max_runs=22)
    np.testing.assert_allclose(result.indices.estimate, TRUTH, atol=0.05)
    assert any(warning.startswith("On level 1, 29 of 200") for warning in result.warnings)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"first_runs": [20]}, "first_runs"),
        ({"first_runs": [20, 10]}, "first_runs"),
        ({"first_runs": [20, 100], "max_runs": 20}, "max_runs"),
        ({"max_runs": 3}, "max_runs"),
    ],
)
def test_bad_settings_are_refused_before_any_run(settings, key):
    with pytest.raises(InputError) as refusal:
        estimate(pytest.fail, pytest.fail, **settings)
    assert refusal.value.key == key


def test_it_needs_a_level():
    with pytest.raises(InputError, match="cheaper model"):
        sobol_core.estimate(pytest.fail, ISHIGAMI.inputs, method="cokriging")
