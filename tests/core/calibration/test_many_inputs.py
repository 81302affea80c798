"""Fits of more inputs than a kriging takes: their linearised ranges, and their doubts."""

import numpy as np
import pytest
from scipy import optimize, stats

import sobol_core
from benchmarks.range_ends import SCENARIOS, profile
from tests.core.calibration.loop import calibrate, plan, reloaded

SIZE, ERROR = 24, 0.02
INPUTS = {f"x{i}": (0, 1) for i in range(SIZE)}
TIMES = np.linspace(0, 1, 2 * SIZE)
BUMPS = np.exp(-(((TIMES[:, None] - np.linspace(0, 1, SIZE)) * SIZE / 0.8) ** 2))
TRUTH = np.random.default_rng(0).uniform(0.3, 0.7, SIZE)


def noise(seed=1):
    return ERROR * np.random.default_rng(seed).standard_normal(len(TIMES))


def linear(points):
    return points @ BUMPS.T


def bent(points):
    return linear(np.exp(points)) ** 1.5


def model_of(function):
    return lambda x: function(np.column_stack(list(x.values())))


def observing(values, error=ERROR, **keys):
    errors = {"errors": {"y": error}} if error else {}
    return {"observations": {"values": {"y": values}, **errors}, "max_runs": 300, **keys}


def fit(function, values, error=ERROR, **keys):
    return sobol_core.minimize(model_of(function), INPUTS, **observing(values, error, **keys))


@pytest.mark.parametrize("regularisation", [0, 100])
def test_the_ranges_of_a_linear_model_are_those_of_its_ellipsoid(regularisation):
    values = linear(TRUTH) + noise()
    found = fit(linear, values, range_runs=0, regularisation=regularisation)
    centre, least = np.linalg.lstsq(BUMPS / ERROR, values / ERROR)[:2]
    rise = found.objective + stats.chi2.ppf(0.95, SIZE) - least
    reach = ERROR * np.sqrt(rise * np.linalg.inv(BUMPS.T @ BUMPS).diagonal())
    assert (found.status, found.doubts) == ("converged", [])
    assert list(found.ranges.low) == pytest.approx(np.maximum(centre - reach, 0), abs=2e-3)
    assert list(found.ranges.high) == pytest.approx(np.minimum(centre + reach, 1), abs=2e-3)
    assert not found.ranges[["low_tested", "high_tested"]].any(axis=None)


def test_a_range_against_a_bound_is_no_narrower_than_refits_make_it():
    values = linear(np.append(-0.05, TRUTH[1:])) + noise()
    found = fit(linear, values, range_runs=0)
    level = found.summary["near_optimal"]["objective"]

    def least(column, value):
        others, rest = np.delete(BUMPS, column, axis=1), values - value * BUMPS[:, column]
        return 2 * optimize.lsq_linear(others, rest, bounds=(0, 1)).cost / ERROR**2

    for column, high in enumerate(found.ranges.high[:3]):
        assert least(column, 1.01 * high) > level > least(column, 0.6 * high)


def test_tested_ends_of_a_nonlinear_model_are_where_refits_meet_the_cut_off():
    scenario = SCENARIOS["spectrum-24"]
    found = scenario.calibrate(0)
    near, starts = found.summary["near_optimal"], np.tile(scenario.truth(0), (2, 1))
    assert found.status == "converged"
    for column, row in enumerate(near["ranges"][:3]):
        step = 0.05 * (row["high"] - row["low"])
        values = [row["low"] - step, row["low"] + step, row["high"] - step, row["high"] + step]
        inside = [profile(scenario, 0, starts, column, v) <= near["objective"] for v in values]
        assert inside == [False, True, True, False]
        assert row["low_tested"]


def test_an_input_that_acts_only_above_a_threshold_ranges_up_to_it():
    def spilling(points):
        first = 4 * np.maximum(points[..., :1] - 0.8, 0)
        return linear(np.concatenate([first, points[..., 1:]], axis=-1))

    found = fit(spilling, spilling(TRUTH) + noise())
    assert (found.ranges.low.iloc[0], found.ranges.identified.iloc[0]) == (0, False)
    assert found.ranges.high.iloc[0] > 0.76


def test_the_tests_of_the_ends_resume():
    keys = observing(bent(TRUTH) + noise())
    _, history, _ = calibrate(model_of(bent), INPUTS, **keys)
    assert "ends" in history.blocks[-2].state
    again = plan(INPUTS, **keys).optimiser().propose(reloaded(history, history.step - 1))
    assert np.array_equal(again.points, history.blocks[-1].points)


@pytest.mark.parametrize("error", [ERROR, 0])
def test_a_curved_trade_off_is_seen_and_spoils_no_other_range(error):
    def product(points):
        both = (points[..., :1] + 0.2) * (points[..., 1:2] + 0.2)
        return bent(np.concatenate([both, np.full_like(both, 0.5), points[..., 2:]], axis=-1))

    found = fit(product, product(TRUTH) + noise() * bool(error), error)
    assert (found.status, found.doubts) == ("converged", [])
    assert list(found.ranges.identified) == [False, False] + [True] * (SIZE - 2)


def test_runs_that_contradict_the_linearisation_are_a_doubt():
    def walled(points):
        return linear(points) + 50 * np.maximum(np.abs(points - TRUTH)[:, 5:6] - 0.11, 0) ** 2

    start = dict(zip(INPUTS, TRUTH, strict=True))
    found = fit(
        walled, linear(TRUTH) + 4 * noise(), 4 * ERROR, start=start, margin=12, range_runs=48
    )
    assert any("take the model as linear" in doubt for doubt in found.doubts)


def test_a_pattern_is_a_doubt_where_no_other_basin_is_sought():
    def with_wave(points):
        wave = np.sin(np.multiply.outer(5 + 90 * points[..., -1], np.linspace(0, 1, 100)))
        return np.concatenate([linear(points), wave], axis=-1)

    values = with_wave(TRUTH) + ERROR * np.random.default_rng(2).standard_normal(len(TIMES) + 100)
    keys = {"range_runs": 0, "tolerance": 1e-2}
    right, wrong = (fit(with_wave, values, None, start={"x23": s}, **keys) for s in (TRUTH[-1], 0))
    assert (right.status, right.doubts) == ("converged", [])
    assert wrong.objective > 100 * right.objective
    assert wrong.summary["stopped_by"] == "doubt"
    assert "residuals have a pattern" in wrong.doubts[0]


def test_the_correlation_that_a_fit_leaves_is_no_pattern():
    for seed in range(10):
        assert not fit(linear, linear(TRUTH) + noise(seed), None, range_runs=0).doubts


def test_an_exact_fit_after_screening_is_in_no_doubt():
    def few(points):
        return bent(np.where(np.arange(SIZE) < 5, points, 0.5))

    found = fit(few, few(TRUTH), None, sensitivity={}, max_runs=150)
    assert (found.status, found.doubts) == ("converged", [])
    assert found.ranges.identified[:5].all()
