import numpy as np
import pytest

import sobol_core
from sobol_core.errors import InputError
from sobol_core.indices import Estimate, Indices, Term
from sobol_core.loop import Block, History
from sobol_core.outputs import Layout
from tests.core.calibration.loop import plan

CUBE = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "d": {"low": 0, "high": 1, "nominal": 0.2}}
SALTELLI = {"method": "saltelli", "max_runs": 20_000}


def screened(intervals, **settings):
    """The summary before any run, given intervals as {"total a": (low, high)}."""
    terms = tuple(Term(key.split()[0], tuple(key.split()[1:])) for key in intervals)
    low, high = np.array([list(intervals.values())], dtype=float).transpose(2, 0, 1)
    indices = Indices(("y",), terms, np.nan_to_num((low + high) / 2), low, high)
    block = Block(np.full((2, 4), 0.1)).evaluated(np.array([[1.0], [2.0]]))
    history = History((block,), Layout((("y", None),)))
    return plan(CUBE, **settings).optimiser((Estimate(indices), history)).summary(History(), None)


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
