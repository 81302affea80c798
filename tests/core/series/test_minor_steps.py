"""A series is judged by the steps that carry its variance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sobol_core import estimate
from sobol_core.loop.history import Block, History
from sobol_core.loop.outputs import Layout
from sobol_core.sensitivity.minor_steps import minor_steps

BOX = dict.fromkeys("abc", (0, 1))


def pulse(x):
    """At the first step, one run in ten differs from zero, and by very little."""
    a, b = x["a"], x["b"]
    return {"q": np.column_stack([1e-4 * (a + b > 1.55), a + b, 2 * a + b])}


def minor(outputs, layout, splits=()):
    blocks = (Block(np.zeros((len(y), 1))).evaluated(y) for y in np.split(outputs, splits))
    return minor_steps(History(tuple(blocks), layout))


@pytest.mark.parametrize(
    ("method", "runs"), [("auto", 100), ("pce", 100), ("gp", 100), ("saltelli", 3000)]
)
def test_a_faint_step_holds_nothing_up_and_keeps_its_wide_interval(method, runs):
    result = estimate(pulse, BOX, method=method, tolerance=0.05, max_runs=runs)
    assert (result.status, result.summary["undetermined"]) == ("converged", ["q[0]"])
    widths = (result.indices.high - result.indices.low).groupby(result.indices.output).max() / 2
    assert widths["q[0]"] > 0.05 >= widths.drop("q[0]").max() == result.summary["widest"]
    assert "undetermined" in repr(result.view) + result._repr_html_()


def test_a_step_that_is_named_alone_is_judged():
    result = estimate(pulse, BOX, outputs=["q[0]", "q[1]"], tolerance=0.05, max_runs=64)
    assert result.status == "budget"
    assert "undetermined" not in result.summary


@pytest.mark.parametrize(
    ("variances", "expected"),
    [([1] * 100, []), ([1, 0.04, 0.03, 0], [2, 3]), ([1, 0.2, *[1] * 20], []), ([0, 0], [])],
)
def test_which_steps_are_minor(variances, expected):
    outputs = np.outer([-1, 1], np.sqrt([1e-9, *variances]))
    layout = Layout((("mass", None), ("q", len(variances))))
    assert minor(outputs, layout) == {f"q[{step}]" for step in expected}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 19), st.sampled_from([1e-200, 1, 1e200]))
def test_they_depend_on_neither_blocks_nor_units_nor_failed_runs(seed, split, scale):
    outputs = np.random.default_rng(seed).normal(5, np.geomspace(1e-3, 1, 12), (20, 12))
    layout = Layout((("q", 12),))
    with_failure = np.insert(scale * outputs, 0, np.nan, axis=0)
    assert minor(with_failure, layout, [split]) == minor(outputs, layout) >= {"q[0]"}
