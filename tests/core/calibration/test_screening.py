from dataclasses import replace

import numpy as np
import pytest

import sobol_core
from sobol_core.calibration.screening.stage import Screened
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History
from sobol_core.loop.outputs import Layout
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.sensitivity.model_free.saltelli import Saltelli
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.calibration.loop import plan

CUBE = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "d": {"low": 0, "high": 1, "nominal": 0.2}}
SALTELLI = {"method": "saltelli", "max_runs": 20_000}


def screened(intervals, block=None, **settings):
    """The summary before any run, given intervals as {"total a": (low, high)}."""
    terms = tuple(Term(key.split()[0], tuple(key.split()[1:])) for key in intervals)
    low, high = np.array([list(intervals.values())], dtype=float).transpose(2, 0, 1)
    indices = Indices(("y",), terms, np.nan_to_num((low + high) / 2), low, high)
    block = block or Block(np.full((2, 4), 0.1)).evaluated(np.array([[1.0], [2.0]]))
    history = History((block,), Layout((("y", None),)))
    made = plan(CUBE, **settings)
    screen = made.screening(build_method(parse_settings(SALTELLI), made.space, 0)).screen
    optimiser = made.optimiser(Screened(screen.select(Estimate(indices), history), history))
    return optimiser.result(History(), None).to_data()


TOTALS = {"total a": (0.8, 1), "total b": (0, 0.06), "total c": (0, 0.04), "total d": (0, 0.02)}


def test_an_input_is_dropped_only_when_it_is_surely_under_the_threshold():
    summary = screened(TOTALS)
    decisions = [row["decision"] for row in summary["screening"]["inputs"]]
    assert decisions == ["kept", "undecided", "dropped", "dropped"]
    assert summary["fixed"] == {"c": 0.5, "d": 0.2}
    assert summary["screening"]["explained"] == pytest.approx(0.97)
    assert "could not tell whether b" in summary["warnings"][0]
    assert "c" in screened(TOTALS | {"total c": (np.nan, np.nan)})["selected"]


def test_include_exclude_and_start_override_it():
    summary = screened(TOTALS, include=["d"], exclude=["b"], start={"c": 0.9})
    assert (summary["selected"], summary["fixed"]) == (["a", "d"], {"b": 0.5, "c": 0.9})


def test_without_totals_an_interaction_keeps_both_its_inputs():
    first = {f"first {name}": (0, 0.02) for name in "bcd"} | {"first a": (0.4, 0.6)}
    alone = screened(first)
    assert alone["selected"] == ["a"]
    assert "Interactions were not measured" in alone["warnings"][0]
    paired = screened(first | {"second b c": (0.3, 0.5), "second a d": (0, 0.01)})
    assert paired["selected"] == ["a", "b", "c"]
    assert paired["screening"]["explained"] == pytest.approx(0.92)


def test_where_no_input_stands_out_all_are_calibrated():
    summary = screened(dict.fromkeys(TOTALS, (0.2, 0.3)), threshold=0.5)
    assert summary["selected"] == list(CUBE)
    assert "No input reaches" in summary["warnings"][0]


def model(x):
    return {"y": (x["a"] - 0.2) ** 2 + (x["b"] - 0.9) ** 2 + 1e-3 * x["c"], "z": 100 * x["d"]}


def test_screening_stops_once_decided_unless_a_tolerance_is_given():
    early = sobol_core.minimize(model, CUBE, sensitivity=SALTELLI, max_runs=12)
    assert (early.selected, early.fixed) == (["a", "b"], {"c": 0.5, "d": 0.2})
    assert "decided" in early.sensitivity["reason"]
    # Twelve runs would not do without the screening's.
    assert early.objective == pytest.approx(5e-4, abs=1e-4)
    assert early.summary["reused"] > 0
    late = sobol_core.minimize(model, CUBE, sensitivity=SALTELLI | {"tolerance": 0.02}, max_runs=1)
    assert late.sensitivity["widest"] <= 0.02
    assert late.runs > 2 * early.runs


def test_morris_screens_by_its_mean_effects():
    def plane(x):
        return 3 * x["a"] + 2 * x["b"] + 0.1 * x["c"]

    result = sobol_core.minimize(plane, CUBE, sensitivity={"method": "morris"}, max_runs=1)
    shares = [row["estimate"] for row in result.summary["screening"]["inputs"]]
    assert shares == pytest.approx(np.array([9, 4, 0.01, 0]) / 13.01, abs=1e-6)
    assert result.selected == ["a", "b"]


@pytest.mark.parametrize(("screen_on", "rows"), [("outputs", 5), ("objective", 1)])
def test_only_what_is_observed_counts(screen_on, rows):
    def series(x):
        return {"flow": np.column_stack([100 * x["c"], x["a"], x["a"] + x["b"]]), "z": x["d"]}

    observations = {"values": {"flow": [0, 0.1, 0.2]}, "warmup": 1}
    result = sobol_core.minimize(
        series,
        CUBE,
        sensitivity=SALTELLI,
        observations=observations,
        screen_on=screen_on,
        max_runs=1,
    )
    assert result.selected == ["a", "b"]
    assert len({row["output"] for row in result.sensitivity["indices"]}) == rows


def test_screening_on_other_outputs_than_the_objectives_is_pointed_out():
    sensitivity = SALTELLI | {"outputs": ["z"]}
    result = sobol_core.minimize(model, CUBE, sensitivity=sensitivity, max_runs=1)
    assert result.selected == ["d"]
    assert any("The objective uses y" in warning for warning in result.warnings)


def test_a_guess_that_fails_does_not_end_a_screened_calibration():
    def holed(x):
        return np.where(x["a"] == 0.5, np.nan, model(x)["y"])

    result = sobol_core.minimize(holed, CUBE, sensitivity=SALTELLI, threshold=0, max_runs=3)
    assert (result.summary["failed"], result.summary["start"]) == (1, None)


ORDERED = [{"name": "pair", "inputs": ["a", "b"], "kind": "ordered"}]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"include": ["aa"]}, "Did you mean 'a'"),
        ({"include": ["a"], "exclude": ["a"]}, "both included and excluded"),
        ({"exclude": list(CUBE)}, "no input to calibrate"),
        ({"exclude": ["a"], "groups": ORDERED}, "as a whole"),
        ({"start": {"a": 2}}, "start.a: 2 is outside"),
        ({"start": {"a": 0.9}, "groups": ORDERED}, "must ascend"),
        ({"minimize": "y", "maximize": "z"}, "only one of"),
        ({"minimize": "yy", "sensitivity": SALTELLI}, "Did you mean 'y'"),
        ({"screen_on": "objective", "sensitivity": {"outputs": ["y"]}}, "remove that key"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        sobol_core.minimize(model, CUBE, **settings)


@pytest.mark.parametrize("seed", range(4))
def test_a_well_in_a_fiftieth_of_the_box_keeps_its_inputs(seed):
    def welled(x):
        inside = (abs(x["c"] - 0.8) < 0.0707) & (abs(x["d"] - 0.7) < 0.0707)
        return (x["a"] - 0.3) ** 2 - 2.0 * inside

    sensitivity = {"method": "pce", "max_runs": 160}
    result = sobol_core.minimize(welled, CUBE, sensitivity=sensitivity, max_runs=1, seed=seed)
    assert {"c", "d"} <= set(result.selected)


@pytest.mark.parametrize("keys", [{}, {"tolerance": 0.1}, {"method": "morris"}])
def test_no_input_is_fixed_on_fewer_points_than_the_rule_of_three_asks(keys):
    result = sobol_core.minimize(lambda x: model(x)["y"], CUBE, sensitivity=keys, max_runs=1)
    assert result.selected == ["a", "b"]
    assert 150 <= result.sensitivity["runs"] < 700
    assert 0 < result.summary["screening"]["unseen_share"] <= 0.02


def test_a_budget_under_that_floor_is_obeyed_and_the_limit_is_stated():
    result = sobol_core.minimize(model, CUBE, sensitivity={"max_runs": 60}, max_runs=1)
    assert (result.sensitivity["runs"], result.selected) == (60, ["a", "b"])
    assert any("confined to 5.0% of the space" in warning for warning in result.warnings)


def test_screening_obeys_the_methods_own_guard(monkeypatch):
    monkeypatch.setattr(Saltelli, "has_enough_runs", lambda self, history: history.runs > 3000)
    result = sobol_core.minimize(model, CUBE, sensitivity=SALTELLI, max_runs=1)
    assert result.sensitivity["runs"] > 3000


def test_indices_in_doubt_fix_nothing_and_decide_nothing(monkeypatch):
    compute = Saltelli.compute
    monkeypatch.setattr(Saltelli, "compute", lambda *a: replace(compute(*a), doubts=("Broken.",)))
    result = sobol_core.minimize(model, CUBE, sensitivity=SALTELLI, exclude=["d"], max_runs=1)
    assert result.selected == ["a", "b", "c"]
    assert "decided" not in result.sensitivity["reason"]


@pytest.mark.parametrize(("edge", "selected"), [(0.4, ["a", "b", "c"]), (0.7, ["a", "b"])])
def test_an_input_is_not_fixed_where_runs_fail(edge, selected):
    points = np.random.default_rng(0).random((200, 4))
    outputs = np.where(points[:, 2:3] > edge, np.nan, points[:, :1])
    assert screened(TOTALS, Block(points).evaluated(outputs))["selected"] == selected


def test_a_search_that_contradicts_the_screening_is_in_doubt():
    def joint(x):
        # Neither c nor d has an effect alone, so first-order indices fix both.
        return 2 * (x["a"] - 0.2) ** 2 + 4 * (x["c"] - 0.5) * (x["d"] - 0.5)

    sensitivity = SALTELLI | {"indices": ["first"]}
    result = sobol_core.minimize(joint, CUBE, sensitivity=sensitivity, max_runs=15)
    assert result.selected == ["a"]
    assert "Screening fixed b, c, d, yet" in result.doubts[0]
    assert (result.status, result.ranges["identified"].any()) == ("budget", False)


def test_a_search_that_finds_what_the_screening_never_saw_is_in_doubt():
    def pitted(x):
        return model(x)["y"] - 20 * np.exp(-((x["a"] - 0.2) ** 2 + (x["b"] - 0.9) ** 2) / 1e-5)

    result = sobol_core.minimize(pitted, CUBE, sensitivity={"max_runs": 60}, max_runs=12)
    assert "did not see the region that matters" in result.doubts[0]


def test_an_output_that_the_objective_does_not_use_spoils_no_screening_run():
    made = plan(CUBE)
    screening = made.screening(build_method(parse_settings({"method": "pce"}), made.space, 0))
    block = screening.propose(History())
    outputs = np.column_stack([block.points[:, :2] @ [2, 1], np.full(len(block), np.nan)])
    history = History((block.evaluated(outputs),), Layout((("y", None), ("z", None))))
    estimate = screening.estimate(history)
    assert estimate.indices.estimate[0, :4] == pytest.approx([0.8, 0.2, 0, 0], abs=1e-3)
    assert "no indices of z" in estimate.warnings[-1]


def test_regularisation_with_a_discrete_input_is_refused_before_the_screening():
    inputs = CUBE | {"n": {"dist": "integer", "low": 0, "high": 3}}
    keys = {"observations": {"values": {"y": 1}}, "regularisation": 1}
    with pytest.raises(InputError, match=r"regularisation.*'n'"):
        plan(inputs, **keys)
    assert plan(inputs, exclude="n", **keys).optimiser().identity["selected"] == list(CUBE)
