"""The real command, ended by signals."""

import json
import os
import signal
import subprocess

import psutil
import pytest

from benchmarks.services import environment, wait_until
from tests.projects import Project, answers, on_private_disk

TWO_STAGES = """
pause = 0.05
[sensitivity]
method = "replicated"
tolerance = 0
max_runs = 64
[calibration]
minimize = "y"
tolerance = 0
max_runs = 14
batch = 2
"""
# The solver waits for a file, and has a child that has left its session and its parent.
GATED = '(setsid sleep 600 &); while test ! -e "$3/go"; do sleep 0.05; done'


def test_killed_in_each_stage_it_ends_as_if_never_disturbed(project, tmp_path):
    calm = Project(tmp_path / "calm")
    for each in (calm, project):
        each.python_study(TWO_STAGES)
    expected = calm.run()
    total, screening = expected["runs"]["total"], expected["sensitivity"]["runs"]

    for workers, calls in ((2, 20), (3, screening + 2 + 4)):
        driver = project.start("run", "study.toml", "--workers", workers)
        project.wait_for_calls(calls, driver)
        driver.kill()
        driver.wait()
        project.assert_nothing_is_left()
    assert screening < project.query("SELECT count(*) FROM runs")[0][0] < total

    results = project.run("--workers", 1)
    assert answers(results) == answers(expected)
    assert results["runs"]["total"] == total
    assert len(project.calls()) <= total + 2 + 3


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupt_ends_every_solver_process_and_can_be_resumed(project, number, code):
    project.command_study("[sweep]\nruns = 4\n", GATED)
    driver = project.start("run", "study.toml", "--workers", 2)
    project.wait_for_calls(2, driver)

    assert "another driver" in project.refusal()
    assert "A driver is at work" in project.sobol("status", "study.campaign").err
    assert project.ok("report", "study.campaign").endswith("report.html\n")
    ports = [c for c in psutil.Process(driver.pid).net_connections() if c.status == "LISTEN"]
    assert {port.laddr.ip for port in ports} == {"127.0.0.1"}

    driver.send_signal(number)
    assert project.finish(driver, code)["sweep"]["status"] == "running"
    assert "Traceback" not in (project.folder / "driver.log").read_text()
    project.assert_nothing_is_left()
    project.write("go", "")
    assert project.run()["runs"] == {"total": 4, "new": 4, "failed": 0}
    project.assert_nothing_is_left()


def test_a_run_that_finished_while_its_driver_was_dead_is_adopted(project):
    project.command_study("[sweep]\nruns = 4\n", GATED)
    driver = project.start("run", "study.toml", "--workers", 2)
    project.wait_for_calls(2, driver)
    os.kill(driver.pid, signal.SIGSTOP)
    project.write("go", "")
    wait_until(lambda: len(list(project.campaign.glob("runs/*/.finished.json"))) == 2, "the runs")
    driver.kill()
    driver.wait()
    assert project.query("SELECT count(*) FROM runs") == [(0,)]
    assert project.run()["runs"] == {"total": 4, "new": 4, "failed": 0}
    assert len(project.calls()) == 4


def test_a_full_disk_stops_the_campaign_and_fails_no_run(project):
    fill = 'test "$(wc -l < "$3/calls.log")" -ne 3 || cat /dev/zero > ../../ballast'
    project.command_study("[sweep]\nruns = 6\n", fill)
    project.campaign.mkdir()
    run = "sobol run study.toml --workers 1 --json"
    script = f"{run} || (rm study.campaign/ballast && {run})"
    done = subprocess.run(
        [*on_private_disk(project.campaign, "4m"), "sh", "-c", script],
        cwd=project.folder,
        env=environment(project.folder),
        capture_output=True,
        text=True,
    )
    assert "no room left" in done.stderr
    assert json.loads(done.stdout)["runs"] == {"total": 6, "new": 4, "failed": 0}
    assert len(project.calls()) == 7
