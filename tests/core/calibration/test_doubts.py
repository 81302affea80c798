import re

import numpy as np
import pytest

import sobol_core
from benchmarks.calibration_doubts import HARD
from sobol_core.calibration.answer.failing_edge import failure_drivers
from sobol_core.calibration.answer.sublevel_set import SublevelSet
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.presentation.pages.answer import answer
from tests.core.calibration.loop import SQUARE, bowl, plan


def assert_in_doubt(result, words):
    assert any(words in doubt for doubt in result.doubts)
    assert result.status == "budget"
    assert result.warnings[: len(result.doubts)] == result.doubts
    assert not result.ranges["identified"].any()
    (table,) = result.view.cases[0].last.tables()
    said = " ".join([*answer(result.view), str(table.rows)])
    assert "No value can be relied on" in said
    for claim in ("pinned down", "has converged", "Add observations"):
        assert claim not in said + " ".join(result.warnings)


def test_a_clean_search_says_what_stopped_it_and_has_no_doubt():
    for keys, by in (
        ({}, "tolerance"),
        ({"target": 1.001}, "target"),
        ({"max_runs": 14}, "budget"),
    ):
        result = sobol_core.minimize(bowl, SQUARE, **keys)
        assert (result.stopped_by, result.doubts) == (by, [])
        assert result.ranges["identified"].all()


def search_against_an_edge(seed):
    def model(x):
        return np.where(x["a"] + x["b"] > 0.8, np.nan, bowl(x) + (x["c"] - 0.5) ** 2)

    inputs = SQUARE | {"c": (0, 1)}
    return sobol_core.minimize(model, inputs, max_runs=50, tolerance=1e-2, seed=seed)


def test_a_search_against_a_failing_region_is_in_doubt():
    result = search_against_an_edge(seed=0)
    assert_in_doubt(result, "at the edge of a region where runs fail")
    assert re.findall(r"(\w) \(from", result.doubts[0]) == ["a", "b"]
    assert result.stopped_by == "doubt"


@pytest.mark.parametrize("seed", range(5))
def test_the_ranges_against_a_failing_region_hold_the_optimum(seed):
    ranges, optimum = search_against_an_edge(seed).ranges, [0.1, 0.7, 0.5]
    assert ((ranges["low"] < optimum) & (optimum < ranges["high"])).all()


def test_a_failing_region_away_from_the_optimum_is_no_doubt():
    result = sobol_core.minimize(lambda x: np.where(x["a"] > 0.7, np.nan, bowl(x)), SQUARE)
    assert (result.status, result.doubts) == ("converged", [])


def test_the_drivers_of_failure_are_found_also_for_a_slot_and_none_for_chance():
    rng = np.random.default_rng(0)
    points = rng.random((60, 4))
    assert failure_drivers(points, np.abs(points[:, 2] - 0.5) > 0.15) == [2]
    assert failure_drivers(points, points[:, 0] < points[:, 3]) == [0, 3]
    assert sum(bool(failure_drivers(points, rng.random(60) > 0.2)) for _ in range(20)) <= 4


def test_undeclared_noise_is_a_doubt_and_the_ranges_hold_the_optimum():
    rng = np.random.default_rng(0)
    result = sobol_core.minimize(lambda x: rng.normal(bowl(x), 0.003), SQUARE, max_runs=36, batch=2)
    assert_in_doubt(result, "Set noisy = true")
    assert (result.ranges["low"] < [0.27, 0.78]).all()
    assert (result.ranges["high"] > [0.33, 0.82]).all()


def test_ranges_on_a_poor_kriging_are_in_doubt_and_not_blamed_on_the_data():
    study = HARD["Reservoirs, 12 parameters"]._replace(settings={"max_runs": 96, "batch": 16})
    result = study.calibrate(0)
    assert_in_doubt(result, "too poor to place their ends")
    truth = study.truth(0)
    assert ((result.ranges["low"] <= truth) & (truth <= result.ranges["high"])).all()


def test_an_unfinished_fit_does_not_blame_the_data():
    study = HARD["Reservoirs, 12 parameters"]._replace(settings={"max_runs": 32, "batch": 8})
    assert_in_doubt(study.calibrate(0), "times their stated errors")


def test_a_range_of_no_width_reaches_to_the_neighbouring_runs(monkeypatch):
    monkeypatch.setattr(SublevelSet, "members", lambda self, seeds, rng: (seeds, seeds))
    points = np.linspace(0, 1, 11)[:, None]
    runs = Block(points).evaluated(1e3 * points)
    earlier = History((runs,), Layout((("y", None),)))
    optimiser = plan({"a": (0, 1)}).optimiser(None, earlier)
    summary = optimiser.result(History(), Stop("tolerance")).to_data()
    (row,) = summary["near_optimal"]["ranges"]
    assert (row["low"], row["high"], row["identified"]) == (0, pytest.approx(0.1), False)
    assert summary["stopped_by"] == "doubt"


def test_a_code_among_the_observations_is_a_doubt_until_it_is_declared():
    times = np.linspace(0, 1, 30)
    values = np.where(np.arange(30) % 10 == 3, -9999, 0.6 * times + 0.3)

    def line(x):
        return np.outer(x["a"], times) + x["b"][:, None]

    observations = {"values": {"y": values}}
    assert "-9999" in plan(observations=observations).doubts[0]
    assert_in_doubt(sobol_core.minimize(line, SQUARE, observations=observations), "-9999")
    declared = sobol_core.minimize(line, SQUARE, observations=observations | {"missing": [-9999]})
    assert (declared.status, declared.doubts) == ("converged", [])
    assert declared.inputs == pytest.approx({"a": 0.6, "b": 0.3}, abs=1e-3)


def test_a_run_is_judged_by_the_outputs_that_the_objective_uses():
    points = np.array([[0.3, 0.8], [0.1, 0.1], [0.9, 0.2]])
    block = Block(points).evaluated(np.array([[1, np.nan], [2, np.nan], [np.nan, 5]]))
    earlier = History((block,), Layout((("y", None), ("z", None))))
    best = plan().optimiser(None, earlier).result(History(), None).to_data()["best"]
    assert (best["objective"], best["outputs"]) == (1, {"y": 1, "z": None})
