"""`run_ahead = true` on real Prefect, Dask and solver processes."""

import json
import shutil
import struct

import pandas as pd
import pytest

from benchmarks.services import wait_until
from tests.flows.ahead import AHEAD, ONE_BLOCK, without_runs_ahead
from tests.projects import Project, answers, our_prefect

# The second run of a campaign lasts until so many have begun, which only runs ahead can bring
# about. So every test has some, however the machine is loaded.
STRAGGLER = """
log = pathlib.Path(__file__).with_name("calls.log")
if log.read_text().splitlines()[1:2] == [f"{{x['a']}} {{x['b']}}"]:
    while log.with_name("gate").exists() and len(log.read_text().splitlines()) < {until}:
        time.sleep(0.02)
time.sleep(0.021)
{body}
"""
SMOOTH = 'return 3 * x["a"] + x["b"] ** 2'
SOLVER_STRAGGLER = """
if [ "$(sed -n 2p "$3/calls.log")" = "$1 $2" ]; then
  while [ "$(wc -l < "$3/calls.log")" -lt 40 ]; do sleep 0.05; done
fi
"""


def straggling(project, sections, until, body=SMOOTH):
    project.write("gate", "")
    project.python_study(sections + AHEAD, STRAGGLER.format(until=until, body=body))


def test_with_failures_and_a_kill_results_are_equal_and_no_run_ahead_is_lost(project, tmp_path):
    failing = f'assert x["a"] < 0.9\n{SMOOTH}'
    straggling(project, "[sensitivity]\ntolerance = 0\nmax_runs = 50\n", 1000, failing)
    driver = project.start("run", "study.toml", "--workers", 2, **our_prefect())
    project.wait_for_calls(32, driver)
    wait_until(lambda: len(project.query("SELECT 1 FROM runs_ahead")) >= 12, "runs ahead")
    driver.kill()
    driver.wait()
    project.assert_nothing_is_left()
    (project.folder / "gate").unlink()
    rows = project.query("SELECT inputs FROM runs UNION ALL SELECT inputs FROM runs_ahead")
    kept = {"{} {}".format(*struct.unpack("<2d", inputs)) for (inputs,) in rows}
    before = project.calls()
    assert kept < set(before)

    results = project.run()
    assert not kept & set(project.calls()[len(before) :])
    assert len(set(project.calls())) == results["runs"]["total"] == 50
    assert results["runs"]["failed"]
    assert "unused" not in results["runs"]
    assert answers(results) == answers(without_runs_ahead(project, tmp_path))


def test_a_calibration_does_not_see_the_unused_runs_of_its_screening(project, tmp_path):
    search = '[calibration]\nminimize = "y"\ntolerance = 0\nmax_runs = 3\n'
    straggling(project, ONE_BLOCK + search, 44)
    results = project.run()
    plain = without_runs_ahead(project, tmp_path)
    assert answers(results) == answers(plain)
    assert results["runs"] == plain["runs"] | {"unused": results["runs"]["unused"]}
    assert 12 <= results["runs"]["unused"] <= 16  # Eight for each worker at most.

    unused = results["runs"]["unused"]
    assert len(project.calls()) == len(set(project.calls())) == plain["runs"]["total"] + unused
    assert f"{unused} more were made ahead and are unused" in project.ok("status", "study.toml")
    assert f"{unused} more made ahead" in (project.campaign / "report.html").read_text()
    project.ok("export", "study.toml", "all.csv")
    assert len(pd.read_csv(project.folder / "all.csv")) == plain["runs"]["total"]


def tightened(project):
    """Go on for one more block, which holds every run that was made ahead."""
    project.edit("tolerance = 0.5", "tolerance = 0\nmax_runs = 48")
    project.edit(AHEAD, "")


def outputs_of(project):
    project.ok("export", "study.toml", "all.csv")
    return pd.read_csv(project.folder / "all.csv")


def test_after_an_edit_only_those_that_still_hold_are_used(project, tmp_path):
    fails_at_first = """
calls = log.read_text().splitlines()
assert calls.index(f"{x['a']} {x['b']}") != 38 or not log.with_name("gate").exists()
return x["c"] + x["b"]
"""
    straggling(project, '[derived]\nc = "a"\n' + ONE_BLOCK, 48, fails_at_first)
    first = project.run()["runs"]
    assert (first["total"], first["failed"]) == (32, 0)
    (project.folder / "gate").unlink()
    tightened(project)
    restarted = Project(shutil.copytree(project.folder, tmp_path / "restarted"))

    # The formula is kept, since it differs on no stored run, but only on one that was made ahead.
    before = project.calls()
    special, failed = before[35], before[38]
    project.edit("[model]", '[model]\non_change = "keep"')
    project.edit('c = "a"', f'c = "a + 100 * (a == {special.split()[0]})"')
    assert project.run(command="retry")["runs"] == {"total": 48, "new": 16, "failed": 0}
    assert set(project.calls()[len(before) :]) & set(before) == {special, failed}
    assert (outputs_of(project).y > 50).sum() == 1

    restarted.edit("[model]", '[model]\non_change = "restart"')
    restarted.edit('return x["c"]', 'return 100 + x["c"]', "model.py")
    assert restarted.run()["runs"]["new"] == 48
    assert (outputs_of(restarted).y > 50).sum() == 48


def test_changed_readers_read_their_folders_again(project):
    project.command_study(ONE_BLOCK + AHEAD, SOLVER_STRAGGLER, 'keep_folders = "all"')
    project.write("solver.sh", (project.folder / "solver.sh").read_text() + 'echo "w = $1"\n')
    project.edit("'y = ", "'w = ")
    unused = project.run()["runs"]["unused"]
    project.edit("'w = ", "'y = ")
    project.ok("reread", "study.toml")
    assert json.loads(project.ok("status", "study.toml", "--json"))["runs"]["unused"] == unused
    tightened(project)
    assert project.run()["runs"]["total"] == len(project.calls()) == 48
    table = outputs_of(project)
    assert table.y.to_numpy() == pytest.approx(3 * table.a + table.b**2)
