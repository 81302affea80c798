"""Campaigns on disk: exported, damaged, or written by an earlier release."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow.parquet
import pytest

from sobol_flows import open_campaign
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.schema import ADDED_TABLES, FORMAT

FIXTURES = Path(__file__).with_name("campaigns")


@pytest.fixture
def stored(project, request):
    """A copy of the campaign that a release with this ledger format wrote."""
    source = FIXTURES / f"format-{getattr(request, 'param', 1)}"
    shutil.copytree(source, project.folder, dirs_exist_ok=True)
    (project.folder / "stored").rename(project.campaign)
    return project


@pytest.mark.parametrize("stored", range(1, FORMAT + 1), indirect=True)
def test_a_campaign_of_each_format_opens_whole_and_goes_on(stored):
    written = json.loads((stored.campaign / "results.json").read_text())
    campaign = open_campaign(stored.campaign)
    for stage in ("sweep", "sensitivity", "calibration"):
        written[stage] = {"stopped_by": "budget", "doubts": []} | written[stage]
    assert {key: campaign[key] for key in written} == written
    table = campaign.table()
    good = table[table["status"] == "ok"]
    assert (len(table), len(good)) == (
        written["runs"]["total"],
        len(table) - written["runs"]["failed"],
    )
    assert campaign.surrogate().predict(good)["y"] == pytest.approx(list(good["y"]), abs=0.05)
    stored.ok("report", "study.campaign")
    assert stored.run()["runs"] == written["runs"] | {"new": 0}


@pytest.mark.parametrize("stored", [2], indirect=True)
def test_a_stored_job_is_collected_from_its_receipt(stored, monkeypatch):
    """The sweep's sixth run was made by a job, which the queue has long forgotten."""
    for program, code in {"squeue": 0, "sbatch": 1, "scancel": 1}.items():
        stored.write(f"bin/{program}", f"#!/bin/sh\nexit {code}\n").chmod(0o755)
    monkeypatch.setenv("PATH", str(stored.folder / "bin"), prepend=":")
    assert all(stored.query(f"SELECT 1 FROM {name}") for name in ADDED_TABLES)
    assert "1 ended and not yet collected" in stored.ok("status", "study.toml")
    before = open_campaign(stored.campaign)
    runs, posterior = before.runs, before["posterior"]

    stored.edit("\nruns = 5", "\nruns = 6")
    results = stored.run()
    assert results["runs"] == runs | {"total": runs["total"] + 1, "new": 1}
    assert results["posterior"] == posterior
    assert not stored.query("SELECT 1 FROM jobs")
    stored.ok("export", "study.toml", "runs.csv")
    last = pd.read_csv(stored.folder / "runs.csv").iloc[-1]
    assert last["y"] == pytest.approx(2 * (last["a"] - 0.3) ** 2 + last["b"])
    assert (last["host"], last["job"]) == ("node-1", 2)


def test_an_older_ledger_is_migrated_by_a_writer_and_not_by_a_reader(stored):
    path = stored.campaign / "ledger.sqlite"
    before, runs = path.read_bytes(), stored.query("SELECT * FROM runs")
    stored.ok("status", "study.toml")
    stored.ok("export", "study.toml", "runs.csv")
    assert path.read_bytes() == before
    stored.run()
    assert stored.query("PRAGMA user_version") == [(FORMAT,)]
    assert {(name,) for name in ADDED_TABLES} < set(stored.query("SELECT name FROM sqlite_master"))
    assert stored.query("SELECT * FROM runs") == runs
    stored.edit("runs = 4", "runs = 8")
    assert stored.run()["runs"]["new"] == 4
    assert stored.query("SELECT 1 FROM places")


def test_a_migration_that_is_cut_short_leaves_the_older_ledger(stored):
    path = stored.campaign / "ledger.sqlite"
    before = path.read_bytes()
    with Ledger(stored.campaign, writer=True) as ledger:
        with pytest.raises(KeyboardInterrupt), ledger.transaction():
            raise KeyboardInterrupt
        assert path.read_bytes() == before
        assert ledger.rows("SELECT * FROM jobs") == []
        ledger.write("INSERT INTO bad_hosts VALUES ('node', 'broken', 0)")
    assert stored.query("SELECT host FROM bad_hosts") == [("node",)]


def overwrite(path, offset, data):
    content = path.read_bytes()
    offset = content.index(offset) if isinstance(offset, bytes) else offset
    path.write_bytes(content[:offset] + data + content[offset + len(data) :])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p, path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
        (lambda p, path: path.write_bytes(b""), "damaged"),
        (lambda p, path: path.write_text("not a database\n" * 100), "damaged"),
        (lambda p, path: overwrite(path, 3 * 4096, b"\xff" * 4096), "damaged"),
        (
            lambda p, path: overwrite(path, p.query("SELECT max(outputs) FROM runs")[0][0], b"!"),
            "sum",
        ),
        (lambda p, path: p.query(f"PRAGMA user_version = {FORMAT + 1}"), "newer format"),
    ],
)
def test_a_damaged_or_newer_ledger_is_refused_untouched(stored, spoil, message):
    path = stored.campaign / "ledger.sqlite"
    spoil(stored, path)
    before = path.read_bytes()
    assert message in stored.refusal()
    assert message in stored.refusal("export", "study.campaign", "runs.csv")
    assert path.read_bytes() == before


def test_a_lost_ledger_is_made_again_from_the_solvers_folders(project):
    project.command_study("[sweep]\nruns = 4\n")
    first = project.run()
    (project.campaign / "ledger.sqlite").unlink()
    assert project.run() == first
    assert len(project.calls()) == 4


def test_exports_hold_every_run_exactly_with_provenance(stored):
    for name in ("runs.csv", "runs.parquet"):
        stored.ok("export", "study.toml", name)
    text, binary = (
        pd.read_csv(stored.folder / "runs.csv"),
        pd.read_parquet(stored.folder / "runs.parquet"),
    )
    columns = ["run", "a", "n", "wood", "y", "curve[1]", "status", "stage", "model", "seed"]
    pd.testing.assert_frame_equal(text[columns], binary[columns], check_exact=True)
    assert set(binary["stage"]) == {"sweep", "sensitivity", "calibration"}
    metadata = json.loads(
        pyarrow.parquet.read_metadata(stored.folder / "runs.parquet").metadata[b"sobol_flows"]
    )
    assert metadata["study_text"] == (stored.folder / "study.toml").read_text()
    assert {"numpy", "sobol-flows"} <= set(metadata["versions"])


def test_a_users_table_is_swept_and_its_names_stay_text(project):
    project.python_study('status = ["=1+1", "off"]\n"=SUM(A1)" = 2\n[sweep]\ntable = "mine.csv"\n')
    project.write("mine.csv", "A; b ;status\n0,5;1;=1+1\n1;0;OFF\n")
    assert project.run()["sweep"]["statistics"][0]["mean"] == 2.75
    project.write("mine.csv", "A; b ;status\n0,5;1;=1+1\n1;0;OFF\n0;0;off\n")
    assert project.run()["runs"] == {"total": 3, "new": 1, "failed": 0}
    project.ok("export", "study.campaign", "runs.csv")
    exported = pd.read_csv(project.folder / "runs.csv")
    assert set(exported["status"]) == {"'=1+1", "off"}
    assert {"'=SUM(A1)", "sobol_status"} < set(exported.columns)


def test_help_and_status_load_neither_prefect_nor_dask(stored):
    for arguments in (["--help"], ["status", str(stored.campaign)]):
        command = [sys.executable, "-X", "importtime", "-m", "sobol_flows", *arguments]
        imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        loaded = {line.split("|")[-1].strip().partition(".")[0] for line in imports.splitlines()}
        assert "sobol_flows" in loaded
        assert not loaded & {"prefect", "dask", "distributed"}
