import json
from pathlib import Path

from sobol_core.calibration.search.state import Search, SearchState
from sobol_core.loop.history import Block
from sobol_core.results.calibration import CalibrationSummary, CategoricalRange
from tests.core.calibration.loop import bowl, calibrate

FORMAT_1 = Path(__file__).parents[2] / "flows/campaigns/format-1/stored/results.json"


def test_a_summary_of_format_1_loads_and_keeps_its_data():
    stored = json.loads(FORMAT_1.read_text())["calibration"]
    summary = CalibrationSummary.from_data(stored)
    _, whole, category = summary.near_optimal.ranges
    assert type(whole.best) is int
    assert isinstance(category, CategoricalRange)
    assert summary.to_data() == stored | {"stopped_by": None, "doubts": []}


def test_a_stage_that_has_not_begun_has_only_what_is_known():
    waiting = {"status": "running", "stopped_by": None, "doubts": [], "runs": 0, "warnings": []}
    waiting |= {"selected": [], "fixed": {}, "best": None}
    assert CalibrationSummary().to_data() == waiting
    assert CalibrationSummary.from_data(waiting) == CalibrationSummary()


def test_a_blocks_state_has_the_keys_that_campaigns_store():
    _, history, _ = calibrate(bowl, max_runs=10, initial_runs=8)
    first, *_, last = (block.state for block in history.blocks)
    assert first == {"round": 0, "spent": 0, "turn": 0, "memory": {}}
    assert last.keys() == first.keys() | {"gains", "beat"}
    assert last["memory"].keys() == {"global", "local", "forecast", "from"}
    assert last["memory"]["global"].keys() == {"hyper", "warp"}
    stored = Block(history.points[:1], last | {"gains": {"rival": 0.5}})
    state = SearchState.of(stored)
    assert state.gains == {Search.ALTERNATIVE: 0.5}
    assert Block(stored.points, state.to_data()).state == stored.state
