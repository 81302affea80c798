"""Giving up when most runs fail, and keeping what is good of a run."""

import json

import numpy as np
import pandas as pd
import pytest

from sobol_flows import open_campaign
from tests.projects import INPUTS, Project

UNEVEN = 'return {"y": 3 * x["a"] + x["b"], "flow": [1.0] * (2 + int(40 * x["a"]))}'
VECTORIZED = '[model]\npython = "model.py:simulate"\nvectorized = true\n' + INPUTS


def test_a_sweep_of_uneven_series_stops_early_and_goes_on_without_them(project, tmp_path):
    other = Project(tmp_path / "other")
    headlines = set()
    for each, workers in ((other, 2), (project, 1)):
        each.python_study("pause = 0.025\n[sweep]\nruns = 96\n", UNEVEN)
        result = each.sobol("run", "study.toml", "--json", "--workers", workers)
        results = json.loads(result.out)
        assert (result.code, results["sweep"]["stopped_by"]) == (1, "failures")
        assert "output 'flow' has" in result.err
        assert results["failures"][0]["count"] == results["runs"]["failed"] > 20
        assert len(each.calls()) < 70
        headlines.add(results["error"].splitlines()[0])
    assert len(headlines) == 1

    made = len(project.calls())
    assert "give_up_after" in project.refusal(code=1)
    assert len(project.calls()) == made

    project.edit("runs = 96", 'runs = 96\noutputs = ["y"]')
    results = project.run()
    assert results["runs"] == {"total": 96, "new": 96 - made, "failed": 0}
    assert results["sweep"]["statistics"][0]["mean"] == pytest.approx(1.5, abs=0.02)


def test_told_runs_that_mostly_failed_end_in_exit_1_unless_that_is_allowed(project):
    project.write("study.toml", "[model]\n" + INPUTS + "[sweep]\nruns = 32\n")
    project.ok("ask", "study.toml", "runs.csv")
    table = pd.read_csv(project.folder / "runs.csv")
    good = table["a"] < 1 / 16
    table.assign(y=table["a"].where(good), error=np.where(good, "", "no licence")).to_csv(
        project.folder / "runs.csv", index=False
    )
    assert "30 x no licence" in project.refusal("tell", "study.toml", "runs.csv", code=1)
    project.edit("[model]", "[model]\ngive_up_after = 1000")
    assert "in 30 of the runs: no licence" in project.ok("tell", "study.toml", "runs.csv")


def test_a_model_that_runs_in_a_third_of_the_box_goes_on(project):
    project.python_study("[sweep]\nruns = 96\n", 'assert x["a"] < 1 / 3, "dry"\nreturn 1')
    results = project.run()
    assert results["runs"]["failed"] == pytest.approx(64, abs=1)
    assert results["warnings"][-1].endswith("AssertionError: dry")


def test_an_unreadable_output_fails_no_run_until_a_stage_uses_it(project):
    project.command_study(
        '[calibration]\nminimize = "y"\nmax_runs = 8\ninitial_runs = 8\n',
        "case $1 in 0.[0-4]*) echo w = 5;; esac",
        "outputs.w = { regex = 'w = (\\S+)' }\nretries = 1",
    )
    results = project.run()
    assert (results["runs"]["failed"], len(project.calls())) == (0, 8)
    table = open_campaign(project.campaign).table()
    assert results["calibration"]["best"]["objective"] == table["y"].min()
    assert list(table["w"] == 5) == list(table["w"].notna())

    project.edit(
        "max_runs = 8\ninitial_runs = 8", 'max_runs = 1\n[sweep]\nruns = 1\noutputs = ["w"]'
    )
    project.ok("ask", "study.toml", "asked.csv")
    (failure,) = open_campaign(project.campaign)["failures"]
    assert failure["count"] == table["w"].isna().sum() > 0
    assert "nothing matches the regex" in failure["error"]


def test_codes_declared_later_take_effect_on_the_stored_runs(project):
    body = 'return {"y": -9999 if x["a"] > 0.75 else x["a"], "z": x["a"]}'
    project.python_study("[sweep]\nruns = 32\n", body)
    first = project.run()
    project.edit("[model]", "[model]\nmissing = [-9999, 1e30]")
    results = project.run()
    assert results["runs"] == {"total": 32, "new": 0, "failed": 8}
    assert results["provenance"] == first["provenance"]
    y, z = results["sweep"]["statistics"]
    assert (y["count"], z["count"]) == (24, 32)
    assert (y["mean"], z["mean"]) == pytest.approx((0.375, 0.5), abs=0.01)
    assert "failure code -9999" in results["warnings"][-1]
    assert open_campaign(project.campaign).table()["y"].min() >= 0
    project.edit("missing = [-9999, 1e30]", "")
    assert project.run()["sweep"] == first["sweep"]


def test_a_scalar_is_warned_of_and_refused_once_it_varies_in_calls_of_one_point(project):
    source = "def simulate(x):\n    return {'y': x['a'].squeeze(), 'm': 1.0}\n"
    project.write("model.py", source)
    project.write("study.toml", VECTORIZED + "[sweep]\nruns = 2\n")
    assert "one number for output 'm'" in project.ok("check", "study.toml")
    (warning,) = project.run()["warnings"]
    assert "one number for output 'm'" in warning

    project.write("model.py", source.replace("1.0", "x['a'].mean()"))
    project.edit("[model]", '[model]\non_change = "restart"')
    for _ in range(2):
        assert "'m' is one number for all points" in project.refusal()
