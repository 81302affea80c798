"""Campaigns through a real one-node Slurm."""

import os
import subprocess
from pathlib import Path

import pytest

from benchmarks import services
from benchmarks.services import wait_until
from sobol_flows import open_campaign
from tests.projects import need, need_programs

SETTINGS = (Path(__file__).parents[2] / "deploy/slurm.toml").read_text()


@pytest.fixture(scope="module")
def conf(tmp_path_factory):
    need_programs("slurmctld", "slurmd", "munged")
    need(os.geteuid() == 0, "starting Slurm needs root")
    with services.slurm(tmp_path_factory.mktemp("slurm")) as conf:
        yield conf


@pytest.fixture(autouse=True)
def _client(conf, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(conf))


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
