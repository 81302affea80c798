"""Job scripts, checked as text: of these queues, only Slurm is ever started by the tests."""

import tomllib
from pathlib import Path

import pytest

from sobol_core.errors import InputError
from sobol_tasks.compute.queues.jobs import cluster_arguments
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.settings import ComputeSettings

PBS = tomllib.loads((Path(__file__).parents[3] / "deploy/pbs.toml").read_text())["compute"]
SITE_OPTIONS = {
    "lsf": {"walltime": "04:00", "lsf_units": "mb"},
    "sge": {"job_extra_directives": ["-pe smp 16"], "resource_spec": "h_vmem=2G"},
}


def script(tmp_path, **keys):
    settings = ComputeSettings.parse(keys)
    arguments = cluster_arguments(settings, tmp_path)
    for key in ("scheduler_options", "shared_temp_directory", "silence_logs"):
        del arguments[key]
    kind = QUEUES[settings.cluster].cluster_class()
    job = kind.job_cls("tcp://127.0.0.1:1", name="w", **arguments)
    return job.job_script()


@pytest.mark.parametrize(
    ("cluster", "lines"),
    [
        ("slurm", ["#SBATCH -p workq", "#SBATCH --cpus-per-task=16", "#SBATCH --mem=30G"]),
        ("pbs", ["#PBS -q workq", "#PBS -l select=1:ncpus=16:mem=30GB", "walltime=04:00:00"]),
        ("sge", ["#$ -q workq", "#$ -l h_rt=04:00:00", "#$ -pe smp 16", "#$ -l h_vmem=2G"]),
        ("lsf", ["#BSUB -q workq", "#BSUB -n 16", "#BSUB -M 32000", "#BSUB -W 04:00"]),
    ],
)
def test_a_job_asks_for_its_runs_cores_and_memory(tmp_path, cluster, lines):
    options = PBS["options"] | SITE_OPTIONS.get(cluster, {})
    text = script(tmp_path, **PBS | {"cluster": cluster, "options": options})
    assert [line for line in lines if line not in text] == []
    assert text.rpartition("--nthreads ")[2].startswith("4 ")


def test_a_jobs_memory_limits_its_runs(tmp_path):
    options = {"cores": 8, "memory": "10GB"}
    text = script(tmp_path, cluster="slurm", memory_per_run="4GB", options=options)
    assert text.rpartition("--nthreads ")[2].startswith("2 ")


def test_sge_is_not_left_to_oversubscribe_a_node(tmp_path):
    with pytest.raises(InputError, match="-pe smp"):
        script(tmp_path, cluster="sge", cores_per_run=4)


def test_memory_needs_a_unit(tmp_path):
    with pytest.raises(InputError, match=r"memory_per_run.*4GB"):
        script(tmp_path, cluster="slurm", memory_per_run="4")


@pytest.mark.parametrize(
    ("cluster", "text", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "2:30", 150),
        ("slurm", "1-12", 129_600),
        ("slurm", "1-00:30", 88_200),
        ("slurm", "UNLIMITED", None),
        ("pbs", "04:00:10", 14_410),
        ("sge", "3600", 3600),
        ("lsf", "2:30", 9000),
    ],
)
def test_each_queue_reads_a_walltime_in_its_own_way(cluster, text, seconds):
    assert QUEUES[cluster].walltime_seconds(text) == seconds
