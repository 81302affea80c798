"""The scripts of per-run jobs, their options, and who gets a run that two parties reach for."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from sobol_core.errors import InputError
from sobol_tasks.compute.per_run.commands import QueueCommands
from sobol_tasks.compute.per_run.script import JobScripts, check_per_run
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.job_files import Claim, JobFiles

REQUEST = {
    "jobs": "per_run",
    "nodes": 2,
    "ranks": 8,
    "cores_per_run": 16,
    "memory_per_run": "4GiB",
    "walltime": "26h",
    "options": {"queue": "long", "account": "lab", "job_extra_directives": ["-own"]},
}
DIRECTIVES = {
    "slurm": "--nodes=2|--ntasks=8|--ntasks-per-node=4|--cpus-per-task=2|--mem=2097152K"
    '|--time=26:00:00|--partition="long"|--account="lab"|--output=job.log|--exclude=bad',
    "pbs": "-l select=2:ncpus=8:mpiprocs=4:ompthreads=2:mem=2048mb|-l walltime=26:00:00|-q long"
    "|-A lab|-N sobol-job|-o job.log",
    "lsf": '-n 16|-R "span[ptile=8]"|-M 2048MB|-W 26:00|-q "long"|-P "lab"|-o job.log',
}


@pytest.mark.parametrize("cluster", DIRECTIVES)
def test_the_request_reaches_the_script(cluster, tmp_path):
    settings = ComputeSettings.parse(REQUEST | {"cluster": cluster})
    scripts = JobScripts(settings, QueueCommands(cluster), tmp_path)
    text = scripts.text("job", JobFiles(tmp_path, "job"), {"bad"})
    header = {line.partition(" ")[2] for line in text.partition("\ncd ")[0].splitlines()}
    assert {*DIRECTIVES[cluster].split("|"), "-own"} <= header
    assert "/dev/null" not in text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cluster": "sge"}, "jobs: .* on SGE, remove this key"),
        ({"shared_files": False}, "shared_files: "),
        ({"options": {"queu": "long"}}, "options.queu: .* Did you mean 'queue'"),
        ({"options": {"walltime": "1\nrm"}}, "options.walltime: "),
        ({"options": {"job_extra_directives": "-own"}}, "options.job_extra_directives: "),
        ({"options": {"queue": "long\nrm"}}, "options.queue: give one line"),
    ],
)
def test_what_such_jobs_cannot_do_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        check_per_run(ComputeSettings.parse({"cluster": "slurm", "jobs": "per_run"} | keys))


def test_a_run_goes_to_the_job_or_is_withdrawn_but_never_both(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        for number in range(100):
            files = JobFiles(tmp_path, str(number))
            acts = [partial(files.take, Claim("7")), files.withdraw][:: (-1) ** number]
            took, withdrew = list(threads.map(lambda act: act(), acts))[:: (-1) ** number]
            assert took != withdrew
            assert files.withdraw() == withdrew
            assert files.read_claim() == (Claim("7") if took else None)


def test_a_withdrawn_job_that_starts_anyway_leaves_its_task_alone(tmp_path):
    for name in ("withdrawn", "wanted"):
        files = JobFiles(tmp_path, name)
        files.task.write_bytes(pickle.dumps("no task"))
        if name == "withdrawn":
            files.withdraw()
        runner = [sys.executable, "-m", "sobol_tasks.compute.per_run.runner"]
        subprocess.run([*runner, tmp_path, name, "0"], check=True)
    assert [path.stem for path in tmp_path.glob("*.receipt")] == ["wanted"]
    assert "could not read its task" in files.read_receipt().refusal
