import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.sweep.method import Sweep, SweepSettings

SPACE = InputSpace.parse({"a": (0, 1), "b": stats.norm(5, 2), "wood": ["oak", "ash"]})


def swept(history=None, seed=0, **keys):
    sweep = Sweep(SweepSettings.parse(keys), SPACE, seed)
    history, stop = MemoryDriver([lambda x: x["a"] + x["b"]], SPACE).run(sweep, history)
    return history, sweep.result(history, history.runs, stop).to_data()


def is_latin(history):
    strata = np.floor(SPACE.to_unit(history.points)[:, :2] * history.runs)
    return (np.arange(history.runs) == np.sort(strata, axis=0).T).all()


@given(st.integers(1, 30), st.integers(2, 4), st.integers(0, 100))
def test_a_latin_hypercube_extended_to_a_multiple_is_latin(runs, factor, seed):
    first, _ = swept(seed=seed, design="lhs", runs=runs)
    extended, _ = swept(first, seed, design="lhs", runs=factor * runs)
    assert is_latin(first)
    assert is_latin(extended)
    assert extended.runs == factor * runs


def test_an_extended_sobol_sweep_is_the_larger_one():
    extended, summary = swept(swept(runs=100)[0], runs=4096)
    np.testing.assert_array_equal(extended.points, swept(runs=4096)[0].points)
    (row,) = summary["statistics"]
    assert (row["mean"], row["sd"]) == pytest.approx((5.5, np.hypot(2, 12**-0.5)), abs=0.01)
    assert row["min"] < row["q05"] < row["median"] < row["q95"] < row["max"]


def test_a_grid_spans_bounded_distributions_and_keeps_unnamed_inputs_nominal():
    points = swept(points={"a": 3, "wood": 2})[0].points
    assert points.tolist() == [[a, 5, wood] for a in (0, 0.5, 1) for wood in (0, 1)]
    assert np.isfinite(swept(design="grid")[0].points).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"points": 10_000}, "at most"),
        ({"runs": 10**9}, "at most"),
        ({"points": {"c": 2}}, "no varying input"),
        ({"design": "grid", "runs": 8}, "takes `points`"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        swept(**keys)
