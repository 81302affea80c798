"""A project's jobs on the tests' Slurm."""

import json
import os
import shutil
import subprocess

import pytest

from benchmarks.services import wait_until


def queue(project):
    """The state of each of the project's jobs, by its id."""
    command = ["squeue", "--noheader", "--format=%A %t %Z"]
    # A copy, since starting a program fails if another thread changes the environment just then.
    text = subprocess.check_output(command, text=True, env=os.environ.copy())
    rows = (line.split(" ", 2) for line in text.splitlines())
    return {job: state for job, state, folder in rows if folder.startswith(str(project.folder))}


def call(project):
    return json.loads(project.ok("run", "study.toml", "--json"))


def jobs_shown(project):
    return json.loads(project.ok("status", "study.toml", "--json")).get("jobs")


def wait_for_jobs(project):
    wait_until(lambda: not queue(project), "the jobs to end", pause=0.25)  # Each look is a process.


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
