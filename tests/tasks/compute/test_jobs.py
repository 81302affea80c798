"""Job scripts, checked as text: of these queues, only Slurm is ever started by the tests."""

import datetime
import tomllib
from pathlib import Path

import pytest

from sobol_core.errors import InputError
from sobol_tasks.compute.queues.directives import avoiding
from sobol_tasks.compute.queues.jobs import cluster_arguments
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.settings import ComputeSettings, merged_keys

PBS = tomllib.loads((Path(__file__).parents[3] / "deploy/pbs.toml").read_text())["compute"]
SITE_OPTIONS = {
    "lsf": {"lsf_units": "mb"},
    "sge": {"job_extra_directives": ["-pe smp 16"], "resource_spec": "h_vmem=2G"},
}


def script(tmp_path, avoided=(), **keys):
    settings = ComputeSettings.parse(keys)
    arguments = avoiding(avoided, settings, cluster_arguments(settings, tmp_path, tmp_path))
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
    assert ComputeSettings(cluster=cluster, options={"walltime": text}).walltime_seconds == seconds


@pytest.mark.parametrize(
    ("cluster", "lines", "gone"),
    [
        (
            "slurm",
            ["--nodes=2", "--ntasks=8", "--cpus-per-task=2", "--mem=4G", "-t 01:30:00"],
            "-n 1",
        ),
        (
            "pbs",
            ["select=2:ncpus=8:mpiprocs=4:ompthreads=2:mem=4096MB", "place=scatter"],
            "select=1",
        ),
        ("lsf", ["#BSUB -n 16", '#BSUB -R "span[ptile=8]"', "#BSUB -W 01:30"], "hosts=1"),
    ],
)
def test_a_job_asks_for_the_tasks_of_a_run_on_several_nodes(tmp_path, cluster, lines, gone):
    keys = {"nodes": 2, "ranks": 8, "cores_per_run": 16, "memory_per_run": "8GiB"}
    text = script(tmp_path, cluster=cluster, walltime="90m", **keys)
    assert [line for line in lines if line not in text] == []
    assert gone not in text
    assert text.rpartition("--nthreads ")[2].startswith("1 ")


def test_what_the_user_asks_in_the_queues_own_terms_stays(tmp_path):
    options = {"job_extra_directives": ["--ntasks=4", "-x old"], "job_script_prologue": ["first"]}
    text = script(tmp_path, {"bad"}, cluster="slurm", ranks=4, setup=["second"], options=options)
    assert text.count("--ntasks") == 1
    assert "#SBATCH --exclude=old,bad" in text
    assert text.index("first") < text.index("second") < text.index("dask_worker")


def test_the_default_walltime_is_the_one_that_a_job_asks_for(tmp_path):
    assert ComputeSettings(cluster="slurm").walltime_seconds == 1800
    assert "#SBATCH -t 00:30:00" in script(tmp_path, cluster="slurm")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nodes": 2}, "nodes: this is for a job queue"),
        ({"nodes": 2, "address": "tcp://127.0.0.1:1"}, "nodes: this is for a job queue"),
        ({"walltime": "1h"}, "walltime: .*model.timeout"),
        ({"ranks": 3, "cores_per_run": 4}, "cores_per_run: .*multiple of its 3 ranks"),
        ({"cluster": "pbs", "nodes": 2, "ranks": 3}, "ranks: .*multiple of the 2 nodes"),
        ({"cluster": "pbs", "nodes": 2, "options": {"cores": 8}}, "options.cores: .*one run"),
        ({"cluster": "pbs", "walltime": 60, "options": {"walltime": "1"}}, "not both"),
        ({"cluster": "pbs", "walltime": "1:30"}, 'walltime: .*"90m"'),
        ({"cluster": "pbs", "setup": "module load x"}, "setup: .*list"),
        ({"cluster": "pbs", "setup": ["#PBS -l gpus=1"]}, "setup: .*job_extra_directives"),
        ({"cluster": "pbs", "max_time": "500ms"}, 'max_time: .*"90m"'),
        ({"cluster": "pbs", "walltime": datetime.time(4)}, 'walltime: .*"04:00:00"'),
        ({"cluster": "pbs", "options": {"processes": 0}}, "options.processes: .*from 1"),
        ({"cluster": "sge", "ranks": 2}, "-pe"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        script(tmp_path, **keys)


def test_a_studys_walltime_prevails_over_a_blocks_in_either_form():
    forms = [({"walltime": "1h"}, 3600), ({"options": {"walltime": "02:00:00"}}, 7200)]
    for (saved, _), (own, seconds) in (forms, reversed(forms)):
        keys = merged_keys({"cluster": "slurm"} | saved, own)
        assert ComputeSettings.parse(keys).walltime_seconds == seconds
