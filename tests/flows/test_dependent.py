"""`separate = true` in a campaign, and dependent columns on the command line."""

import pandas as pd

from sobol_flows import open_campaign
from tests.projects import answers

STUDY = """
[[groups]]
inputs = ["a", "b"]
correlation = 0.7
[sensitivity]
method = "pce"
tolerance = 0
max_runs = 64
"""
SEPARATE = "correlation = 0.7", "correlation = 0.7\nseparate = true"


def test_turning_separate_on_reuses_every_run(project):
    project.python_study(STUDY)
    whole = project.run()
    project.edit(*SEPARATE)
    printed = " ".join(project.ok("run", "study.toml").split())
    assert "64 in all, 0 new" in printed
    report = (project.campaign / "report.html").read_text()
    for words in ("Full first order", "Independent total", "the independent one"):
        assert words in printed
        assert words in report
    predicted = open_campaign(project.campaign).surrogate().predict({"a": 0.5, "b": 0.5})
    assert abs(predicted["y"][0] - 1.75) < 1e-6

    project.ok("export", "study.toml", "indices.csv", "--what", "indices")
    rows = pd.read_csv(project.folder / "indices.csv").set_index(["kind", "inputs"])
    assert abs(rows.loc["shapley", "estimate"].sum() - 1) < 1e-6
    assert "the full one" in rows.loc[("first", "b"), "note"]
    own = project.write("own.csv", "kind,inputs\n1,2\n")
    project.refusal("export", "study.toml", own, "--what", "indices")

    project.ok("export", "study.toml", "runs.csv")
    printed = project.ok("analyze", "runs.csv", "--outputs", "y", "--dependent", "a,b")
    assert "Gaussian copula" in " ".join(printed.split())

    project.edit(*reversed(SEPARATE))
    assert answers(project.run()) == answers(whole)
    assert len(project.calls()) == 64
