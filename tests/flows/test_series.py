"""Series with axes in a campaign."""

import numpy as np
import pytest

from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_core.series.axis import Axis, Series
from sobol_tasks.ledger.axes import RunShape, series_by_step
from sobol_tasks.models.messages import outcome_of

ADAPTIVE = """
import numpy as np, pandas as pd
hours = 6 * np.linspace(0, 1, 150 + int(1e6 * x["a"]) % 400) ** 1.5
dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
return {"flow": pd.Series((2 + x["b"]) * hours * np.exp(-(0.5 + x["a"]) * hours), index=dates)}
"""
STUDY = """
[sensitivity]
max_runs = 40
axis.flow = { start = 2024-03-01 00:30:00, points = 12 }

[calibration]
max_runs = 16
observations = { file = "gauge.csv", axis = ["Date", "Time"], date_format = "%d/%m/%Y %H:%M" }
"""


def write_gauge(project, *minutes):
    rows = [
        f"01/03/2024;{m // 60:02}:{m % 60:02};{2.4 * m / 60 * np.exp(-0.8 * m / 60):.6f}"
        for m in minutes
    ]
    project.write("gauge.csv", "\n".join(["Date;Time;flow", *rows]).replace(".", ","))


def test_an_adaptive_solver_is_screened_and_fitted_and_new_times_repeat_no_run(project):
    project.python_study(STUDY, ADAPTIVE, 'summaries.top = "peak(flow)"')
    write_gauge(project, 17, 55, 131, 290, 361)
    assert "does not cover 2024-03-01 00:17 to 2024-03-01 06:01" in project.refusal(
        "check", "study.toml"
    )
    write_gauge(project, 17, 55, 131, 290)
    assert "steps, from 2024-03-01 to 2024-03-01 06:00)" in project.ok("check", "study.toml")
    (project.folder / "calls.log").unlink()

    results = project.run()
    assert results["runs"]["failed"] == 0
    assert results["sensitivity"]["axes"]["flow"]["values"][1] == "2024-03-01T01:00:00"
    assert "top" in {row["output"] for row in results["sensitivity"]["indices"]}
    best = results["calibration"]["best"]
    assert best["inputs"] == pytest.approx({"a": 0.3, "b": 0.4}, abs=0.005)
    assert best["outputs"]["top"] == pytest.approx(3 / np.e, abs=0.005)

    write_gauge(project, 29, 77, 200, 333)
    again = project.run()
    assert again["calibration"]["reused"] == results["runs"]["total"]
    assert again["calibration"]["best"]["inputs"] == pytest.approx(best["inputs"], abs=0.005)
    assert len(set(project.calls())) == len(project.calls())


def test_a_stored_series_comes_back_with_its_axis():
    series = Series(Axis.of(np.array([1.0, 2, 4]), "numbers", "a:b"), np.array([5.0, 6, 7]))
    outcome = outcome_of({"m": 1.5, "y@home": series})
    shape = RunShape(Layout(outcome.lengths))
    assert shape.layout.lengths == (("m", None), ("y@home", ON_AXIS))
    found = shape.split(outcome.values, (), {}).series["y@home"]
    assert (found.axis, found.values.tolist()) == (series.axis, [5, 6, 7])
    assert not shape.split(outcome.values, (6,), {}).series


def test_runs_stored_without_their_axis_keep_counting_beside_new_ones():
    bare = Layout((("y", 3),))
    same, longer = (Layout((("y", n), ("y@numbers:", n))) for n in (3, 4))
    assert series_by_step(bare, [longer]) == series_by_step(None, [bare, same]) == {"y"}
    assert not series_by_step(None, [bare, longer])
    assert RunShape(same, {"y"}).layout == bare
