"""Broken assumptions reach the status, the intervals and the headline."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sobol_core
from benchmarks import awkward
from sobol_core import testfunctions
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.presentation.pages.answer import answer

SQUARE = {"a": (0, 1), "b": (0, 1)}
CUBE = SQUARE | {"c": (0, 1)}


def by_term(result):
    return {(row.kind, *row.inputs): row for row in result.indices.itertuples()}


def assert_covers(result, exact):
    for term, row in by_term(result).items():
        assert row.low - 1e-3 <= exact[term] <= row.high + 1e-3, term


def assert_doubted(result, words):
    assert (result.status, result.stopped_by) == ("budget", "doubt")
    assert any(words in doubt for doubt in result.doubts)
    said = answer(result.view)
    assert said[0].startswith("In doubt")
    assert not any("can be fixed" in line or "no more runs" in line for line in said)


def test_a_clean_study_stops_by_its_tolerance_with_no_doubt():
    result = sobol_core.estimate(lambda x: x["a"] + 2 * x["b"], SQUARE)
    assert (result.status, result.stopped_by, result.doubts) == ("converged", "tolerance", [])


def test_a_morris_sample_cannot_test_a_surrogate():
    from SALib.sample import morris

    function = testfunctions.ishigami()
    problem = {"num_vars": 3, "names": list(function.inputs), "bounds": [[-np.pi, np.pi]] * 3}
    table = dict(zip(function.inputs, morris.sample(problem, 40, seed=1).T, strict=True))
    result = sobol_core.analyze(table | {"y": function.model(table)}, "y", function.inputs)
    assert_doubted(result, "only 4 levels")
    assert_covers(result, {term: function.exact(*term) for term in by_term(result)})


@pytest.mark.parametrize("inputs", [CUBE, None])
def test_a_grid_that_misses_a_ripple_fixes_no_input(inputs):
    a, b, c = np.array(list(product(np.linspace(0, 1, 5), repeat=3))).T
    table = {"a": a, "b": b, "c": c, "y": a + b + np.sin(4 * np.pi * c) / 2}
    result = sobol_core.analyze(table, "y", inputs)
    assert_doubted(result, "only 5 levels")
    assert by_term(result)["total", "c"].high > 3 / 7


def test_counts_beside_continuous_inputs_are_no_grid():
    rng = np.random.default_rng(0)
    table = {"a": rng.random(80), "lanes": rng.integers(1, 5, 80)}
    assert sobol_core.analyze(table | {"y": table["a"] * table["lanes"]}, "y").doubts == []


def test_counts_with_gaps_in_their_tail_are_no_grid():
    rng = np.random.default_rng(1)
    k, b = rng.permutation([*np.arange(147) % 6, 7, 10, 14]), rng.random(150)
    assert sobol_core.analyze({"k": k, "b": b, "y": k + b}, "y", ["k", "b"]).doubts == []


def test_a_rounded_column_is_no_grid_but_a_sweep_of_as_many_levels_is():
    rng = np.random.default_rng(1)
    a, b = rng.normal(20, 0.4, 150).round(1), rng.random(150)
    distributions = {"a": {"dist": "normal", "mean": 20, "sd": 0.4}, "b": (0, 1)}
    result = sobol_core.analyze({"a": a, "b": b, "y": a + b}, "y", distributions)
    assert (result.status, result.doubts) == ("converged", [])
    assert by_term(result)["first", "a"].estimate == pytest.approx(0.16 / (0.16 + 1 / 12), abs=0.01)
    a = np.resize(np.linspace(0, 1, 15), 150)
    swept = {"a": a, "b": b, "y": np.sin(14 * np.pi * a) + b}
    assert_doubted(sobol_core.analyze(swept, "y", SQUARE), "only 15 levels")


def test_dependent_columns_without_a_copula_widen_the_intervals_to_both_readings():
    a, other = np.random.default_rng(0).normal(size=(2, 400))
    b = 0.8 * a + 0.6 * other
    result = sobol_core.analyze({"a": a, "b": b, "y": a + b}, "y", indices=["first", "second"])
    assert_doubted(result, "as independent, since there are no 'second' indices")
    first = by_term(result)["first", "a"]
    # Alone, a explains (1 + 0.8) / 2 of this table's variance; if independent, a half.
    assert first.low < 0.5
    assert first.high > 0.88


def test_a_table_with_a_failing_half_gives_the_part_that_ran():
    a, b = np.random.default_rng(3).random((2, 200))
    result = sobol_core.analyze({"a": a, "b": b, "y": np.where(a > 0.5, np.nan, a + b)}, "y")
    assert not result.doubts
    for (_, name), row in by_term(result).items():
        assert row.estimate == pytest.approx({"a": 0.2, "b": 0.8}[name], abs=0.02)


@pytest.mark.parametrize("kind", awkward.FAILING)
def test_failing_studies_agree_with_a_tensor_grid(kind):
    study = kind(np.random.default_rng(0))
    result = study.run(0, tolerance=0.04, max_runs=200)
    assert result.status == "converged"
    exact = study.exact()
    for term, row in by_term(result).items():
        assert abs(row.estimate - exact[term]) <= row.high - row.low + 1e-3, term


def test_pairs_and_series_are_taken_over_the_part_that_ran():
    """With a uniform on (0, 1/2), a b has the parts 3/7, 3/7 and 1/7."""

    def model(x):
        series = np.column_stack([x["a"] * x["b"], x["a"] + x["b"]])
        return {"q": np.where(x["a"][:, None] > 0.5, np.nan, series)}

    result = sobol_core.estimate(model, CUBE, indices=["first", "second"], tolerance=0.05)
    rows = result.indices.set_index(["output", "kind", "inputs"]).estimate
    assert rows["q[0]", "second", ("a", "b")] == pytest.approx(1 / 7, abs=0.02)
    assert rows["q[0]", "first", ("a",)] == pytest.approx(3 / 7, abs=0.02)
    assert rows["q[1]", "first", ("b",)] == pytest.approx(0.8, abs=0.02)
    curve = next(c for c in result.diagnostics["main_effects"] if c["input"] == "a")
    assert max(curve["x"]) < 0.55


def test_a_label_that_always_fails_is_left_out():
    def model(x):
        return x["a"] + np.select([x["wood"] == "oak", x["wood"] == "ash"], [0, 1], np.nan)

    result = sobol_core.estimate(model, {"a": (0, 1), "wood": ["oak", "elm", "ash"]})
    assert by_term(result)["first", "wood"].estimate == pytest.approx(0.75, abs=0.01)
    assert any("wood in {elm}" in warning for warning in result.warnings)


def test_failures_in_a_pattern_that_cannot_be_mapped_are_a_doubt():
    def model(x):
        return np.where(np.sin(60 * x["a"]) > 0.3, np.nan, x["a"] + x["b"])

    result = sobol_core.estimate(model, SQUARE, tolerance=0, max_runs=256, method="pce")
    assert any("could not be mapped" in doubt for doubt in result.doubts)


def test_one_failure_beyond_the_last_success_stands_for_that_end_of_the_range():
    def model(x):
        return np.where(x["a"] > 0.988, np.nan, np.exp(6 * x["a"]) + 200 * x["b"])

    result = sobol_core.estimate(model, SQUARE, tolerance=0, max_runs=96)
    assert result.warnings[0].startswith("1 of 96 runs failed")
    own = np.expm1(12 * 0.988) / (12 * 0.988) - (np.expm1(6 * 0.988) / (6 * 0.988)) ** 2
    share = own / (own + 200**2 / 12)
    shares = {"a": share, "b": 1 - share}
    assert_covers(result, {(k, n): shares[n] for k in ("first", "total") for n in shares})


def test_shapley_effects_say_that_they_cannot_leave_a_region_out():
    result = sobol_core.estimate(
        lambda x: np.where(x["a"] > 0.5, np.nan, x["a"] + x["b"]), SQUARE, indices=["shapley"]
    )
    assert_doubted(result, "Shapley")


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0, 2 * np.pi), st.floats(0.1, 0.5), st.integers(0, 100))
def test_a_straight_edge_is_found_at_any_angle(angle, share, seed):
    points, fresh = np.random.default_rng(seed).random((2, 400, 3))
    direction = np.array([np.cos(angle), np.sin(angle), 0])
    limit = np.quantile(points @ direction, share)
    region = FailingRegion.learn(InputSpace.parse(CUBE), points, points @ direction > limit)
    assert 2 not in region.columns
    assert np.abs(region.clear(fresh) - (fresh @ direction > limit)).mean() < 0.04


def test_scattered_failures_make_no_region():
    rng = np.random.default_rng(0)
    region = FailingRegion.learn(
        InputSpace.parse(CUBE), rng.random((500, 3)), rng.random(500) > 0.2
    )
    assert (region.exists, region.unmapped) == (False, ())
    assert region.random_share == pytest.approx(0.2, abs=0.05)


def test_a_failure_code_stops_the_study_unless_it_is_declared_real():
    def model(x):
        return np.where(x["a"] > 0.8, -9999, x["a"] + x["b"])

    result = sobol_core.estimate(model, SQUARE)
    assert_doubted(result, "missing = [-9999]")
    assert result.runs < 100
    assert sobol_core.estimate(model, SQUARE, check_codes=False, max_runs=64).doubts == []


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (100 * x["a"] + x["b"] + 0.7) - 100 * x["a"] - x["b"],
        lambda x: 3e7 * ((1e3 * x["a"] + 0.3 + x["b"]) - x["b"] - 1e3 * x["a"]),
        lambda x: (x["a"] / 3 + x["b"] / 7) - x["a"] / 3 - x["b"] / 7,
    ],
)
def test_rounding_is_no_effect(model):
    result = sobol_core.estimate(model, SQUARE, max_runs=200)
    assert (result.stopped_by, len(result.indices)) == ("constant", 0)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (1e13, 1), (0, 1e-30), (1, 1e-11)])
def test_a_faint_effect_is_no_rounding(shift, scale):
    result = sobol_core.estimate(lambda x: shift + scale * (x["a"] + 2 * x["b"]), SQUARE)
    assert by_term(result)["first", "b"].estimate == pytest.approx(0.8, abs=0.01)


def test_a_faint_interaction_is_no_rounding():
    result = sobol_core.estimate(lambda x: 1e13 + 20 * (x["a"] - 0.5) * (x["b"] - 0.5), SQUARE)
    assert by_term(result)["total", "a"].estimate == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "saltelli"])
def test_a_million_indices_of_pairs_are_refused(method):
    inputs = {f"x{i}": (0, 1) for i in range(1500)}
    with pytest.raises(sobol_core.InputError, match=r"1,124,250 such indices.*limit"):
        sobol_core.estimate(lambda x: x["x0"], inputs, method=method, indices=["second"])
