"""The flows on a real Prefect server, with a real worker."""

import json
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from prefect import flow, get_client
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter
from prefect.exceptions import Abort, CancelledRun, ObjectNotFound
from prefect.settings import get_current_settings
from prefect.states import Cancelling
from scipy import stats

from benchmarks import services
from benchmarks.services import BIN, Service, wait_until
from sobol_flows import (
    ClusterSettings,
    Study,
    open_campaign,
    run_calibration,
    run_campaign,
    run_sensitivity,
    run_sweep,
)
from sobol_flows.session import link, long_runs
from tests.flows.prefect_server import (
    Wire,
    flow_run,
    flow_states,
    log_of,
    meanwhile,
    served_by,
    solvers,
    task_runs,
)
from tests.projects import Project

DEPLOYMENT = Path(__file__).parents[2] / "deploy/prefect.yaml"
EVERY_FIVE_SECONDS = "* * * * * */5"
GATED = 'until test -e "$3/go"; do sleep 0.1; done'
# The first two runs end, and the others wait.
GATED_LATER = f'mkdir "$3/one" || mkdir "$3/two" || {GATED}'


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    port = services.free_port()
    with services.prefect_server(tmp_path_factory.mktemp("prefect"), port):
        yield services.prefect_url(port)


@pytest.fixture
def client(url, monkeypatch):
    monkeypatch.setattr(link, "POLL_SECONDS", 0.5)
    monkeypatch.setattr(long_runs, "LONG_RUN_SECONDS", 1.0)
    with served_by(url), get_client(sync_client=True) as client:
        yield client


def named(study, name):
    """So that its flow runs can be told from those of other tests."""
    return study.rename(study.with_stem(name))


def test_a_deployment_runs_on_schedule_drops_an_overlap_and_can_be_cancelled(project, url, client):
    study = project.command_study('[sensitivity]\nmethod = "pce"\nmax_runs = 32\n', GATED)
    project.write("prefect.yaml", DEPLOYMENT.read_text().replace("0 22 * * *", EVERY_FIVE_SECONDS))
    env = services.environment(
        project.folder,
        PREFECT_API_URL=url,
        SOBOL_STUDY=str(study),
        PREFECT_WORKER_QUERY_SECONDS="1",
        PREFECT_WORKER_PREFETCH_SECONDS="0",
    )
    command = [BIN / "prefect", "worker", "start", "--pool", "sobol", "--type", "process"]
    command += ["--install-policy", "never", "--limit", "2"]

    def runs(*states):
        wanted = FlowRunFilter(state={"type": {"any_": states}}, deployment_id={"is_null_": False})
        return client.read_flow_runs(flow_run_filter=wanted)

    def drop_scheduled():
        for run in runs("SCHEDULED"):  # A pause leaves these, and the worker would start them.
            with suppress(ObjectNotFound):
                client.delete_flow_run(run.id)

    def is_one_left():
        drop_scheduled()
        return len(runs("SCHEDULED", "PENDING", "RUNNING")) == 1

    with Service(command, env, project.folder / "worker.log", client.read_work_pools):
        deploy = [BIN / "prefect", "--no-prompt", "deploy", "--prefect-file", "prefect.yaml"]
        subprocess.run([*deploy, "--all"], cwd=project.folder, env=env, check=True)
        (deployment,) = client.read_deployments()
        assert deployment.name == "nightly" + str(study).replace("/", ":")
        wait_until(lambda: len(runs("PENDING", "RUNNING", "CANCELLED")) > 1, "two runs", 300)
        client.pause_deployment(deployment.id)
        drop_scheduled()
        wait_until(project.calls, "the first scheduled run", 300)
        dropped = wait_until(lambda: runs("CANCELLED"), "an overlapping run to be dropped")[0]
        assert "running already" in dropped.state.message
        wait_until(is_one_left, "the other runs to end")
        (first,) = runs("RUNNING")
        # With a lease, Prefect would kill the run in an outage.
        assert not first.state.state_details.deployment_concurrency_lease_id

        assert solvers(project)
        client.set_flow_run_state(first.id, Cancelling())
        wait_until(lambda: client.read_flow_run(first.id).state.is_cancelled(), "it to end")
        wait_until(lambda: not solvers(project), "the solvers to be stopped")
    cut_off = len(project.calls())
    project.write("go", "")
    project.assert_nothing_is_left()
    made = run_campaign(study).runs
    assert made["failed"] == 0
    assert len(project.calls()) == made["total"] + cut_off


def test_studies_of_one_name_keep_their_own_artifacts(tmp_path, client):
    for folder in ("north", "south"):
        study = Project(tmp_path / folder).python_study('[sensitivity]\nmethod = "pce"\n')
        run_sensitivity(named(study, "twin"), workers=1)
    artifacts = client.read_artifacts(artifact_filter=ArtifactFilter(key={"like_": "twin-"}))
    assert len({artifact.key for artifact in artifacts}) == 4
    assert [each.data for each in artifacts if each.type == "progress"] == [100, 100]
    assert ['"inputs": "a"' in each.data for each in artifacts if each.type == "table"] == [
        True
    ] * 2


def test_long_runs_show_as_task_runs_with_their_inputs_and_logs(project, client):
    body = f"""
    echo "solving for $1"
    case $1 in 0.25) {GATED} ;; 0.5) {GATED}; echo diverged >&2; exit 3 ;; esac
    """
    project.write("points.csv", "a,b\n0.25,0\n0.5,0\n0.75,0\n")
    study = named(project.command_study('[sweep]\ntable = "points.csv"\n', body), "shown")

    def shown(state):
        runs = task_runs(client, "sweep of shown", "run ")
        return [log_of(client, run) for run in runs if run.state.name == state]

    def watch():
        wanted = ["Inputs: a = 0.25, b = 0.0", "Inputs: a = 0.5, b = 0.0"]
        wait_until(lambda: sorted(shown("Running")) == wanted, "the runs to be shown")

    with meanwhile(watch, lambda: project.write("go", "")):
        run_sweep(study, workers=3)
    wait_until(lambda: not shown("Running"), "the runs' ends to be shown")
    assert any("a = 0.25, b = 0.0\nsolving for 0.25\n" in log for log in shown("Completed"))
    assert ["solving for 0.5\ndiverged" in log for log in shown("Failed")] == [True]
    project.campaign = study.with_suffix(".campaign")
    assert project.query("SELECT count(*) FROM runs WHERE log != ''") == [(1,)]


@pytest.mark.parametrize(("cancelled", "jobs"), [("campaign", "workers"), ("sweep", "per_run")])
def test_cancelling_stops_a_plain_sobol_run(project, client, request, cancelled, jobs):
    name, sections = f"stop-{cancelled}", "[sweep]\nruns = 6\n"
    if jobs == "per_run":
        request.getfixturevalue("slurm")
        sections += '[compute]\ncluster = "slurm"\njobs = "per_run"\n'
    study = named(project.command_study(sections, GATED_LATER), name)

    def cancel():
        wait_until(lambda: len(project.calls()) == 4, "two runs to wait")
        wait_until(lambda: len(shown("Running")) == 2, "them to be shown")
        client.set_flow_run_state(flow_run(client, f"{cancelled} of {name}").id, Cancelling())
        wait_until(lambda: flow_states(client, name)[f"campaign of {name}"] == "Cancelled", "it")
        assert not solvers(project)

    def shown(state):
        runs = task_runs(client, f"sweep of {name}", "run ")
        return [run for run in runs if run.state.name == state]

    with meanwhile(cancel, lambda: project.write("go", "")):
        message = project.refusal("run", study, "--workers", 2, code=143)
    assert "sobol: cancelled in Prefect. Finished runs are kept" in message
    assert list(flow_states(client, name).values()) == ["Cancelled", "Cancelled"]
    wait_until(lambda: len(shown("Cancelled")) == 2, "the stopped runs to be shown so")
    assert [run.state.name for run in task_runs(client, f"sweep of {name}", "eval")] == [
        "Cancelled"
    ]
    campaign = open_campaign(study)
    assert "jobs" not in json.loads(project.ok("status", study, "--json"))
    assert (campaign.status, campaign.runs) == ("running", {"total": 2, "new": 2, "failed": 0})


@pytest.mark.parametrize(
    ("cancelled", "raised", "outer_state"),
    [("outer", Abort, "Cancelled"), ("campaign", CancelledRun, "Failed")],
)
def test_cancelling_stops_a_nested_flow(project, client, cancelled, raised, outer_state):
    name, heard = f"nested-{cancelled}", []
    study = named(project.command_study("[sweep]\nruns = 4\n", GATED), name)
    hooks = [lambda flow, run, state: heard.append(state.name)]

    @flow(flow_run_name=f"middle of {name}")
    def middle():
        run_campaign.with_options(retries=2, on_cancellation=hooks)(study, workers=1)

    @flow(flow_run_name=f"outer of {name}")
    def outer():
        middle()

    def cancel():
        wait_until(project.calls, "a run")
        client.set_flow_run_state(flow_run(client, f"{cancelled} of {name}").id, Cancelling())
        wait_until(lambda: flow_states(client, name)[f"outer of {name}"] == outer_state, "its end")

    with meanwhile(cancel, lambda: project.write("go", "")), pytest.raises(raised):
        outer()
    assert list(flow_states(client, name).values()) == [outer_state] * 2 + ["Cancelled"] * 2
    assert (heard, len(project.calls())) == (["Cancelled"], 1)


def test_the_flows_nest_in_a_users_own_and_take_a_block(project, client):
    project.python_study("")
    ClusterSettings(compute={"cores_per_run": 3}).save("wide")
    project.edit("return 3", "import os\n    return int(os.environ['OMP_NUM_THREADS'])", "model.py")
    study = Study(
        model={"python": "model.py:simulate"},
        inputs={"a": stats.norm(0, 1), "b": (0, 1e-9)},
        sweep={"runs": 2},
        sensitivity={"method": "pce", "max_runs": 32},
        compute={"block": "wide"},
        path=project.folder / "built.toml",
    )

    @flow
    def pipeline():
        return run_sensitivity(study), run_campaign(study, workers=1)

    screened, whole = pipeline()
    assert (screened["sweep"]["status"], whole.runs["new"]) == ("running", 2)
    assert whole.surrogate().predict({"a": 1, "b": 0})["y"] == pytest.approx([3], abs=1e-6)
    assert list(whole.indices["estimate"]) == pytest.approx([1, 0, 1, 0], abs=1e-6)
    nested = [run for run in client.read_flow_runs() if run.name == "campaign of built"]
    assert [run.parent_task_run_id is not None for run in nested] == [True]


def test_serve_needs_no_server_of_the_users(project):
    project.python_study("[sweep]\nruns = 4\n")
    assert "five fields" in project.refusal("serve", "study.toml", "--cron", "nightly")
    quick = {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    server = project.start("serve", "study.toml", "--cron", EVERY_FIVE_SECONDS, **quick)
    report = project.campaign / "report.html"
    wait_until(lambda: report.exists() or server.poll() is not None, "a scheduled run", 300)
    assert server.poll() is None, (project.folder / "driver.log").read_text()
    server.terminate()
    server.wait(120)
    assert open_campaign(project.campaign).runs["total"] == len(project.calls()) == 4
    project.assert_nothing_is_left()


def test_a_campaign_goes_on_through_outages_of_its_server(project, url, client, capsys):
    """The server goes during the sweep, is back during the next stage, and goes again for good."""
    body = 'until test -e "$3/go" -o -e "$3/go-$1"; do sleep 0.1; done'
    project.write("points.csv", "a,b\n0.25,0\n")
    stages = '[sweep]\ntable = "points.csv"\n[sensitivity]\nmethod = "pce"\nmax_runs = 32\n'
    study, wire = named(project.command_study(stages, body), "cut"), Wire(url)

    def disturb():
        wait_until(project.calls, "the sweep's run")
        wire.cut()
        project.write("go-0.25", "")
        wait_until(lambda: len(project.calls()) > 1, "the next stage")
        wire.mend()
        wait_until(lambda: flow_states(client, "sweep of cut")["sweep of cut"] == "Completed", "it")
        wire.cut()

    wire.mend()
    with served_by(wire.url), meanwhile(disturb, lambda: project.write("go", "")):
        campaign = run_campaign(study, workers=2)
        wire.mend()  # Or Prefect's sender of events would take a minute to give up.
    wire.cut()
    assert campaign["sensitivity"]["status"] == "converged"
    assert len(project.calls()) == campaign.runs["total"]
    assert capsys.readouterr().err.count("does not answer") == 1


def test_a_server_that_is_down_from_the_start_is_one_notice(project):
    project.python_study("[sweep]\nruns = 4\n[sensitivity]\nmethod = 'pce'\n")
    with served_by(services.prefect_url(services.free_port())):
        result = project.sobol("run", "study.toml", "--json")
        assert (result.code, result.err.count("does not answer")) == (0, 1)
        assert json.loads(result.out)["status"] == "converged"
        project.edit("[inputs]", "[compute]\nblock = 'hpc'\n[inputs]")
        assert "which holds the block 'hpc', does not answer" in project.refusal(code=1)
        project.edit("block = 'hpc'", "")
        refusal = project.refusal("serve", "study.toml", "--cron", "0 0 * * *", code=1)
        assert "which is to keep the schedule, does not answer" in refusal


def test_with_options_keeps_the_embedded_server_and_takes_large_observations(project):
    project.python_study("", 'return [x["a"] * step for step in range(40_000)]')
    observed = (np.arange(40_000) / 3).tolist()
    assert len(json.dumps(observed)) > 512 * 2**10
    study = Study(
        model={"python": "model.py:simulate"},
        inputs={"a": (0, 1), "b": 0},
        calibration={"observations": {"values": {"y": observed}}, "max_runs": 6},
        path=project.folder / "built.toml",
    )
    heard = []

    def listen(flow, run, state):
        heard.append((flow.name, get_current_settings().api.url is not None))

    mine = run_calibration.with_options(name="mine").with_options(on_completion=[listen])
    campaign = mine(study, workers=1)
    assert campaign["calibration"]["best"]["inputs"]["a"] == pytest.approx(1 / 3, abs=1e-3)
    assert heard == [("mine", True)]


def test_other_library_versions_are_named_once(project):
    project.python_study("[sweep]\nruns = 4\n")
    ask = ("ask", "study.toml", "runs.csv")
    assert "versions" not in project.sobol(*ask).err
    project.query("UPDATE calls SET versions = json_set(versions, '$.numpy', '1.0')")
    notice = f"other versions: numpy 1.0 (now {np.__version__}). Its runs are kept"
    assert notice in project.sobol(*ask).err
    assert "versions" not in project.sobol(*ask).err
