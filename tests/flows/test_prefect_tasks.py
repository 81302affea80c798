"""`ask`, `evaluate` and `tell` in a user's flow, under each of Prefect's task runners."""

import os
import pickle
import signal
import subprocess
import sys
from collections import Counter

import pytest
from prefect import flow, get_client, unmapped
from prefect.exceptions import Abort
from prefect.settings import get_current_settings
from prefect.states import Cancelling
from prefect.task_runners import ProcessPoolTaskRunner, ThreadPoolTaskRunner
from prefect_dask import DaskTaskRunner

from benchmarks import services
from benchmarks.services import LOOPBACK, wait_until
from sobol_core.errors import InputError, ModelError
from sobol_flows import PlatformError, ask, evaluate, open_campaign, tell
from sobol_flows.session import link
from sobol_flows.session.embedded import prefect_api
from tests.flows.prefect_server import flow_run, meanwhile, solvers
from tests.projects import Project, answers

GATED = 'until test -e "$3/go"; do sleep 0.1; done'
SCRIPT = """
from prefect import flow, unmapped
from sobol_flows import ask, evaluate, tell

@flow
def mine():
    while runs := ask("study.toml"):
        tell("study.toml", evaluate.map(unmapped("study.toml"), runs))

mine()
"""


@flow
def mine():
    while runs := ask("study.toml"):
        tell("study.toml", evaluate.map(unmapped("study.toml"), runs))


@pytest.fixture(autouse=True)
def in_the_project(project, monkeypatch):
    """With the embedded server, which this process has started for other tests already."""
    monkeypatch.chdir(project.folder)
    monkeypatch.setenv(services.MARK, str(project.folder))
    with prefect_api():
        yield


def by_hand(most_rounds=30):
    """The same loop without Prefect's engine, through pickles."""
    for _ in range(most_rounds):
        if not (runs := pickle.loads(pickle.dumps(ask.fn("study.toml")))):
            return open_campaign("study.toml").results
        made = [evaluate.fn("study.toml", run) for run in runs]
        tell.fn("study.toml", pickle.loads(pickle.dumps(made)))
    pytest.fail("the rounds do not end")


def test_a_killed_flow_goes_on_under_dask_to_the_results_of_sobol_run(project, tmp_path):
    stages = """
    [sweep]
    runs = 6
    [sensitivity]
    method = "pce"
    max_runs = 16
    [calibration]
    minimize = "y"
    max_runs = 8
    batch = 4
    """
    # An eighth of the range fails. The first three runs to pass end, and the others wait.
    body = f"""
    case $1 in 0.[0-7]*|0.8[0-6]*) ;; *) echo diverged; exit 3 ;; esac
    mkdir "$3/one" || mkdir "$3/two" || mkdir "$3/three" || {GATED}
    echo "$1 $2" >> "$3/finished.log"
    """
    plain = Project(tmp_path / "plain")
    for each in (project, plain):
        each.command_study(stages, body)
    plain.write("go", "")
    expected = plain.run()
    assert expected["runs"]["failed"]

    server = get_current_settings().to_environment_variables(exclude_unset=True)
    script = [sys.executable, project.write("mine.py", SCRIPT)]
    with subprocess.Popen(script, env=services.environment(project.folder, **server)) as first:
        receipts = project.campaign / "runs"
        wait_until(
            lambda: (
                first.poll() is not None
                or (len(project.calls()) == 6 and len(list(receipts.glob("tasks/*.receipt"))) >= 3)
            ),
            "three runs to end",
        )
        first.kill()
    assert first.returncode == -signal.SIGKILL
    wait_until(lambda: not solvers(project), "its solvers to end")
    assert project.query("SELECT count(*) FROM runs") == [(0,)]

    project.write("go", "")
    cluster = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "n_workers": 1}
    mine.with_options(task_runner=DaskTaskRunner(cluster_kwargs=cluster))()
    results = open_campaign("study.toml").results
    assert answers(results) == answers(expected)
    assert results["runs"] == expected["runs"]
    assert (project.campaign / "report.html").exists()
    again = Counter((project.folder / "finished.log").read_text().splitlines())
    tests = project.query("SELECT count(*) FROM setbacks WHERE cause = 'test'")[0][0]
    assert again.total() - len(again) == tests
    assert not (receipts / "tasks").exists()


def test_a_function_is_retried_in_a_pool_of_processes(project, tmp_path):
    body = (
        'tried = pathlib.Path(__file__).with_name(str(x["a"]) + ".tried")\n'
        "if not tried.exists():\n    tried.touch()\n    raise OSError\n"
        'return {"y": x["a"], "curve": [x["b"], 2.0]}'
    )
    plain = Project(tmp_path / "plain")
    for each in (project, plain):
        each.python_study("[sweep]\nruns = 3\n", body, "retries = 1")
    mine.with_options(task_runner=ProcessPoolTaskRunner(max_workers=1))()
    assert answers(open_campaign("study.toml").results) == answers(plain.run())
    assert sorted(project.calls()) == sorted(plain.calls())


def test_cancelling_the_flow_stops_its_solvers(project, monkeypatch):
    monkeypatch.setattr(link, "POLL_SECONDS", 0.3)
    project.command_study("[sweep]\nruns = 4\n", f'mkdir "$3/one" || {GATED}')
    runner, name = ThreadPoolTaskRunner(max_workers=2), f"mine in {os.getpid()}"

    def cancel():
        wait_until(lambda: len(project.calls()) == 3, "two runs to wait")
        client.set_flow_run_state(flow_run(client, name).id, Cancelling())
        wait_until(lambda: flow_run(client, name).state.is_cancelled(), "the flow to end")
        assert not solvers(project)

    with get_client(sync_client=True) as client:
        with meanwhile(cancel, lambda: project.write("go", "")), pytest.raises(Abort):
            mine.with_options(task_runner=runner, flow_run_name=name)()
        assert flow_run(client, name).state.is_cancelled()
    assert len(project.calls()) == 3
    assert open_campaign("study.toml").runs == {"total": 1, "new": 1, "failed": 0}


def test_rounds_give_up_on_a_broken_model_and_store_nothing_of_an_outage(project):
    body = 'test ! -e "$3/down" || { echo no licence; exit 9; }'
    project.command_study("[sweep]\nruns = 12\n[compute]\nworkers = 3\npatience = 0.2\n", body)
    down = project.write("down", "")
    with pytest.raises(ModelError, match="runs all failed"):
        by_hand()

    down.unlink()
    runs = ask.fn("study.toml")
    assert len(runs) == 3
    made = [evaluate.fn("study.toml", run) for run in runs]
    assert [tell.fn("study.toml", made) for _ in range(2)] == [3, 0]
    with pytest.raises(InputError, match="another campaign's"):
        tell.fn("study.toml", made, "elsewhere")
    with pytest.raises(InputError, match="give what `evaluate` returns"):
        tell.fn("study.toml", runs)
    with pytest.raises(PlatformError, match="No `evaluate` task of this round came to its end"):
        tell.fn("study.toml", [MemoryError()])

    down.touch()
    with pytest.raises(PlatformError, match="An outage has outlasted"):
        by_hand()
    down.unlink()
    assert by_hand()["runs"] == {"total": 12, "new": 9, "failed": 0}
