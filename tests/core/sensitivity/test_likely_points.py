"""Foreseeing runs where a tolerance or failures may change what the method goes on to ask for."""

import numpy as np
import pytest

from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import Block, History
from sobol_core.sensitivity.registry import build_method, parse_settings
from tests.core.sensitivity.contract import SPACE, model


def failing(x):
    return np.where(x["a"] > 0.9, np.nan, model(x))


def points_of(rows):
    return {row.tobytes() for row in rows}


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "saltelli", "tolerance": 0.02, "max_runs": 1500},
        {"method": "saltelli", "tolerance": 0.2, "max_runs": 1500},
        {"method": "replicated", "tolerance": 0.1, "max_runs": 700},
        {"method": "morris", "max_runs": 300},
        {"method": "pce", "tolerance": 0.001, "max_runs": 44},
        {"method": "gp", "tolerance": 0.001, "max_runs": 36},
    ],
    ids=lambda settings: settings["method"],
)
def test_foresight_changes_nothing_and_fits_the_budget(settings):
    plain, foreseeing = (build_method(parse_settings(settings), SPACE, 3) for _ in range(2))
    expected, stop = MemoryDriver([failing], SPACE).run(plain)

    driver, history, foreseen = MemoryDriver([failing], SPACE), History(), set()
    while isinstance(proposal := foreseeing.propose(history), Block):
        foreseen |= points_of(foreseeing.likely_points(history, proposal, 10_000))
        history = driver.evaluate(history, proposal)

    assert proposal == stop
    np.testing.assert_array_equal(history.points, expected.points)
    records = plain.estimate(expected).indices.records()
    assert foreseeing.estimate(history).indices.records() == records
    assert foreseen
    assert len(foreseen | points_of(history.points)) <= settings["max_runs"]
