import gc
import os
import tempfile
from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings

# Before NumPy and Prefect are imported, and inherited by every process that a test starts.
os.environ["DO_NOT_TRACK"] = "1"
os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["PREFECT_HOME"] = (_prefect_home := tempfile.TemporaryDirectory()).name
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
os.environ["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "180"
os.environ.pop("PREFECT_API_URL", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

gc.set_threshold(200_000)  # As the command does: it halves the time that Prefect takes to load.

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The campaigns are the slow tests. Begun first, they leave no worker idle at the end."""
    items.sort(key=lambda item: item.path.parent.name != "flows")


@pytest.fixture
def project(tmp_path):
    from benchmarks.services import survivors
    from tests.projects import Project

    project = Project(tmp_path / "project")
    yield project
    for process in survivors(project.folder):
        with suppress(psutil.Error):
            process.kill()


@pytest.fixture(scope="session")
def slurm_conf(tmp_path_factory):
    from benchmarks import services
    from tests.projects import need, need_programs

    need_programs("slurmctld", "slurmd", "munged", "slurmdbd", "mariadbd", "my_print_defaults")
    need(os.geteuid() == 0, "starting Slurm needs root")
    with services.slurm(tmp_path_factory.mktemp("slurm"), accounting=True, cores=8) as conf:
        yield conf


@pytest.fixture
def slurm(slurm_conf, monkeypatch):
    """A real one-node Slurm, which all tests of this process share."""
    monkeypatch.setenv("SLURM_CONF", str(slurm_conf))
    return slurm_conf
