"""What a model finds around it, and how it is told to end; with a real host, without Dask."""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.services import MARK, survivors, wait_until
from sobol_core.errors import InputError
from sobol_tasks.compute.placing import placed, with_implied_ranks
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.environment import model_environment, set_default
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.job_files import JobFiles
from sobol_tasks.models.memory import memory_kills
from sobol_tasks.models.messages import Batch
from sobol_tasks.models.recipe import prepare_model
from sobol_tasks.models.settings import ModelSettings

NUMBERS = {"y": {"regex": r"(\d+)", "match": "all"}}
# It prints a result early, and on SIGTERM takes a moment to tidy up and then claims success.
OBLIGING = """
trap 'sleep 0.2; touch "$1/tidied"; exit 0' TERM
echo 1; touch "$1/started"; sleep 600 & wait
"""
OBLIGING_FUNCTION = """
import pathlib, signal, time

def f(x):
    told = []
    signal.signal(signal.SIGTERM, lambda *_: told.append(1))
    time.sleep(1)  # Long enough for a receipt.
    pathlib.Path("started").touch()
    while not told:
        time.sleep(0.01)
    pathlib.Path("tidied").touch()
    return 1
"""


@pytest.fixture(autouse=True)
def _marked(project, monkeypatch):
    monkeypatch.setenv(MARK, str(project.folder))


def recipe_of(project, model, names=("P",), **compute):
    recipe = prepare_model(ModelSettings.parse(model), names, project.folder).recipe
    return placed(recipe, ComputeSettings.parse(compute), project.folder / "runs")


def shell(script, **more):
    return {"command": ["sh", "-c", script, "sh", "{study}"], "outputs": NUMBERS} | more


def run_in(host):
    return host.run(Batch({name: [7] for name in host.recipe.names}, ["r0123456789abcdef"], [1]))[0]


def run(recipe):
    with Host(recipe) as host:
        return run_in(host)


def test_ranks_share_the_cores_and_set_up_lines_come_first(project):
    model = shell("echo {ranks} {cores} $OMP_NUM_THREADS $LOADED")
    setup = ["# Only a comment.", "export LOADED=5 OMP_NUM_THREADS=9 # A comment."]
    outcome = run(recipe_of(project, model, ranks=2, cores_per_run=6, setup=setup))
    assert np.frombuffer(outcome.values).tolist() == [2, 6, 3, 5]
    with pytest.raises(InputError, match=r"compute\.setup failed at: false"):
        run(recipe_of(project, model, setup=["true", "false"]))


def test_a_job_passes_on_a_warning_that_the_queue_gave_to_it_alone(project):
    files, batch = JobFiles(project.folder, "job"), Batch({"P": [7]}, ["r0123456789abcdef"], [1])
    files.task.write_bytes(pickle.dumps((recipe_of(project, shell(OBLIGING)), batch)))
    runner = [
        sys.executable,
        "-m",
        "sobol_tasks.compute.per_run.runner",
        project.folder,
        "job",
        "0",
    ]
    with subprocess.Popen(runner) as job:
        try:
            wait_until((project.folder / "started").exists, "the solver")
            job.terminate()
            assert job.wait(180) == 0
        finally:
            job.kill()
    assert (project.folder / "tidied").exists()
    assert files.read_receipt().was_ended


def test_an_input_may_be_called_ranks(project):
    outcome = run(recipe_of(project, shell("echo {ranks}"), names=["ranks"]))
    assert np.frombuffer(outcome.values).tolist() == [7]


@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        ("mpirun -n {cores} solver", 4),
        ("/opt/bin/mpiexec.hydra -genvall -np {cores} solver", 4),
        ("cd case && srun --ntasks={cores} solver", 4),
        ("solver -n {cores}", 1),
        ("srun -n 1 -c {cores} solver", 1),
        ("mpirun -n 1 solver -n {cores}", 1),
        ("mpirun --version; solver -n {cores}", 1),
    ],
)
def test_a_launcher_with_a_rank_on_each_core_needs_no_ranks_key(project, command, ranks):
    recipe = recipe_of(project, shell(command), cores_per_run=4)
    assert model_environment(recipe)["OMP_NUM_THREADS"] == str(4 // ranks)
    assert with_implied_ranks(ComputeSettings(cores_per_run=4), [recipe]).ranks_per_run == ranks


def test_a_launcher_that_contradicts_ranks_is_refused(project):
    with pytest.raises(InputError, match=r"model\.command: .*write \{ranks\}"):
        recipe_of(project, shell("mpirun -n {cores} solver"), cores_per_run=4, ranks=2)


def test_a_model_gets_the_users_variables_and_none_of_ours(project, monkeypatch):
    users = {"SLURM_NTASKS": "2", "PYTHONHASHSEED": "1", "PREFECT_HOME": "/home", "GIVEN": "user"}
    others = ["PREFECT_API_KEY", "PREFECT_API_AUTH_STRING", "DASK_INTERNAL_INHERIT_CONFIG"]
    leaks = dict.fromkeys(others, "x") | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    recipe = recipe_of(project, shell("true"))
    monkeypatch.setattr(os, "environ", users | leaks)
    set_default("GIVEN", "ours")
    set_default("NOT_GIVEN", "ours")
    seen = model_environment(recipe)
    assert {name: value for name, value in seen.items() if "_THREADS" not in name} == users


def test_a_solver_that_exits_0_on_its_timeout_has_failed(project):
    outcome = run(recipe_of(project, shell(OBLIGING, timeout=1)))
    assert (outcome.error, outcome.values) == ("timed out after 1 s (timeout)", b"")
    assert (project.folder / "tidied").exists()


def test_a_solver_that_ignores_sigterm_is_killed(project):
    model = shell("trap '' TERM; sleep 600", timeout=0.5)
    assert "timed out" in run(recipe_of(project, model, grace_time=0.2)).error
    project.assert_nothing_is_left()


def stop(host, project):
    host.close()


def die(host, project):
    """As when the worker's process ends."""
    with open(os.devnull, "wb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), host._lifeline)


def signal_as_a_queue(host, project):
    """The solver first, which is the worst order."""
    for process in sorted(survivors(project.folder), key=psutil.Process.create_time, reverse=True):
        process.send_signal(signal.SIGTERM)


@pytest.mark.parametrize(
    ("is_function", "end"),
    [
        (False, stop),
        (False, die),
        (False, signal_as_a_queue),
        (True, stop),
        (True, signal_as_a_queue),
    ],
)
def test_a_model_that_is_told_to_end_may_tidy_up_but_has_not_finished(
    project, monkeypatch, is_function, end
):
    monkeypatch.setenv("SLURM_JOB_ID", "12")
    project.write("model.py", OBLIGING_FUNCTION)
    model = {"python": "model.py:f"} if is_function else shell(OBLIGING)
    with ThreadPoolExecutor() as threads, Host(recipe_of(project, model)) as host:
        running = threads.submit(run_in, host)
        wait_until((project.folder / "started").exists, "the run")
        end(host, project)
        outcome = running.result()
    assert (outcome.interrupted, outcome.values, outcome.job) == (True, b"", "12")
    assert (project.folder / "tidied").exists()
    assert not [*project.folder.glob("runs/**/*.json")]
    project.assert_nothing_is_left()


def test_an_adopted_run_keeps_the_place_where_it_was_made(project, monkeypatch):
    recipe = recipe_of(project, shell("echo 1"))
    for host, job in (("first", "12.server"), ("second", "13.server")):
        monkeypatch.setenv("SLURMD_NODENAME", host)
        monkeypatch.setenv("PBS_JOBID", job)
        outcome = run(recipe)
        assert (outcome.host, outcome.job) == ("first", "12")


@pytest.mark.parametrize(
    ("membership", "events"),
    [
        ("0::/job_1\n", "job_1/memory.events"),
        ("5:cpu:/other\n4:memory:/job_1\n0::/\n", "memory/job_1/memory.oom_control"),
    ],
)
def test_kills_for_memory_are_counted_in_both_versions_of_control_groups(
    project, membership, events
):
    own = project.write("cgroup", membership)
    assert memory_kills(own, project.folder) == 0
    project.write(events, "oom_kill_disable 0\noom 5\noom_kill 2\n")
    assert memory_kills(own, project.folder) == 2
