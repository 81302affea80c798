import numpy as np
import pytest

from sobol_core import estimate
from sobol_core import testfunctions as known
from tests.core.sensitivity.contract import MethodContract

CUBE = dict.fromkeys("abc", (0, 1))
KINDS = ["mu_star", "sigma", "mu", "total"]


class TestContract(MethodContract):
    @pytest.fixture(scope="class")
    @classmethod
    def settings(cls):
        return {"method": "morris", "max_runs": 200}


def by_kind(result):
    return {kind: rows.estimate.to_numpy() for kind, rows in result.indices.groupby("kind")}


def test_a_linear_model_has_its_slopes_and_no_spread():
    result = estimate(
        lambda x: 3 * x["a"] - 4 * x["b"], CUBE, method="morris", indices=KINDS, tolerance=0
    )
    found, spread = by_kind(result), 5 / np.sqrt(12)
    np.testing.assert_allclose(found["mu"] / found["mu"][0], [1, -4 / 3, 0])
    assert result.indices.low[0] <= 3 / spread <= result.indices.high[0] < 3.3 / spread
    np.testing.assert_allclose(found["mu_star"], np.abs(found["mu"]))
    np.testing.assert_allclose(found["sigma"], 0, atol=1e-6)
    np.testing.assert_allclose(found["total"], [0.36, 0.64, 0], atol=0.05)


def test_an_interaction_shows_in_sigma_and_cancels_in_mu():
    inputs = dict.fromkeys("ab", (-1, 1))
    result = estimate(
        lambda x: x["a"] * x["b"], inputs, method="morris", indices=KINDS, tolerance=0
    )
    found = by_kind(result)
    # The effect of a is 2 b, and the output's standard deviation 1 / 3.
    for kind, exact in (("mu", 0), ("mu_star", 3), ("sigma", 6 / np.sqrt(3))):
        np.testing.assert_allclose(found[kind], exact, atol=0.2)


def test_the_few_that_matter_among_hundreds_are_found_at_a_dozen_runs_an_input():
    a = np.full(200, 99.0)
    a[[17, 80, 150]] = 0, 0.5, 1
    function = known.g_function(a)
    result = estimate(function.model, function.inputs, method="morris", max_runs=10**5)
    assert result.status == "converged"
    assert set(result.details["important"]) == {"x18", "x81", "x151"}
    assert result.runs < 12 * 200


def test_groups_and_categories_get_the_measures_that_need_no_sign():
    result = estimate(
        lambda x: x["a"] + x["b"] + (x["m"] == "q"),
        CUBE | {"m": ["p", "q", "r"]},
        groups=[{"name": "ab", "inputs": ["a", "b"], "kind": "ordered"}],
        method="morris",
        indices=["sigma"],
    )
    terms = list(zip(result.indices.kind, result.indices.inputs.str[0], strict=True))
    assert terms == [("mu_star", "ab"), ("mu_star", "c"), ("mu_star", "m"), ("sigma", "c")]
    assert set(result.details["important"]) == {"ab", "m"}


def test_an_input_that_matters_to_any_output_is_important():
    result = estimate(
        lambda x: {"u": 1e6 * x["a"], "v": x["b"], "w": 0 * x["c"]}, CUBE, method="morris"
    )
    assert set(result.details["important"]) == {"a", "b"}


def test_an_input_at_the_cutoff_is_named_when_the_budget_ends():
    result = estimate(
        lambda x: x["a"] + 0.2 * x["b"] * x["c"],
        CUBE,
        method="morris",
        tolerance=0.001,
        max_runs=100,
    )
    assert result.status == "budget"
    assert "b" in result.details["undecided"]
    assert "either side of the cutoff" in result.warnings[0]
    assert "would settle the undecided inputs" in result.warnings[1]
