import json
import math
import subprocess
import sys
from pathlib import Path
from shutil import copytree

import numpy as np

from sobol_core.loop.history import Stop
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.results.sensitivity import ConvergencePoint, SensitivitySummary
from sobol_core.results.stage import StageResult
from sobol_core.sensitivity.registry import parse_settings

STORED = Path(__file__).parents[2] / "flows" / "campaigns" / "format-1" / "stored"


def test_a_doubt_is_no_success():
    assert StageResult.at(Stop("tolerance")).status == "converged"
    doubted = StageResult.at(Stop("tolerance"), ["It is noisy."])
    assert (doubted.status, doubted.stopped_by) == ("budget", "doubt")


def test_missing_indices_and_bounds_survive_strict_json():
    estimate = np.array([[0.7, np.nan], [0.2, 0.8]])
    terms = Term("first", ("a",)), Term("second", ("a", "b"))
    indices = Indices(("y", "z"), terms, estimate, estimate - np.inf, estimate + 0.1)
    data = SensitivitySummary.of(parse_settings({}), Estimate(indices), 8, None).to_data()
    again = SensitivitySummary.from_data(json.loads(json.dumps(data, allow_nan=False)))
    assert again.to_data() == data
    assert again.indices.terms == terms
    np.testing.assert_array_equal(again.indices.estimate, estimate)
    assert math.isnan(again.widest)


def test_a_step_without_indices_lacks_their_keys():
    point = ConvergencePoint.of(Estimate(Indices.empty()), 4)
    assert point.to_data() == {"runs": 4, "widest": None}


def test_what_format_1_stored_is_read_whole():
    stored = json.loads((STORED / "results.json").read_text())["sensitivity"]
    assert stored.items() <= SensitivitySummary.from_data(stored).to_data().items()


def test_status_loads_no_heavy_library(tmp_path):
    code = (
        "import sys; from sobol_flows.cli import main; assert not main(['status', sys.argv[1]]); "
        "heavy = {'prefect', 'dask', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules); "
        "assert not heavy, heavy"
    )
    subprocess.run([sys.executable, "-c", code, copytree(STORED, tmp_path / "stored")], check=True)
