"""A posterior out of a campaign. Its records are exact ones, laid over a small real ledger."""

import sys

import pandas as pd
import pytest
from openpyxl import load_workbook

from sobol_core.api.inference_data import arviz_module
from sobol_core.errors import InputError
from sobol_flows import open_campaign
from sobol_tasks.files.tables import write_table
from sobol_tasks.publishing import posterior as publishing
from tests import posteriors
from tests.projects import INPUTS

NAMES = ["a", "=1+1", "case", "sobol_draw", "n", "wood"]
SUMMARY, DIAGNOSTICS = posteriors.awkward(NAMES, "utc")
RUNNING = posteriors.unfinished(SUMMARY)


@pytest.fixture
def swept(project):
    project.write("study.toml", f"{INPUTS}[sweep]\nruns = 4\n")
    project.ok("ask", "study.toml", "todo.csv")
    return project


@pytest.fixture
def results(swept, monkeypatch):
    results = {"posterior": SUMMARY}
    monkeypatch.setattr("sobol_tasks.publishing.results.read_results", lambda ledger: results)
    monkeypatch.setattr(publishing, "current_diagnostics", lambda *which: DIAGNOSTICS)
    return results


def test_a_campaign_without_the_stage_says_what_to_add(swept):
    with pytest.raises(InputError, match=r"add \[posterior\]"):
        open_campaign(swept.campaign).posterior()
    assert "add [posterior]" in swept.refusal("export", "study.toml", "x.nc")


def test_a_posterior_that_has_not_stopped_is_not_given_out(swept, results):
    results["posterior"] = RUNNING
    assert "no posterior yet" in swept.refusal("export", "study.toml", "x.csv", "--what", "draws")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("what", ["draws", "predictions"])
@pytest.mark.usefixtures("results")
def test_a_table_replaces_only_an_earlier_one_of_its_kind(swept, what, suffix):
    expected = getattr(open_campaign(swept.campaign).posterior(), what)
    for _ in range(2):
        said = swept.ok("export", "study.toml", f"out{suffix}", "--what", what)
        assert f"Wrote {len(expected)} {what}" in said
    read = {".csv": pd.read_csv, ".xlsx": pd.read_excel, ".parquet": pd.read_parquet}[suffix]
    column = "a" if what == "draws" else "median"
    written = read(swept.folder / f"out{suffix}")[column]
    assert written.tolist() == pytest.approx(expected[column].tolist(), rel=1e-12)
    assert "did not write it" in swept.refusal("export", "study.toml", f"out{suffix}")

    own = swept.folder / f"own{suffix}"
    write_table(pd.DataFrame({"draw": [1], "scenario": "x", "output": "y", "median": 2}), own)
    before = own.read_bytes()
    assert "did not write it" in swept.refusal("export", "study.toml", own.name, "--what", what)
    assert own.read_bytes() == before


@pytest.mark.usefixtures("results")
def test_names_and_labels_stay_text_in_a_spreadsheet(swept):
    for name in ("out.xlsx", "out.csv"):
        swept.ok("export", "study.toml", name, "--what", "draws")
    cells = [cell for row in load_workbook(swept.folder / "out.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value in ("=1+1", "=teak")} == {"s"}
    assert ",=" not in (swept.folder / "out.csv").read_text()


def test_cases_share_a_table_or_are_named(swept, results):
    doubted = SUMMARY | {"status": "budget", "doubts": ["Odd."]}
    results["cases"] = {"north": {"posterior": SUMMARY}, "south": {"posterior": doubted}, "x": {}}
    for _ in range(2):
        done = swept.sobol("export", "study.toml", "all.csv", "--what", "draws")
        assert (done.code, done.err) == (0, "In doubt: south: Odd.\n")
    table = pd.read_csv(swept.folder / "all.csv")
    assert table["sobol_case"].value_counts().to_dict() == {"north": 500, "south": 500}
    assert "north, south" in swept.refusal("export", "study.toml", "one.nc")
    assert "Did you mean 'north'" in swept.refusal("export", "study.toml", "1.nc", "--case", "nort")
    assert open_campaign(swept.campaign).posterior("south").doubts == ["Odd."]
    results["cases"]["south"]["posterior"] = RUNNING
    assert "'south' has no" in swept.refusal("export", "study.toml", "all.csv", "--what", "draws")
    swept.ok("export", "study.toml", "all.csv", "--what", "draws", "--case", "north")


@pytest.mark.usefixtures("results")
def test_arviz_reads_the_netcdf_file_and_others_are_left_alone(swept):
    for _ in range(2):
        assert "Wrote 500 draws" in swept.ok("export", "study.toml", "out.nc")
    data = arviz_module("arviz").from_netcdf(swept.folder / "out.nc")
    assert data.posterior["a"].values[0].tolist() == DIAGNOSTICS["draws"]["a"]
    data.close()
    arviz_module("xarray").Dataset({"rain": ("t", [1.0])}).to_netcdf(swept.folder / "own.nc")
    swept.write("text.nc", "mine")
    for name in ("own.nc", "text.nc"):
        assert "did not write it" in swept.refusal("export", "study.toml", name)
    assert "No such file" in swept.refusal("export", "study.toml", "nowhere/out.nc")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("out.nc", "pip install 'sobol-flows[arviz]'"),
        ("out.nc --what predictions", "takes only draws"),
        ("out.csv --what drows", "Did you mean 'draws'"),
        ("out.csv --case north", "share their runs"),
        ("out.csv --what draws --case north", "has no cases"),
    ],
)
@pytest.mark.usefixtures("results")
def test_mistakes_get_one_message(swept, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert message in swept.refusal("export", "study.toml", *arguments.split())
    assert not list(swept.folder.glob("*out*"))
