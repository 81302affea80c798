import json
from pathlib import Path

from sobol_core.results.calibration import CalibrationSummary, CategoricalRange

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
