"""Campaigns through a real one-node Slurm."""

import json
import math
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from benchmarks.services import SUBMIT_LIMIT, wait_until
from sobol_flows import open_campaign
from sobol_tasks.models.command import RECEIPT
from sobol_tasks.models.readers.folder import STDOUT
from tests.projects import need_programs

SETTINGS = (Path(__file__).parents[2] / "deploy/slurm.toml").read_text()
pytestmark = pytest.mark.usefixtures("slurm")
MPI_STUDY = """
[model]
command = ["mpirun", "--allow-run-as-root", "-n", "{cores}", "sh", "solver.sh", "{a}", "{b}"]
outputs.y = { regex = 'y (\\S+)' }
[inputs]
a = [0, 1]
b = [0, 1]
[sweep]
runs = 2
[compute]
cluster = "slurm"
workers = 1
cores_per_run = 2
walltime = "10m"
setup = ["export LICENCE=42"]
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
MPI_SOLVER = """
echo "rank $OMPI_COMM_WORLD_RANK threads $OMP_NUM_THREADS y $LICENCE"
env > "environment.$OMPI_COMM_WORLD_RANK"
"""


def jobs():
    return subprocess.check_output(["squeue", "--noheader", "--format=%A"], text=True).split()


def test_a_campaign_completes_while_a_job_is_cancelled_under_it(project):
    gated = 'echo $SLURM_JOB_ID >> "$3/jobs.log"; until test -e "$3/go"; do sleep 0.1; done'
    project.command_study("[sweep]\nruns = 8\n" + SETTINGS, gated)
    driver = project.start("run", "study.toml", "--workers", 2)
    project.wait_for_calls(2, driver)
    first_jobs = jobs()
    subprocess.run(["scancel", first_jobs[0]], check=True)
    jobs_log = project.folder / "jobs.log"
    wait_until(lambda: len(set(jobs_log.read_text().split())) == 3, "a job in its place")
    project.write("go", "")

    assert project.finish(driver)["runs"] == {"total": 8, "new": 8, "failed": 0}
    assert len(project.calls()) in (9, 10)  # The run may start once more in the dying job.
    wait_until(lambda: not jobs(), "the jobs to be given back")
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


def test_a_refused_job_is_one_message(project):
    project.python_study('[sweep]\n[compute]\ncluster = "slurm"\noptions.queue = "absent"\n')
    assert "partition" in project.refusal(code=1)
    project.edit("queue", "partition")
    message = project.refusal()
    assert "compute.options" in message
    assert "partition" in message


def test_an_open_mpi_solver_has_its_two_ranks_and_one_thread_in_each(project):
    """In the form without `ranks`. mpirun starts no more ranks than the job has tasks."""
    need_programs("mpirun")
    project.write("solver.sh", MPI_SOLVER)
    project.write("study.toml", MPI_STUDY)
    driver = project.start("run", "study.toml", PREFECT_API_KEY="secret", MINE="kept")
    assert project.finish(driver)["runs"] == {"total": 2, "new": 2, "failed": 0}

    folders = sorted(project.campaign.glob("runs/r*"))
    assert len(folders) == 2
    for folder in folders:
        lines = sorted((folder / STDOUT).read_text().splitlines())
        assert lines == ["rank 0 threads 1 y 42", "rank 1 threads 1 y 42"]
        lines = (folder / "environment.1").read_text().splitlines()
        seen = dict(line.split("=", 1) for line in lines if "=" in line)
        assert (seen["SLURM_NTASKS"], seen["MINE"]) == ("2", "kept")
        assert [name for name in seen if name.startswith(LEAKS) and name not in os.environ] == []
        receipt = json.loads((folder / RECEIPT).read_text())
        assert (receipt["job"], receipt["host"]) == (seen["SLURM_JOB_ID"], seen["SLURMD_NODENAME"])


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
