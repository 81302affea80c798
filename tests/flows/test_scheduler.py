"""Campaigns on a Dask scheduler and workers that are processes of their own."""

import signal

import dask
import psutil
import pytest
from distributed import Security

from benchmarks import services
from benchmarks.services import dask_scheduler, dask_worker, wait_until
from sobol_flows import open_campaign
from tests.projects import on_private_disk


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("dask"), services.free_port()
    with dask_scheduler(folder, port):
        yield folder, f"tcp://127.0.0.1:{port}"


def compute(address, more=""):
    return f'[compute]\naddress = "{address}"\n{more}\n'


def test_a_worker_that_cannot_see_the_study_is_sent_its_files(project, cluster):
    hide = on_private_disk(project.folder, "1m")
    project.write("lib/offset.txt", "10")
    project.write("physics.py", "def formula(a):\n    return 2 * a\n")
    project.write("deck.tpl", "{a}")
    project.write(
        "solve.py",
        """
        import os, physics
        print(physics.formula(float(open("deck").read())) + float(open("lib/offset.txt").read()))
        open("threads", "w").write(os.environ["OMP_NUM_THREADS"])
        """,
    )
    project.write(
        "study.toml",
        '[model]\ncommand = ["{python}", "solve.py"]\ntemplates = { deck = "deck.tpl" }\n'
        'files = ["lib"]\noutputs = { y = {}, threads = { file = "threads" } }\n'
        "[inputs]\na = [0, 1]\n[sweep]\nruns = 4\n" + compute(cluster[1], "cores_per_run = 2"),
    )
    with dask_worker(*cluster, 2, wrapper=hide):
        project.run()
    table = open_campaign(project.campaign).table()
    assert list(table["y"]) == pytest.approx(list(2 * table["a"] + 10))
    assert set(table["threads"]) == {2}
    assert not (project.campaign / "runs").exists()


def test_a_run_that_kills_its_worker_fails_after_bounded_tries_and_alone(project, cluster):
    killer = """\
import psutil
if x["a"] < 1 / 8:
    psutil.Process().parent().parent().kill()
time.sleep(0.5)
return x["a"]"""
    project.python_study("[sweep]\nruns = 8\n" + compute(cluster[1]), killer)
    restarted = ["sh", "-c", 'while true; do "$@"; done', "sh"]
    with dask_worker(*cluster, 2, wrapper=restarted):
        assert project.run()["runs"] == {"total": 8, "new": 8, "failed": 1}
    table = open_campaign(project.campaign).table().sort_values("a")
    assert table["error"].iloc[0] == "its worker died, in each of 3 tries"


def test_runs_outlive_a_killed_driver_and_are_adopted_but_not_an_interrupted_one(project, cluster):
    gated = "while not pathlib.Path('go').exists():\n    time.sleep(0.05)\ntime.sleep(1)\nreturn 1"
    project.python_study("[sweep]\nruns = 2\n" + compute(cluster[1]), gated)
    with dask_worker(*cluster, 2) as worker:
        driver = project.start("run", "study.toml")
        project.wait_for_calls(2, driver)
        driver.send_signal(signal.SIGINT)
        project.finish(driver, 130)
        family = psutil.Process(worker.process.pid)
        wait_until(lambda: not family.children(), "the worker's runs to be stopped", 20)

        driver = project.start("run", "study.toml")
        project.wait_for_calls(4, driver)
        driver.kill()
        project.write("go", "")
        wait_until(lambda: len(list(project.campaign.glob("runs/*.json"))) == 2, "the runs")
        assert project.run()["runs"] == {"total": 2, "new": 2, "failed": 0}
    assert len(project.calls()) == 4
    assert not list(project.campaign.glob("runs/*"))


def test_a_scheduler_behind_tls(project, tmp_path):
    security, port = Security.temporary(), services.free_port()
    cert, key = project.write("cert.pem", security.tls_ca_file), project.folder / "key.pem"
    key.write_text(security.tls_client_key)
    options = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    address = f"tls://127.0.0.1:{port}"
    tls = 'shared_files = false\ntls = { ca_file = "cert.pem", cert = "cert.pem", key = "key.pem" }'
    project.write("model.py", "import physics\nsimulate = physics.formula\n")
    project.write("physics.py", "def formula(x):\n    return x['a']\n")
    project.write(
        "study.toml",
        '[model]\npython = "model.py:simulate"\n[inputs]\na = [0, 1]\n[sweep]\nruns = 4\n'
        + compute(address, tls),
    )
    with dask_scheduler(tmp_path, port, *options), dask_worker(tmp_path, address, 1, *options):
        assert project.run()["runs"] == {"total": 4, "new": 4, "failed": 0}


def test_an_absent_scheduler_is_one_message(project):
    project.python_study("[sweep]\n" + compute(f"tcp://127.0.0.1:{services.free_port()}"))
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        assert "No Dask scheduler answers" in project.refusal(code=1)
