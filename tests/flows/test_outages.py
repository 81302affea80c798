"""The platform's failures, with real solvers and functions."""

import json
from unittest import mock

import pytest

from sobol_flows import open_campaign
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.compute.triage import outage
from sobol_tasks.compute.triage.record import NoRecord
from tests.projects import INPUTS, Project, answers

SWEEP = "[sweep]\nruns = 24\n"
FROM_THE_TENTH = """\
if test "$(wc -l < "$3/calls.log")" -ge 10 -a ! -e "$3/licence"; then echo no seat; exit 4; fi"""
VECTORIZED = """
import pathlib
import numpy as np

def simulate(x):
    with open(log := pathlib.Path(__file__).with_name("calls.log"), "a") as stream:
        print(len(x["a"]), file=stream)
    if 4 <= len(log.read_text().split()) < 16:
        print("no seat")
        return np.nan * x["a"]
    return np.where(x["a"] < 1 / 3, np.nan, x["a"])
"""


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(outage, "_FIRST_PAUSE", 0.01)


@pytest.fixture
def calm(tmp_path):
    calm = Project(tmp_path / "calm")
    calm.write("licence", "")
    return calm


def test_an_outage_that_outlasts_patience_stores_nothing_and_is_resumed(project, calm):
    for each in (project, calm):
        each.command_study(SWEEP + "[compute]\npatience = 0\n", FROM_THE_TENTH)
    said = project.refusal("run", "study.toml", "--workers", 2, code=1)
    for part in ("compute.patience", "no seat", "1 to test the platform"):
        assert part in said
    assert project.query("SELECT DISTINCT status FROM runs") == [("ok",)]

    starts = len(project.calls())
    project.refusal("run", "study.toml", "--workers", 2, code=1)
    assert len(project.calls()) == starts + 1

    project.write("licence", "")
    assert answers(project.run()) == answers(calm.run())
    spent = project.query("SELECT count(*) FROM setbacks")[0][0]
    assert len(project.calls()) - 24 == spent <= 12
    table = open_campaign(project.campaign).table()
    host = table["host"][0]
    assert host
    assert table["other_attempts"].str.contains(f"outage on {host}: the command exited").any()


def test_a_solver_that_vanishes_is_an_outage_and_one_that_is_not_there_a_mistake(project):
    """As with a mount that is lost."""
    project.command_study(SWEEP + "[compute]\npatience = 0\n", 'rm "$3/../shell"')
    shell = project.folder.parent / "shell"
    project.edit('"sh"', f'"{shell}"')
    assert "model.command" in project.refusal("run", "study.toml", "--workers", 2)
    assert project.query("SELECT count(*) FROM runs") == [(0,)]

    shell.symlink_to("/bin/sh")
    said = project.refusal("run", "study.toml", "--workers", 1, code=1)
    assert "An outage has outlasted" in said
    assert "cannot be started" in said
    assert project.query("SELECT status FROM runs") == [("ok",)]


@pytest.mark.parametrize("successes", [0, 9])
def test_receipts_that_a_killed_call_left_in_an_outage_are_not_believed(project, successes):
    project.command_study(SWEEP, FROM_THE_TENTH.replace("10", str(successes + 1)))
    with mock.patch(
        "sobol_tasks.compute.triage.triage.Triage._hold", side_effect=KeyboardInterrupt
    ):
        project.sobol("run", "study.toml", "--workers", 1)
    assert len(list(project.campaign.glob("runs/*/.finished.json"))) == successes + 1
    project.write("licence", "")
    assert project.run()["runs"] == {"total": 24, "new": 24 - successes, "failed": 0}


def test_a_cheap_function_hands_its_batch_back_and_failure_codes_count(project):
    body = """\
calls = len(pathlib.Path(__file__).with_name("calls.log").read_text().splitlines())
return -9999 if 100 <= calls < 112 else x["a"]"""
    project.python_study("[sweep]\nruns = 400\n", body, model="missing = [-9999]")
    assert project.run()["runs"] == {"total": 400, "new": 400, "failed": 0}
    assert len(project.calls()) <= 400 + 30


def test_a_vectorized_model_keeps_only_its_own_failures(project):
    project.write("model.py", VECTORIZED)
    model = '[model]\npython = "model.py:simulate"\nvectorized = true\n'
    project.write("study.toml", model + INPUTS + "[sweep]\nruns = 300\n")
    assert project.run()["runs"]["total"] == 300
    table = open_campaign(project.campaign).table()
    assert list(table["y"].isna()) == list(table["a"] < 1 / 3)


@pytest.mark.parametrize("outage_ends", [1000, 100])
def test_retry_remakes_only_what_the_study_needs(project, calm, outage_ends):
    body = f"""\
calls = len(pathlib.Path(__file__).with_name("calls.log").read_text().splitlines())
if 10 < calls < {outage_ends} and not pathlib.Path(__file__).with_name("licence").exists():
    raise OSError("no seat")
return 3 * x["a"] + x["b"] ** 2"""
    sections = '[sensitivity]\nmethod = "pce"\nmax_runs = 150\n'
    for each in (project, calm):
        each.python_study(sections, body, model="give_up_after = 1000")
    expected = calm.run()
    # As a release that could not tell an outage stored it.
    with mock.patch.object(BlockWork, "record", return_value=NoRecord()):
        spoilt = json.loads(project.ok("run", "study.toml", "--json", "--workers", 1))
    needed = expected["runs"]["total"]
    assert spoilt["runs"]["failed"] > needed

    project.write("licence", "")
    results = project.run(command="retry")
    assert results["runs"]["new"] == needed - 10
    assert results["sensitivity"] == expected["sensitivity"]
    assert project.run()["sensitivity"] == expected["sensitivity"]
