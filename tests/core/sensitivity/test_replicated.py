import numpy as np
import pytest

from benchmarks.harness import measure
from sobol_core import InputError, estimate
from sobol_core import testfunctions as known
from sobol_core.loop.driver import MemoryDriver
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.sensitivity.contract import MethodContract, as_stored

BRATLEY, ISHIGAMI = known.bratley(5), known.ishigami()
DESIGNS = ["sobol", "sobol-additive", "latin", "collision-free", "algebraic", "accept-reject"]
KINDS = ["first", "second", "closed"]


class TestContract(MethodContract):
    @pytest.fixture(
        scope="class",
        params=[
            {"max_runs": 1100},
            {"max_runs": 500},
            {"max_runs": 1100, "design": "sobol"},
            {"max_runs": 1100, "design": "sobol-additive"},
            {"max_runs": 2100, "design": "collision-free"},
            {"max_runs": 1100, "indices": KINDS},
            {"max_runs": 600, "interval": "bootstrap"},
            {"max_runs": 2100, "interval": "walsh"},
        ],
    )
    @classmethod
    def settings(cls, request):
        return {"method": "replicated", **request.param}


def run(function, history=None, **settings):
    parsed = parse_settings({"method": "replicated", "tolerance": 0, **settings})
    method = build_method(parsed, function.space, 0)
    return method, *MemoryDriver([function.model], function.space).run(method, history)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("function", [BRATLEY, known.ordered_g()], ids=["Bratley", "ordered"])
def test_every_design_finds_the_first_order_indices(design, function):
    found = measure(function, [0], method="replicated", design=design, tolerance=0, max_runs=40_000)
    assert found.errors[0] < 0.025


@pytest.mark.parametrize("design", ["algebraic", "accept-reject"])
def test_orthogonal_arrays_find_closed_and_second_order_indices(design):
    settings = {"design": design, "indices": KINDS, "max_runs": 10**6}
    found = measure(known.step(), [0], method="replicated", tolerance=0.03, **settings)
    assert found.errors[0] <= 0.03
    assert found.half_widths[0] <= 0.03


@pytest.mark.parametrize("settings", [{}, {"design": "latin"}, {"indices": KINDS}])
def test_intervals_hold_with_the_default_budget(settings):
    found = measure(ISHIGAMI, range(40), method="replicated", tolerance=0, **settings)
    assert found.pooled >= 0.93


def test_a_coarse_grid_widens_the_interval_by_its_bias():
    function = known.g_function([0, 9, 9, 9, 9])
    found = measure(function, [0], method="replicated", strata=4, tolerance=0, max_runs=2048)
    assert found.errors[0] > 0.03
    assert found.pooled == 1


def test_the_recursive_estimate_is_the_formula_on_all_the_runs():
    method, history, _ = run(BRATLEY, design="latin", interval="asymptotic", max_runs=1024)
    halves = [np.split(np.hstack([b.points, b.outputs]), 2) for b in history.blocks]
    left, right = np.concatenate(halves, axis=1)
    assert history.step == 4
    for column, found in enumerate(method.estimate(history).indices.estimate[0]):
        b, c = (
            side[side[:, column].argsort(), -1] - history.outputs.mean() for side in (left, right)
        )
        assert found == pytest.approx(max(0, np.mean(b * c) / history.outputs.var()), abs=1e-12)


def test_the_default_design_fits_the_budget_and_is_kept_when_that_grows():
    _, small, _ = run(BRATLEY, max_runs=40)
    _, continued, _ = run(BRATLEY, as_stored(small, small.step), max_runs=2000)
    assert {block.state["design"] for block in continued.blocks} == {"latin"}
    assert run(BRATLEY)[1].blocks[0].state["design"] == "algebraic"


def test_the_cost_does_not_grow_with_the_inputs():
    function = known.g_function([0, 1] + [99] * 98)
    found = measure(function, [0], method="replicated", tolerance=0.06, max_runs=10**5)
    assert found.runs[0] < 10_000
    assert found.errors[0] < 0.08


def test_the_analysis_says_when_the_cosets_run_out():
    _, history, stop = run(ISHIGAMI, indices=["closed"], strata=5)
    assert history.runs == 2 * 5**3
    assert "run out after 5 blocks" in stop.reason


def test_discrete_inputs_are_matched_by_level_and_not_by_value():
    inputs = {"n": {"dist": "integer", "low": 0, "high": 1}, "m": ["p", "q"], "x": (0, 1)}
    result = estimate(lambda x: x["n"] + 2 * (x["m"] == "q"), inputs, method="replicated")
    np.testing.assert_allclose(result.indices.estimate, [0.2, 0.8, 0], atol=0.02)


@pytest.mark.parametrize("design", ["algebraic", "latin"])
def test_failures_leave_the_indices_of_the_part_that_ran(design):
    def model(x):
        return np.where(x["x1"] > 0, np.nan, x["x1"] + x["x2"])

    result = estimate(model, ISHIGAMI.inputs, method="replicated", design=design, max_runs=40_000)
    np.testing.assert_allclose(result.indices.estimate, [0.2, 0.8, 0], atol=0.04)


@pytest.mark.parametrize(
    ("count", "settings", "message"),
    [
        (3, {"indices": ["total"]}, "has no 'total'"),
        (3, {"max_runs": 31}, "at least 32 runs"),
        (3, {"indices": ["second"], "design": "latin"}, "first-order indices only"),
        (2, {"indices": ["second"]}, "need 3 to 129"),
        (3, {"strata": 6}, "such as 7"),
        (9, {"strata": 5}, "such as 8"),
        (3, {"strata": 6, "design": "sobol-additive"}, "such as 8"),
        (3, {"strata": 8, "design": "latin"}, "refines its own"),
        (3, {"interval": "walsh", "design": "latin"}, "Walsh bound needs"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_run(count, settings, message):
    inputs = dict.fromkeys(map(str, range(count)), (0, 1))
    with pytest.raises(InputError, match=message):
        estimate(pytest.fail, inputs, method="replicated", **settings)
