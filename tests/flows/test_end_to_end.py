"""Each dependency on the path that users take. `make test-lowest` runs these on the oldest."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from sobol_flows import open_campaign
from sobol_tasks.files.tables import read_table
from tests.projects import Project

# y = 3a + b^2 has the variances 9/12 from a and 4/45 from b.
SHARE_OF_A = (9 / 12) / (9 / 12 + 4 / 45)


def first_order(indices):
    return {row["inputs"][0]: row["estimate"] for row in indices if row["kind"] == "first"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("finished"))
    project.command_study("[sensitivity]\nmax_runs = 128\n")
    project.finish(project.start("run", "study.toml", "--workers", 2, PYTHONWARNINGS="default"))
    project.assert_nothing_is_left()
    return project


def test_a_campaign_with_a_command(finished):
    campaign = open_campaign(finished.campaign)
    assert campaign.status == "converged"
    found = first_order(campaign.indices.to_dict("records"))
    assert found == pytest.approx({"a": SHARE_OF_A, "b": 1 - SHARE_OF_A}, abs=0.01)
    table = campaign.table()
    assert table["y"].tolist() == pytest.approx(list(3 * table["a"] + table["b"] ** 2))
    table.loc[0, "y"] = 0.0  # The table is the user's to change.


def test_our_code_uses_nothing_deprecated(finished):
    log = (finished.folder / "driver.log").read_text()
    assert not re.findall(r"/sobol_(?:core|tasks|flows)/.*(?:Deprecation|Future)Warning.*", log)


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx", "runs.parquet"])
def test_export(finished, name):
    for _ in range(2):
        finished.ok("export", "study.toml", name)
    written, stored = read_table(finished.folder / name), open_campaign(finished.campaign).table()
    np.testing.assert_allclose(written[["a", "b", "y"]], stored[["a", "b", "y"]], rtol=1e-14)


def test_report(finished):
    (finished.campaign / "report.html").unlink()
    finished.ok("report", "study.toml")
    assert "<svg" in (finished.campaign / "report.html").read_text()


@pytest.mark.parametrize("method", ["pce", "gp"])
def test_analyze_a_table_in_a_legacy_code_page(project, method):
    a, b = np.random.default_rng(0).uniform([0, -1], 1, (60, 2)).T
    table = pd.DataFrame({"глубина": a, "b": b, "y": 3 * a + b**2})
    table.to_csv(project.folder / "runs.csv", index=False, sep=";", decimal=",", encoding="cp1251")
    project.write("params.txt", "глубина 0 1\nb -1 1\n")
    options = ["--parameters", "params.txt", "--method", method, "--report", "runs.html", "--json"]
    results = json.loads(project.ok("analyze", "runs.csv", "--outputs", "y", *options))
    found = first_order(results["sensitivity"]["indices"])
    assert found["глубина"] == pytest.approx(SHARE_OF_A, abs=0.01)


def test_a_sweep_by_hand_with_a_failed_run(project):
    project.write("study.toml", '[inputs]\na = [0, 1]\nwood = ["oak", "ash"]\n[sweep]\nruns = 8\n')
    project.ok("ask", "study.toml", "todo.xlsx")
    done = read_table(project.folder / "todo.xlsx").assign(y=["failed", *range(7)], z=2)
    done.to_csv(project.folder / "done.csv", index=False)
    project.ok("tell", "study.toml", "done.csv")
    table = open_campaign(project.campaign).table()
    assert (table["y"].isna().sum(), table["y"].sum(), table["z"].sum()) == (1, 21, 16)


def test_a_calibration_to_observations(project):
    project.write("gauge.csv", "flow\n" + "".join(f"{0.3 * t + 0.5}\n" for t in range(6)))
    project.python_study(
        '[calibration]\nmax_runs = 30\n[calibration.observations]\nfile = "gauge.csv"\n',
        'return {"flow": [x["a"] * t + x["b"] for t in range(6)]}',
    )
    best = project.run()["calibration"]["best"]["inputs"]
    assert best == pytest.approx({"a": 0.3, "b": 0.5}, abs=0.02)
