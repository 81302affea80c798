from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import sobol as salib_analysis
from SALib.sample import morris
from SALib.sample import sobol as salib_sampling
from SALib.test_functions import Ishigami

from sobol_core import InputError, analyze
from sobol_core.existing_runs.saltelli_design import recognise

PROBLEM = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-np.pi, np.pi]] * 3}
GROUPED = PROBLEM | {"groups": ["g", "b", "g"]}


def sample(problem=PROBLEM, base_points=128, second=True):
    points = salib_sampling.sample(problem, base_points, calc_second_order=second, seed=1)
    return pd.DataFrame(points, columns=problem["names"]).assign(y=Ishigami.evaluate(points))


def salib(table, problem=PROBLEM, second=True):
    options = {"calc_second_order": second, "num_resamples": 2, "seed": 1}
    return salib_analysis.analyze(problem, table["y"].to_numpy(), **options)


def estimates(result, kind, output="y"):
    return result.indices.query("kind == @kind and output == @output")["estimate"].to_numpy()


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("second", [True, False])
@pytest.mark.parametrize("problem", [PROBLEM, GROUPED])
def test_the_estimates_are_salibs(problem, second, stated):
    table = sample(problem, second=second)
    result, theirs = analyze(table, "y", problem if stated else None), salib(table, problem, second)
    assert result.method == "saltelli"
    np.testing.assert_allclose(estimates(result, "first"), theirs["S1"], atol=1e-12)
    np.testing.assert_allclose(estimates(result, "total"), theirs["ST"], atol=1e-12)
    pairs = theirs["S2"][np.isfinite(theirs["S2"])] if second else []
    np.testing.assert_allclose(estimates(result, "second"), pairs, atol=1e-12)
    assert result.indices.eval("low <= estimate <= high").all()


def test_the_intervals_hold_the_true_indices():
    rows = analyze(sample(base_points=1024), "y").indices
    truth = [0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437, 0, 0.2437, 0]
    assert ((rows["low"] <= truth) & (truth <= rows["high"])).all()
    assert (rows["high"] - rows["low"]).max() < 0.25


def test_columns_in_another_order_keep_their_indices():
    table = sample()
    result = analyze(table[["c", "y", "a", "b"]], "y", indices=["total"])
    np.testing.assert_allclose(estimates(result, "total"), salib(table)["ST"][[2, 0, 1]])


def test_outputs_are_aggregated_by_variance_and_a_constant_one_has_no_index():
    table = sample(second=False).assign(z=lambda runs: 1e9 + runs["c"], flat=2.0)
    result = analyze(table, ["y", "z", "flat"])
    ends = pd.concat([table[::5], table[4::5]])
    both = [estimates(result, "total", output) for output in ("y", "z")]
    whole = np.average(both, axis=0, weights=ends[["y", "z"]].var())
    np.testing.assert_allclose(estimates(result, "total", "*"), whole, rtol=1e-6)
    assert set(result.indices["output"]) == {"y", "z", "*"}


def test_failed_runs_and_an_unfinished_base_point_are_left_out():
    table = sample(base_points=512)
    damaged = table[:-3].assign(y=table["y"].mask(table.index % 97 == 5))
    result = analyze(damaged, "y")
    np.testing.assert_allclose(estimates(result, "total"), salib(table)["ST"], atol=0.03)
    assert "runs failed" in str(result.warnings)
    assert "last 5 row(s)" in str(result.warnings)


def test_a_shuffled_sample_goes_to_a_surrogate():
    shuffled = sample(base_points=32).sample(frac=1, random_state=0)
    result = analyze(shuffled, "y", PROBLEM)
    assert result.method == "auto"
    np.testing.assert_allclose(estimates(result, "total"), [0.5576, 0.4424, 0.2437], atol=0.05)
    with pytest.raises(InputError, match="no Saltelli design"):
        analyze(shuffled, "y", PROBLEM, method="saltelli")


def test_a_sample_of_other_distributions_or_groups_is_not_trusted():
    for problem in (PROBLEM | {"bounds": [[-9, 9]] * 3}, GROUPED):
        with pytest.raises(InputError, match="no Saltelli design"):
            analyze(sample(), "y", problem, method="saltelli")


def test_outputs_out_of_order_are_suspected():
    table = sample()
    result = analyze(table.assign(y=np.random.default_rng(0).permutation(table["y"])), "y")
    assert "not in the order" in result.warnings[0]


@given(st.integers(0, 119), st.integers(0, 2), st.sampled_from(["edit", "delete", "swap"]))
def test_one_fault_anywhere_spoils_the_design(row, column, fault):
    points = salib_sampling.sample(PROBLEM, 16, seed=2)
    assert recognise(points).mirrored
    if fault == "edit":
        points[row, column] += 1e-9
    elif fault == "delete":
        points = np.delete(points, row, axis=0)
    else:
        points[[row, row + 8]] = points[[row + 8, row]]
    assert recognise(points) is None


def test_other_designs_are_not_taken_for_it():
    rng = np.random.default_rng(0)
    corners = np.array(list(product([0.0, 1.0], repeat=2)))
    steps = (rng.random((50, 1, 2)) + 0.01 * corners).reshape(-1, 2)
    trajectories = morris.sample(PROBLEM, 40, seed=1)
    for points in (rng.random((160, 3)), np.tile(corners, (20, 1)), steps, trajectories):
        assert recognise(points) is None
