"""Series with axes in a campaign."""

import json

import numpy as np
import pandas as pd
import pytest

from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_core.series.axis import Axis, Series
from sobol_tasks.ledger.axes import RunShape, series_by_step
from sobol_tasks.models.messages import outcome_of
from tests.projects import Project

ADAPTIVE = """
import numpy as np, pandas as pd
hours = 6 * np.linspace(0, 1, 150 + int(1e6 * x["a"]) % 400) ** 1.5
dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
return {"flow": pd.Series((2 + x["b"]) * hours * np.exp(-(0.5 + x["a"]) * hours), index=dates)}
"""
LINES = """
import numpy as np, pandas as pd
t = 2 * np.linspace(0, 1, 25 + int(20 * x["b"])) ** (1 + x["a"])
return {"y": pd.Series(x["a"] + x["b"] * t, index=t)}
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


def test_runs_with_their_own_axes_go_out_by_export_and_come_back(project, tmp_path):
    sweep = "[sweep]\nruns = 32\naxis.y = { at = [0.5, 2] }"
    project.python_study(sweep, LINES)
    expected = project.run()["sweep"]
    project.ok("export", "study.toml", "runs.csv")
    table = pd.read_csv(project.folder / "runs.csv")

    found = json.loads(project.ok("analyze", "runs.csv", "--outputs", "y", "--json"))
    assert found["runs"]["failed"] == 0
    assert found["sensitivity"]["axes"]["y"]["values"][100] == pytest.approx(1)
    rows = found["sensitivity"]["indices"]
    shares = [row["estimate"] for row in rows if row["output"] == "y[100]"]
    assert shares == pytest.approx([0.2, 0.8] * 2, abs=0.05)  # a + b, with variances 1/12 and 1/3

    by_hand = Project(tmp_path / "by hand")
    by_hand.write("study.toml", f"[inputs]\na = [0, 1]\nb = [-1, 1]\n{sweep}")
    by_hand.ok("ask", "study.toml", "todo.csv")
    table = table.filter(regex=r"^(a|b|y.*)$")
    for part in (table[:5].dropna(axis=1, how="all"), table, table):
        part.to_csv(by_hand.folder / "done.csv", index=False)
        by_hand.ok("tell", "study.toml", "done.csv")
    told = json.loads(by_hand.ok("status", "study.toml", "--json"))["sweep"]
    assert [r["mean"] for r in told["statistics"]] == pytest.approx(
        [r["mean"] for r in expected["statistics"]]
    )
    table.assign(**{"y[3]": 7}).to_csv(by_hand.folder / "done.csv", index=False)
    assert "another series 'y'" in by_hand.refusal("tell", "study.toml", "done.csv")


def test_a_commands_series_stands_beside_a_parsers_outputs(project):
    project.write("parse.py", "def read(folder):\n    return {'z': 2.0}")
    project.write(
        "study.toml",
        r"""
        [model]
        command = ["echo", "t=0 h=1 t={a} h=3"]
        parser = "parse.py:read"
        outputs.h = { match = "all", regex = 't=(?P<axis>\S+) h=(?P<value>\S+)' }
        summaries.area = "integral(h)"
        [inputs]
        a = [1, 2]
        [sweep]
        points = 2
        outputs = ["z", "area"]
        """,
    )
    first, again = project.run(), project.run()
    assert [row["mean"] for row in first["sweep"]["statistics"]] == pytest.approx([2, 3])
    assert again["runs"]["new"] == 0
    project.ok("export", "study.toml", "runs.csv")
    table = pd.read_csv(project.folder / "runs.csv")
    assert table["area"].tolist() == pytest.approx(2 * table["a"])
