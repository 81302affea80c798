"""Group tests, and the release of the inputs that screening has fixed."""

import json
import math

import numpy as np
import pytest

import sobol_core
from sobol_core.calibration.screening.group_tests import GroupTests
from sobol_core.errors import InputError
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.calibration.loop import plan

FEW = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
PCE = {"method": "pce"}


def many(count=24):
    return {f"x{i}": (0, 1) for i in range(count)}


def bowl(x):
    return (x["x3"] - 0.2) ** 2 + (x["x17"] - 0.7) ** 2 + 1e-6 * sum(x.values())


def screen(model, inputs, sensitivity, **settings):
    made = plan(inputs, **settings)
    screening = made.screening(build_method(parse_settings(sensitivity), made.space, 0))
    history, _ = MemoryDriver([model], made.space).run(screening)
    return made, screening.screened(history)


@pytest.mark.parametrize("seed", range(5))
def test_halving_finds_k_inputs_among_d_in_about_k_log_d_runs(seed):
    rng, size = np.random.default_rng(seed), 256
    planted, slopes = rng.choice(size, 5, replace=False), rng.normal(0, 1e-4, size)
    slopes[planted] = rng.choice([-1, 1], 5) * 2.0 ** np.arange(5)
    groups = [[(column,) for column in part] for part in np.split(np.arange(size), 4)]
    tests = GroupTests(
        base=[0] * size, loss=0, targets=[[1] * size], fall=0.1, rise=0.1, groups=groups
    )
    runs = 0
    while tests:
        runs, suspects = runs + len(tests.points), tests.suspects(tests.points @ slopes)
        tests = tests.narrowed(suspects, 100)
    assert [suspect.columns for suspect in suspects] == planted[::-1, None].tolist()
    assert runs <= 4 + 5 * math.log2(size / 4)


def test_among_many_inputs_group_tests_choose_and_a_release_checks():
    result = sobol_core.minimize(bowl, many(), sensitivity={}, max_runs=60, batch=4)
    report = result.summary["screening"]
    assert (result.sensitivity["runs"], result.selected) == (16, ["x3", "x17"])
    assert [row["name"] for row in report["inputs"] if row["decision"] != "dropped"] == [
        "x3",
        "x17",
    ]
    assert result.objective == pytest.approx(1.19e-5, abs=1e-4)
    # No release can gain more than all the fixed inputs add.
    assert 0 < report["cost_of_fixing"] < 1.1e-5
    assert (report["rule"], report["released_runs"], result.doubts) == ("group tests", 6, [])


def test_an_input_that_matters_only_near_the_optimum_is_taken_up_and_any_step_resumes():
    def hidden(x):
        nearness = np.exp(-bowl(x) / 1e-3)
        return bowl(x) - 0.2 * nearness * x["x9"] ** 2

    def optimiser():
        made, screened = screen(hidden, many(), {}, max_runs=60, batch=4)
        return made.optimiser(screened), made.space

    first, space = optimiser()
    history, stop = MemoryDriver([hidden], space).run(first)
    summary = first.result(history, stop)
    assert list(summary.selected) == ["x3", "x9", "x17"]
    assert summary.best.objective < -0.15
    assert any("Screening fixed x9, but" in warning for warning in summary.warnings)
    assert history.runs <= 60
    again = optimiser()[0]
    for step in range(0, history.step, 3):
        stored = [
            Block(b.points, json.loads(json.dumps(b.state))).evaluated(b.outputs)
            for b in history.blocks[:step]
        ]
        proposal = again.propose(History(tuple(stored), history.layout))
        np.testing.assert_array_equal(proposal.points, history.blocks[step].points)


@pytest.mark.parametrize(
    ("sensitivity", "settings"),
    [
        ({"tolerance": 0.02}, {}),
        ({}, {"stop_screening": True}),
        ({}, {"noisy": True}),
        ({}, {"max_runs": 20}),
        (PCE, {}),
    ],
)
def test_a_study_that_says_how_to_screen_is_not_cut_short(sensitivity, settings):
    made = plan(many(), **settings)
    screening = made.screening(build_method(parse_settings(sensitivity), made.space, 0))
    assert len(screening.propose(History())) > 16


def test_more_inputs_than_a_search_can_take_are_screened():
    made, screened = screen(bowl, many(104), {})
    optimiser, history = made.optimiser(screened), History()
    driver = MemoryDriver([bowl], made.space)
    while "release" in (block := optimiser.propose(history)).state:
        history = driver.evaluate(history, block)
    assert list(optimiser.result(history, None).selected) == ["x3", "x17"]


def test_where_the_fixed_values_fail_every_input_is_calibrated():
    def holed(x):
        return np.where(x["x0"] == 0.5, np.nan, bowl(x))

    made, screened = screen(holed, many(), {})
    optimiser, history = made.optimiser(screened), History()
    driver = MemoryDriver([holed], made.space)
    while not history.blocks or history.succeeded.all():
        history = driver.evaluate(history, optimiser.propose(history))
    assert optimiser.result(history, None).fixed == {}


def tilted(x):
    """c has 1% of the variance, and fixing it at 0.5 costs 0.035."""
    return (x["a"] - 0.2) ** 2 + (x["b"] - 0.8) ** 2 + 0.07 * x["c"]


def test_a_minor_input_is_taken_up_if_fixing_it_costs_more_than_the_margin():
    keys = {"sensitivity": PCE, "max_runs": 40, "batch": 4}
    taken = sobol_core.minimize(tilted, FEW, **keys)
    assert (taken.selected, taken.doubts) == (["a", "b", "c"], [])
    assert taken.objective < 1e-3
    left = sobol_core.minimize(tilted, FEW, margin=0.05, **keys | {"max_runs": 20})
    assert left.fixed == {"c": 0.5}
    assert left.summary["screening"]["cost_of_fixing"] == pytest.approx(0.07 / 3)


def test_a_large_cost_that_cannot_be_acted_on_is_a_doubt():
    late = sobol_core.minimize(tilted, FEW, sensitivity=PCE, max_runs=20, batch=6, tolerance=0)
    assert "took up c with too few runs left" in late.doubts[0]
    keys = {"sensitivity": PCE, "max_runs": 20, "batch": 6, "alternation": lambda *_: {"k": 1.0}}
    assert "fixed c, where" in sobol_core.minimize(tilted, FEW | {"k": 1.0}, **keys).doubts[0]


def test_the_thesis_protocol_releases_nothing():
    keys = {"sensitivity": PCE, "max_runs": 20, "batch": 10, "stop_screening": True}
    result = sobol_core.minimize(tilted, FEW, **keys)
    assert (result.fixed, "released_runs" in result.summary["screening"]) == ({"c": 0.5}, False)


def test_what_a_constraint_depends_on_is_not_fixed():
    def model(x):
        return {"y": x["a"], "z": x["b"]}

    inputs, keys = FEW | {"d": (0, 1)}, {"constraints": ["z >= 0.2", "c <= 0.9"], "max_runs": 1}
    result = sobol_core.minimize(model, inputs, sensitivity=PCE, **keys)
    assert result.selected == ["a", "b", "c"]
    with pytest.raises(InputError, match="screen_on"):
        sobol_core.minimize(model, inputs, sensitivity=PCE, screen_on="objective", **keys)


def test_the_pattern_that_a_fixed_input_leaves_does_not_excuse_it():
    times = np.linspace(0, 5, 30)

    def model(x):
        ripple = 0.15 * np.outer(x["c"], np.sin(2 * times))
        return 4 * x["a"][:, None] + np.outer(x["b"], times) + ripple

    truth = {"a": np.array([0.8]), "b": np.array([0.2]), "c": np.array([0.95])}
    values = model(truth)[0] + np.random.default_rng(0).normal(0, 0.01, len(times))
    observations = {"values": {"y": values}, "errors": {"y": 0.01}}
    result = sobol_core.minimize(
        model, FEW, sensitivity=PCE, observations=observations, max_runs=50, range_runs=0
    )
    assert any("Screening fixed c" in warning for warning in result.warnings)
    assert result.inputs["c"] == pytest.approx(0.95, abs=0.06)
