"""The flows on a real Prefect server, with a real worker."""

import subprocess
from pathlib import Path

import pytest
from prefect import flow, get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.states import Cancelling
from scipy import stats

from benchmarks import services
from benchmarks.services import BIN, Service, wait_until
from sobol_flows import ClusterSettings, Study, open_campaign, run_campaign, run_sensitivity

DEPLOYMENT = (Path(__file__).parents[2] / "deploy/prefect.yaml").read_text()
EVERY_FIVE_SECONDS = "* * * * * */5"
GATED = 'until test -e "$3/go"; do sleep 0.1; done'


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    port = services.free_port()
    with services.prefect_server(tmp_path_factory.mktemp("prefect"), port):
        yield services.prefect_url(port)


@pytest.fixture
def client(url):
    with temporary_settings({PREFECT_API_URL: url}), get_client(sync_client=True) as client:
        yield client


def flow_runs(client, state):
    wanted = FlowRunFilter(state={"type": {"any_": [state]}}, deployment_id={"is_null_": False})
    return client.read_flow_runs(flow_run_filter=wanted)


def test_a_deployment_runs_on_schedule_survives_overlap_and_can_be_cancelled(project, url, client):
    study = project.command_study('[sensitivity]\nmethod = "pce"\nmax_runs = 32\n', GATED)
    project.write("prefect.yaml", DEPLOYMENT.replace("0 22 * * *", EVERY_FIVE_SECONDS))
    env = services.environment(
        project.folder,
        PREFECT_API_URL=url,
        SOBOL_STUDY=str(study),
        PREFECT_WORKER_QUERY_SECONDS="1",
        PREFECT_WORKER_PREFETCH_SECONDS="0",
    )
    command = [BIN / "prefect", "worker", "start", "--pool", "sobol", "--type", "process"]
    command += ["--install-policy", "never"]
    with Service(command, env, project.folder / "worker.log", client.read_work_pools):
        deploy = [
            BIN / "prefect",
            "--no-prompt",
            "deploy",
            "--prefect-file",
            "prefect.yaml",
            "--all",
        ]
        subprocess.run(deploy, cwd=project.folder, env=env, check=True)
        wait_until(project.calls, "the first scheduled run", 300)
        wait_until(lambda: flow_runs(client, "CANCELLED"), "an overlapping run to be dropped")

        solvers = [p for p in services.survivors(project.folder) if "solver.sh" in p.cmdline()]
        (running,) = flow_runs(client, "RUNNING")
        client.set_flow_run_state(running.id, Cancelling())
        wait_until(lambda: not any(p.is_running() for p in solvers), "the solvers to be stopped")
        assert solvers
        cut_off = len(project.calls())

        project.write("go", "")
        wait_until(lambda: flow_runs(client, "COMPLETED"), "a run to complete", 300)
    runs = open_campaign(project.campaign).runs
    assert runs["failed"] == 0
    assert len(project.calls()) <= runs["total"] + cut_off
    # The cancelled run has left a progress bar under the same key.
    artifacts = [(artifact.key, artifact.data) for artifact in client.read_artifacts()]
    assert ("study-sensitivity-progress", 100) in artifacts
    assert '"inputs": "a"' in dict(artifacts)["study-sensitivity"]
    assert "sensitivity of study" in {run.name for run in client.read_flow_runs()}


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


def test_a_server_that_is_down_is_one_message(project):
    project.python_study("[sweep]\n")
    with temporary_settings({PREFECT_API_URL: services.prefect_url(services.free_port())}):
        assert "does not answer" in project.refusal(code=1)
