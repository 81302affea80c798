"""Constraints from a study file, as the results, the terminal and the report tell of them."""

import html
import json

import pytest

STUDY = """
[calibration]
minimize = "y"
constraints = ["area >= 0.1", "a <= 0.4"]
max_runs = 13
"""


def test_active_constraints_are_named_and_a_changed_one_reuses_the_runs(project):
    project.python_study(STUDY, 'return {"y": x["a"] + 2 * x["b"], "area": x["a"] * x["b"]}')
    first = project.run()["calibration"]
    assert first["best"]["feasible"]
    assert [row["constraint"] for row in first["best"]["constraints"]] == [
        "area >= 0.1",
        "a <= 0.4",
    ]

    project.edit("area >= 0.1", "area >= 0.2")
    project.edit("max_runs = 13", "max_runs = 5")
    terminal = " ".join(project.ok("run", "study.toml", "--workers", 1).split())
    campaign = project.folder / "study.campaign"
    second = json.loads((campaign / "results.json").read_text())["calibration"]
    assert (second["reused"], len(project.calls())) == (13, 18)
    assert second["best"]["objective"] == pytest.approx(1.4, rel=1e-3)
    assert all(row["active"] for row in second["best"]["constraints"])
    for text in (terminal, html.unescape((campaign / "report.html").read_text("utf-8"))):
        assert "area >= 0.2 and a <= 0.4 are active" in text


EVERY_STAGE = """
[sensitivity]
method = "pce"
max_runs = 32

[calibration]
constraints = ["a + b <= 0.8", "y <= 5"]
observations = { values = { y = 1.0 }, errors = { y = 0.1 } }
max_runs = 2

[posterior]
max_runs = 4
"""
LIMITED = 'assert x["a"] + x["b"] <= 0.8; return {"y": x["a"] + 2 * x["b"]}'


def test_no_stage_and_no_check_runs_what_a_constraint_on_inputs_forbids(project):
    project.python_study(EVERY_STAGE, LIMITED)
    checked = " ".join(project.ok("check", "study.toml").split())
    assert "The prior is cut to the points that satisfy 'a + b <= 0.8'" in checked
    assert "takes no account of 'y <= 5'" in checked
    results = project.run()
    stages = [results[name] for name in ("sensitivity", "calibration", "posterior")]
    assert [stage["runs"] for stage in stages] == [32, 2, 4]
    assert not any("failed" in warning for stage in stages for warning in stage["warnings"])
