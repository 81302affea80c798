"""Campaigns whose runs are jobs of a real one-node Slurm, which has four cores."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from benchmarks import services
from benchmarks.services import wait_until
from sobol_flows import open_campaign
from sobol_tasks.compute.per_run import tracker
from tests.projects import Project, answers, need_programs

pytestmark = pytest.mark.usefixtures("slurm")

PER_RUN = '[compute]\ncluster = "slurm"\njobs = "per_run"\n'
FROM_CRON = PER_RUN + "max_time = 0.001\n"
GATE = 'until test -e "$3/go"; do sleep 0.2; done'


def queue(project):
    """The state of each of the project's jobs, by its id."""
    text = subprocess.check_output(["squeue", "--noheader", "--format=%A %t %Z"], text=True)
    rows = (line.split(" ", 2) for line in text.splitlines())
    return {job: state for job, state, folder in rows if folder.startswith(str(project.folder))}


def call(project):
    return json.loads(project.ok("run", "study.toml", "--json"))


def jobs_shown(project):
    return json.loads(project.ok("status", "study.toml", "--json")).get("jobs")


def wait_for_jobs(project):
    wait_until(lambda: not queue(project), "the jobs to end")


def calls_until_done(project, most):
    """As from cron, at intervals longer than any job."""
    for _ in range(most):
        if (results := call(project))["status"] != "running":
            return results
        wait_for_jobs(project)
    pytest.fail(f"not done after {most} calls")


def stand_in(project, monkeypatch, program, lines):
    """Shell lines that run before the real program."""
    path = project.write(f"bin/{program}", f'#!/bin/sh\n{lines}\nexec {shutil.which(program)} "$@"')
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}:{os.environ['PATH']}")


@pytest.fixture(scope="module", autouse=True)
def overlong(slurm_conf, tmp_path_factory):
    """Submitted first and looked at last, since Slurm's shortest walltime is a minute."""
    project = Project(tmp_path_factory.mktemp("overlong"))
    project.command_study('[sweep]\ntable = "one.csv"\n' + FROM_CRON + 'walltime = "1m"\n', GATE)
    project.write("one.csv", "a,b\n0.5,0.5\n")
    with mock.patch.dict(os.environ, SLURM_CONF=str(slurm_conf)):
        assert call(project)["status"] == "running"
    return project


def test_jobs_outlive_a_killed_driver_and_no_run_starts_twice(project):
    project = Project(project.folder / 'it\'s a "study" $HOME')
    project.command_study("[sweep]\nruns = 7\n" + PER_RUN + "workers = 6\n", GATE)
    driver = project.start("run", "study.toml")
    project.wait_for_calls(3, driver)
    wait_until(lambda: len(project.query("SELECT 1 FROM jobs WHERE queue_id")) == 6, "six jobs")
    assert "another driver" in project.refusal()
    driver.kill()
    driver.wait()

    first, shown = queue(project), jobs_shown(project)
    assert set(first.values()) == {"R", "PD"}
    assert sorted(shown["ids"]) == sorted(first)
    assert (shown["queued"] + shown["running"], shown["ended"]) == (6, 0)
    assert shown["running"] in (3, 4)
    assert " queued, " in project.ok("status", "study.toml")
    project.edit(PER_RUN, "[compute]\n")
    assert "sobol cancel" in project.refusal()
    project.edit("[compute]\n", FROM_CRON)

    # As if it had died before it could record the ids of a running job and of a queued one.
    running, *_, queued = sorted(first, key=int)
    project.query(f"UPDATE jobs SET queue_id = NULL WHERE queue_id IN ('{running}', '{queued}')")
    call(project)
    assert set(first) - set(queue(project)) == {queued}
    assert sorted(jobs_shown(project)["ids"]) == sorted(queue(project))
    project.write("go", "")
    project.edit("max_time = 0.001\n", "")
    assert call(project)["runs"] == {"total": 7, "new": 7, "failed": 0}
    assert len(project.calls()) == len(set(project.calls())) == 7
    assert jobs_shown(project) is None
    assert not list((project.campaign / "jobs").iterdir())


def test_short_calls_carry_a_campaign_to_the_results_of_this_machine(project, tmp_path):
    sections = "[sweep]\nruns = 3\n"
    # Each run fails once, so the count of its tries must last from one call to the next.
    body = (
        'tried = pathlib.Path(__file__).with_name(str(x["a"]) + ".tried")\n'
        "if not tried.exists():\n    tried.touch()\n    raise OSError\n"
        'return {"y": x["a"], "curve": [x["b"], 2.0]}'
    )
    local = Project(tmp_path / "local")
    local.python_study(sections, body, "retries = 1")
    project.python_study(sections + FROM_CRON, body, "retries = 1")
    assert "`sobol cancel` ends them" in project.sobol("run", "study.toml").err
    wait_for_jobs(project)
    assert jobs_shown(project)["ended"] == 3
    assert answers(calls_until_done(project, 2)) == answers(local.run())
    assert sorted(project.calls()) == sorted(local.calls())
    assert "agree" in project.ok("verify", "study.toml", "--runs", 1)


def test_each_rank_of_an_mpi_solver_has_one_thread(project):
    need_programs("mpirun")
    facts = "$OMPI_COMM_WORLD_RANK $OMP_NUM_THREADS $FROM_SETUP"
    project.write("rank.sh", f'echo "{facts}" >> "$1/calls.log"')
    project.write(
        "study.toml",
        """
        [model]
        command = ["sh", "-c", "mpirun -n {ranks} sh $0/rank.sh $0; echo y {a}", "{study}"]
        outputs.y = { regex = 'y (\\S+)' }
        [inputs]
        a = [0, 1]
        [sweep]
        runs = 2
        [compute]
        cluster = "slurm"
        jobs = "per_run"
        ranks = 2
        memory_per_run = "1GB"
        options = { queue = "trial" }
        setup = [
            "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
            "export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_oob_tcp_if_include=lo",
            "export FROM_SETUP=$SLURM_NTASKS",
        ]
        """,
    )
    assert call(project)["runs"] == {"total": 2, "new": 2, "failed": 0}
    assert sorted(project.calls()) == ["0 1 2", "0 1 2", "1 1 2", "1 1 2"]


@pytest.mark.parametrize("compute", [PER_RUN, "[compute]\n"], ids=["per_run", "local"])
def test_cancel_stops_a_driver_and_its_runs_and_keeps_what_has_finished(project, compute):
    # The first run finishes. The others answer the signal as a solver that fails would.
    body = f'trap "exit 3" TERM; mkdir "$3/first" || {GATE}'
    project.command_study("[sweep]\nruns = 4\n" + compute + "workers = 2\n", body)

    def cancel():
        wait_until(lambda: len(project.calls()) == 3, "a run to finish and two to be under way")
        command = [services.BIN / "sobol", "cancel", project.folder / "study.toml"]
        return subprocess.check_output(command, text=True)

    with ThreadPoolExecutor() as threads:
        said = threads.submit(cancel)
        assert "cancelled by `sobol cancel`" in project.refusal(code=143)
        assert "Stopped the driver" in said.result()
    assert not queue(project)
    project.assert_nothing_is_left()
    campaign = open_campaign(project.campaign)
    assert (campaign.status, campaign.runs) == ("running", {"total": 1, "new": 1, "failed": 0})
    assert "No driver is at work" in project.ok("cancel", "study.toml")

    project.write("go", "")
    project.edit(compute, "[compute]\n")
    assert call(project)["runs"] == {"total": 4, "new": 3, "failed": 0}
    assert len(project.calls()) == 6


def test_edits_replace_the_jobs_that_they_outdate(project):
    held = 'options.job_extra_directives = ["--hold"]\n'
    project.command_study("[sweep]\nruns = 2\n" + FROM_CRON + held)
    call(project)
    for old, new, name in [
        ("[model]", "seed = 7\n[model]", "study.toml"),
        ("z = 7", "z = 8", "solver.sh"),
        ("max_time", 'walltime = "2h"\nmax_time', "study.toml"),
    ]:
        before = queue(project)
        project.edit(old, new, name)
        call(project)
        assert len(queue(project)) == 2
        assert queue(project).keys().isdisjoint(before)
    assert "Cancelled 2 jobs" in project.ok("cancel", "study.toml")
    assert (queue(project), project.calls()) == ({}, [])


def test_a_wrong_setup_is_one_message_with_the_log(project):
    project.command_study("[sweep]\nruns = 2\n" + FROM_CRON + 'setup = ["false"]\nworkers = 1\n')
    for _ in range(3):
        call(project)
        wait_for_jobs(project)
    assert "compute.setup failed at: false" in project.refusal(code=1)
    project.edit('setup = ["false"]', 'options.queue = "absent"')
    assert "partition" in project.refusal(code=1)
    assert jobs_shown(project) is None


def test_a_silent_queue_and_a_late_receipt_cost_no_run(project, monkeypatch):
    project.python_study("[sweep]\nruns = 2\n" + FROM_CRON)
    call(project)
    wait_for_jobs(project)
    late, lost = (project.campaign / "jobs").glob("*.receipt")
    late.rename(project.folder / "hidden")
    lost.unlink()
    stand_in(project, monkeypatch, "sbatch", f"echo >> '{project.folder}/submitted'")
    with monkeypatch.context() as outage:
        stand_in(project, outage, "squeue", "exit 1")
        outage.setattr(tracker, "LATE_RECEIPT_SECONDS", 0)
        call(project)
        assert jobs_shown(project)["answered"] is False
    (project.folder / "bin/squeue").unlink()
    call(project)
    assert not (project.folder / "submitted").exists()

    (project.folder / "hidden").rename(late)
    project.query(f"UPDATE jobs SET missed = missed - {tracker.LATE_RECEIPT_SECONDS}")
    assert calls_until_done(project, 2)["runs"] == {"total": 2, "new": 1, "failed": 0}
    assert (project.folder / "submitted").read_text() == "\n"


def test_a_walltime_kill_is_named_and_not_paid_for_again(overlong):
    wait_for_jobs(overlong)
    for _ in range(2):
        assert "compute.walltime" in overlong.refusal(code=1)
        assert not queue(overlong)
    assert len(overlong.calls()) == 1
    overlong.write("go", "")
    overlong.edit('"1m"', '"2m"')
    assert calls_until_done(overlong, 2)["runs"] == {"total": 1, "new": 1, "failed": 0}
    assert len(overlong.calls()) == 2
