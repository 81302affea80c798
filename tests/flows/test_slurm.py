"""Campaigns on a real one-node Slurm, in worker jobs and in per-run jobs.

They are in one file so that they share one Slurm, and fill the minute that a walltime kill takes.
"""

import json
import math
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from benchmarks import services
from benchmarks.services import SUBMIT_LIMIT, wait_until
from sobol_flows import open_campaign
from sobol_tasks.compute.per_run import tracker
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.setbacks import add_bad_host
from sobol_tasks.models.command import RECEIPT
from tests.flows.ahead import AHEAD, ONE_BLOCK, without_runs_ahead
from tests.flows.slurm_jobs import (
    call,
    calls_until_done,
    jobs_shown,
    queue,
    stand_in,
    wait_for_jobs,
)
from tests.projects import Project, answers, need_programs, our_prefect

pytestmark = pytest.mark.usefixtures("slurm")

SETTINGS = (Path(__file__).parents[2] / "deploy/slurm.toml").read_text()
PER_RUN = '[compute]\ncluster = "slurm"\njobs = "per_run"\n'
FROM_CRON = PER_RUN + "max_time = 0.001\n"
GATE = 'until test -e "$3/go"; do sleep 0.2; done'
ODD_NAME = 'it\'s a "study" of 5%noise, $HOME'
ONE_RUN = "a,b\n0.5,0.5\n"
MPI_STUDY = """
[model]
command = [
    "mpirun", "--allow-run-as-root", "-n", "{cores}", "sh", "solver.sh", "{a}", "{b}", "{study}"
]
outputs.y = { regex = 'y (\\S+)' }
[inputs]
a = [0, 1]
b = [0, 1]
[sweep]
table = "one.csv"
[compute]
cluster = "slurm"
cores_per_run = 2
walltime = "1m"
setup = ["export LICENCE=42 OMPI_MCA_oob_tcp_if_include=lo"]
"""
MPI_SOLVER = f"""
env > "$3/environment.$OMPI_COMM_WORLD_RANK"
echo "rank $OMPI_COMM_WORLD_RANK threads $OMP_NUM_THREADS" >> "$3/calls.log"
{GATE}
echo "y $LICENCE"
"""
LEAKS = (
    "MALLOC_",
    "DASK_",
    "__DASK_",
    "KMP_",
    "PYTHONHASHSEED",
    "PREFECT_API",
    "PREFECT_LOGGING",
    "SOBOL_JOB",
    "SOBOL_OWN",
)


@pytest.fixture(scope="module", autouse=True)
def overlong_job(slurm_conf, tmp_path_factory):
    """Submitted first and looked at last, since Slurm's shortest walltime is a minute."""
    project = Project(tmp_path_factory.mktemp("overlong_job"))
    project.command_study('[sweep]\ntable = "one.csv"\n' + FROM_CRON + 'walltime = "1m"\n', GATE)
    project.write("one.csv", ONE_RUN)
    with mock.patch.dict(os.environ, SLURM_CONF=str(slurm_conf)):
        assert call(project)["status"] == "running"
    return project


@pytest.fixture(scope="module", autouse=True)
def overlong_in_worker(slurm_conf, tmp_path_factory):
    """The same for an MPI solver in a worker job, with the driver that this needs."""
    need_programs("mpirun")
    project = Project(tmp_path_factory.mktemp("overlong_in_worker"))
    for name, text in {
        "study.toml": MPI_STUDY,
        "solver.sh": MPI_SOLVER,
        "one.csv": ONE_RUN,
    }.items():
        project.write(name, text)
    variables = {"SLURM_CONF": str(slurm_conf), "PREFECT_API_KEY": "secret", "MINE": "kept"}
    with project.start("run", "study.toml", **variables) as driver:
        yield project, driver
        driver.terminate()


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    """This controller has no other users to be spared."""
    monkeypatch.setattr("sobol_tasks.compute.queues.pool._QUEUE_POLL_SECONDS", 0.5)
    monkeypatch.setattr("sobol_tasks.compute.per_run.pool._POLL_SECONDS", (0.5, 30.0))


def test_jobs_outlive_a_killed_driver_and_no_run_starts_twice(project):
    project = Project(project.folder / ODD_NAME)
    compute = PER_RUN + "workers = 5\ncores_per_run = 2\n"  # More cores than the node has.
    project.command_study("[sweep]\nruns = 6\n" + compute, GATE)
    driver = project.start("run", "study.toml", **our_prefect())
    project.wait_for_calls(2, driver)
    wait_until(lambda: len(project.query("SELECT 1 FROM jobs WHERE queue_id")) == 5, "five jobs")
    assert "another driver" in project.refusal()
    driver.kill()
    driver.wait()

    first, shown = queue(project), jobs_shown(project)
    assert set(first.values()) == {"R", "PD"}
    assert sorted(shown["ids"]) == sorted(first)
    assert (shown["queued"] + shown["running"], shown["ended"]) == (5, 0)
    assert 2 <= shown["running"] <= 4
    assert " queued, " in project.ok("status", "study.toml")
    project.edit(PER_RUN, "[compute]\n")
    assert "sobol cancel" in project.refusal()
    project.edit("[compute]\n", PER_RUN)
    project.edit("z = 7", "z = 8", "solver.sh")  # No run is stored yet, but some are paid for.
    assert "model.on_change" in project.refusal()
    project.edit("z = 8", "z = 7", "solver.sh")

    # As if it had died before it could record the ids of a running job and of a queued one.
    running, *_, queued = sorted(first, key=int)
    project.query(f"UPDATE jobs SET queue_id = NULL WHERE queue_id IN ('{running}', '{queued}')")

    def let_go():
        try:
            wait_until(lambda: set(queue(project)) - set(first), "a job for the one that was lost")
            return queue(project)
        finally:
            project.write("go", "")

    with ThreadPoolExecutor() as threads:
        resumed = threads.submit(let_go)
        assert call(project)["runs"] == {"total": 6, "new": 6, "failed": 0}
    assert set(first) - set(resumed.result()) == {queued}
    assert len(project.calls()) == len(set(project.calls())) == 6
    assert jobs_shown(project) is None
    assert not list((project.campaign / "jobs").iterdir())


def test_short_calls_carry_a_campaign_to_the_results_of_this_machine(project, tmp_path):
    sections = "[sweep]\nruns = 2\n"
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
    assert jobs_shown(project)["ended"] == 2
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
    assert set(queue(project).values()) <= {"CG"}  # Slurm may still be clearing up after one.
    wait_for_jobs(project)
    project.assert_nothing_is_left()
    campaign = open_campaign(project.campaign)
    assert (campaign.status, campaign.runs) == ("running", {"total": 1, "new": 1, "failed": 0})
    assert "No driver is at work" in project.ok("cancel", "study.toml")

    project.write("go", "")
    project.edit(compute, "[compute]\n")
    assert call(project)["runs"] == {"total": 4, "new": 3, "failed": 0}
    assert len(project.calls()) == 6


def test_edits_replace_the_jobs_that_they_outdate_and_a_copy_leaves_them(project, tmp_path):
    held = 'options.job_extra_directives = ["--hold"]\n'
    project.command_study("[sweep]\nruns = 2\n" + FROM_CRON + held)
    call(project)
    for old, new, name in [
        ("[model]", "seed = 7\n[model]", "study.toml"),
        ("z = 7", "z = 8", "solver.sh"),
        ("[inputs]", "timeout = 600\n[inputs]", "study.toml"),
        ("max_time", 'walltime = "2h"\nmax_time', "study.toml"),
    ]:
        before = queue(project)
        project.edit(old, new, name)
        call(project)
        assert len(queue(project)) == 2
        assert queue(project).keys().isdisjoint(before)
    copy = Project(shutil.copytree(project.folder, tmp_path / "copy"))
    assert "no job is out" in copy.ok("cancel", "study.toml")
    assert "Cancelled 2 jobs" in project.ok("cancel", "study.toml")
    assert (queue(project), project.calls()) == ({}, [])


def test_a_wrong_setup_is_one_message_with_the_log(project):
    project.command_study("[sweep]\nruns = 2\n" + FROM_CRON + 'setup = ["false"]\nworkers = 1\n')
    call(project)
    project.edit("max_time = 0.001\n", "")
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


def test_calls_from_cron_keep_to_a_submit_limit(project, monkeypatch):
    runs, log = SUBMIT_LIMIT + 2, project.folder / "submitted"
    project.command_study(f'[sweep]\nruns = {runs}\n{FROM_CRON}options.queue = "limited"\n', GATE)
    stand_in(project, monkeypatch, "sbatch", f"echo >> '{log}'")
    assert call(project)["status"] == "running"
    assert len(queue(project)) == len(jobs_shown(project)["ids"]) == SUBMIT_LIMIT
    assert len(log.read_text()) == SUBMIT_LIMIT + 1  # One refusal, and the rest are not tried.
    project.write("go", "")
    project.edit("max_time = 0.001\n", "")
    assert call(project)["runs"]["total"] == len(project.calls()) == runs


def test_jobs_ahead_outlive_a_call_and_those_still_queued_at_the_end_make_no_run(project, tmp_path):
    """The node has room for four such jobs, so of six at least two are queued."""
    gates = """
    if [ "$1" = "$(cat "$3/straggler")" ]; then
      until test -e "$3/go"; do sleep 0.2; done
    elif test -e "$3/late"; then
      for _ in $(seq 120); do
        grep -q converged "$3/study.campaign/results.json" && test -z "$(squeue -h -t PD)" && break
        sleep 0.5
      done
    fi
    """
    from_cron = 'cluster = "slurm"\njobs = "per_run"\nworkers = 6\nmax_time = 0.001\n'
    project.command_study(ONE_BLOCK + AHEAD + from_cron + "cores_per_run = 2\n", gates)
    project.ok("ask", "study.toml", "runs.csv")
    asked = pd.read_csv(project.folder / "runs.csv", dtype=str)
    project.write("straggler", f"{float(asked.a[0]):.17g}")
    told = asked[1:]
    a, b = (told[name].map(float) for name in "ab")
    told.assign(y=3 * a + b * b).to_csv(project.folder / "runs.csv", index=False)
    project.ok("tell", "study.toml", "runs.csv")

    call(project)
    wait_until(lambda: len(queue(project)) == 1, "the jobs ahead to end")
    project.write("late", "")
    assert call(project)["runs"]["unused"] == 5
    assert len(queue(project)) == 6
    wait_until(lambda: len(project.calls()) > 6, "a further job ahead to begin")

    project.write("go", "")
    project.edit("max_time = 0.001\n", "")
    results = call(project)
    assert 5 < results["runs"]["unused"] == len(project.calls()) - 1 <= 5 + 4
    assert len(set(project.calls())) == len(project.calls())
    assert not project.query("SELECT 1 FROM jobs")
    assert answers(results) == answers(without_runs_ahead(project, tmp_path))


def test_a_campaign_completes_while_a_worker_job_is_cancelled_under_it(project):
    project = Project(project.folder / ODD_NAME.replace("$", ""))  # dask-jobqueue would expand it.
    project.command_study(
        "[sweep]\nruns = 4\n" + SETTINGS, f'echo $SLURM_JOB_ID >> "$3/jobs.log"; {GATE}'
    )
    jobs_log = project.write("jobs.log", "")

    def cancel_one():
        try:
            wait_until(lambda: len(jobs_log.read_text().split()) == 2, "two runs")
            first = jobs_log.read_text().split()[0]
            wait_until(lambda: Roster(project.campaign).living()[0].get(first), "it to be listed")
            subprocess.run(["scancel", first], check=True)
            wait_until(lambda: len(set(jobs_log.read_text().split())) == 3, "a job in its place")
        finally:
            project.write("go", "")

    with ThreadPoolExecutor() as threads:
        cancelled = threads.submit(cancel_one)
        assert project.run()["runs"] == {"total": 4, "new": 4, "failed": 0}
    cancelled.result()
    assert len(project.calls()) in (5, 6)  # The run may start once more in the dying job.
    assert not Roster(project.campaign).path.exists()
    wait_for_jobs(project)
    project.assert_nothing_is_left()


def test_a_job_is_replaced_before_its_walltime_and_no_run_is_cut_off(project):
    # Slurm counts in minutes, so this limit binds the driver sooner than the queue.
    options = '[compute]\ncluster = "slurm"\noptions = { walltime = "00:00:04", cores = 2 }\n'
    project.python_study(
        "pause = 1.5\n[sweep]\nruns = 4\n" + options,
        "import os\nreturn int(os.environ['SLURM_JOB_ID'])",
    )
    project.run()
    assert open_campaign(project.campaign).table()["y"].nunique() == 2
    assert len(project.calls()) == 4


def test_the_worker_jobs_that_a_driver_has_left_are_shown_and_cancelled(project):
    project.python_study("[sweep]\nruns = 2\n")
    project.ok("ask", "study.toml", "runs.csv")
    submit = ["sbatch", "--parsable", "--hold", "--wrap=true"]
    left = subprocess.check_output(submit, text=True, cwd=project.folder).strip()
    Roster(project.campaign).write("slurm", {left: False, "999999": True})
    assert jobs_shown(project)["ids"] == [left]
    assert "Jobs: 1 queued, 0 running." in project.ok("status", "study.toml")
    assert "Cancelled 1 job." in project.ok("cancel", "study.toml")
    assert (queue(project), jobs_shown(project)) == ({}, None)


def test_a_refused_job_is_one_message(project):
    project.python_study('[sweep]\n[compute]\ncluster = "slurm"\noptions.queue = "absent"\n')
    assert "partition" in project.refusal(code=1)
    project.edit("queue", "partition")
    message = project.refusal()
    assert "compute.options" in message
    assert "partition" in message


def test_a_submit_limit_is_waited_out_with_few_calls(project, monkeypatch):
    log, wrapper = project.folder / "sbatch.log", project.folder / "bin/sbatch"
    script = f'#!/bin/sh\n{shutil.which("sbatch")} "$@"; c=$?; echo $c >> {log}; exit $c'
    project.write("bin/sbatch", script).chmod(0o755)
    other_job = ["sbatch", "--parsable", "--hold", "--partition=limited", "--wrap=true"]
    others = [subprocess.check_output(other_job, text=True).strip() for _ in range(SUBMIT_LIMIT)]
    monkeypatch.setenv("PATH", f"{wrapper.parent}:{os.environ['PATH']}")
    compute = '[compute]\ncluster = "slurm"\noptions.queue = "limited"\npatience = 1\n'
    project.python_study("[sweep]\nruns = 8\n" + compute)
    message = project.refusal(code=1)
    assert "QOSMaxSubmitJobPerUserLimit" in message
    assert "compute.patience" in message

    def refusals():
        return sum(not line.startswith("0") for line in log.read_text().splitlines())

    def make_room():
        wait_until(lambda: refusals() >= 2, "refusals")
        subprocess.run(["scancel", others[0]], check=True)

    log.write_text("")
    project.edit("patience = 1", 'patience = "5m"')
    with ThreadPoolExecutor() as threads:
        threads.submit(make_room)
        began = time.monotonic()
        assert project.run("--workers", 8)["runs"] == {"total": 8, "new": 8, "failed": 0}
    subprocess.run(["scancel", others[1]], check=True)
    # The pauses double, and start anew only once: at the one job that there was room for.
    assert 3 <= refusals() <= 2 * math.log2(time.monotonic() - began) + 2


def lift_walltime(project):
    """A bad node is put on record too, which this cluster lacks and would refuse to keep off."""
    project.write("go", "")
    project.edit('"1m"', '"2m"')
    with Ledger(project.campaign, writer=True) as ledger:
        add_bad_host(ledger, "retired-node", "no licence")


def test_a_walltime_kill_is_named_and_not_paid_for_again(overlong_job):
    project = overlong_job
    wait_for_jobs(project)
    project.ok("cancel", "study.toml")  # It must not wipe out a kill that no call has heard of.
    for _ in range(2):
        assert "compute.walltime" in project.refusal(code=1)
        assert set(queue(project).values()) <= {"CG"}
    assert len(project.calls()) == 1
    lift_walltime(project)
    project.edit("max_time = 0.001\n", "")
    assert call(project)["runs"] == {"total": 1, "new": 1, "failed": 0}
    assert len(project.calls()) == 2


def test_an_mpi_solver_in_a_worker_job_has_one_thread_a_rank_and_outlasts_it_once(
    overlong_in_worker,
):
    """In the form without `ranks`. mpirun starts no more ranks than the job has tasks."""
    project, driver = overlong_in_worker
    ranks = ["rank 0 threads 1", "rank 1 threads 1"]
    assert project.finish(driver, code=1)["runs"] == {"total": 0, "new": 0, "failed": 0}
    assert "raise compute.walltime" in (project.folder / "driver.log").read_text()
    assert "raise compute.walltime" in project.refusal(code=1)
    assert sorted(project.calls()) == ranks
    lines = (project.folder / "environment.1").read_text().splitlines()
    seen = dict(line.split("=", 1) for line in lines if "=" in line)
    assert (seen["SLURM_NTASKS"], seen["MINE"]) == ("2", "kept")
    assert [name for name in seen if name.startswith(LEAKS) and name not in os.environ] == []

    lift_walltime(project)
    assert call(project)["sweep"]["statistics"][0]["mean"] == 42
    assert sorted(project.calls()) == sorted(2 * ranks)
    (receipt,) = project.campaign.glob(f"runs/*/{RECEIPT}")
    place = json.loads(receipt.read_text())
    assert int(place["job"]) > int(seen["SLURM_JOB_ID"])
    assert place["host"] == seen["SLURMD_NODENAME"]
    project.assert_nothing_is_left()
