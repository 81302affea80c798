"""Lines of a job's header that dask-jobqueue cannot write: MPI tasks, and hosts to keep off."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import dask

from sobol_core.errors import InputError
from sobol_tasks.compute.queues.request import JobRequest
from sobol_tasks.compute.settings import ComputeSettings

_EXTRA, _SKIP = "job_extra_directives", "job_directives_skip"
# dask-jobqueue heeds these older names only while the newer ones are not given.
_OLD_NAMES = {_EXTRA: "job_extra", _SKIP: "header_skip", "job_script_prologue": "env_extra"}


def own_lines(settings: ComputeSettings, option: str) -> list[str]:
    """What the user gives for a list of lines, in the study or else in Dask's configuration."""
    for name in (option, _OLD_NAMES[option]):
        if lines := _own(settings, name):
            if not isinstance(lines, list | tuple) or not all(isinstance(x, str) for x in lines):
                raise InputError("give a list of lines, in square brackets.", f"options.{name}")
            return list(lines)
    return []


def asking_for_tasks(settings: ComputeSettings, request: JobRequest) -> dict[str, Any]:
    """dask-jobqueue asks for one task on one node, in which mpirun finds room for one rank.

    A request that the user has made in the queue's own terms, as one must on SGE, stays as it is.
    """
    extra, skipped = own_lines(settings, _EXTRA), own_lines(settings, _SKIP)
    own, cores = " ".join(extra), request.cores // request.nodes
    if settings.cluster == "slurm" and not re.search(r"(^|\s)(-n|--ntasks)", own):
        lines = [f"--nodes={request.nodes}", f"--ntasks={request.tasks}"]
        lines.append(f"--cpus-per-task={request.cores_per_task}")
        replaced = ["#SBATCH -n 1", "#SBATCH --cpus-per-task="]
        if request.nodes > 1:
            lines.append(f"--ntasks-per-node={request.tasks_per_node}")
        is_memory_own = "--mem" in " ".join([own, *skipped]) or _own(settings, "job_mem")
        if request.runs > 1 and not is_memory_own:  # One run's srun would hold all of `--mem`.
            replaced.append("#SBATCH --mem=")
            lines.append(f"--mem-per-cpu={math.ceil(request.memory / request.cores / 2**20)}M")
        return {_EXTRA: [*lines, *extra], _SKIP: [*replaced, *skipped]}
    if settings.cluster == "pbs" and not _own(settings, "resource_spec"):
        ranks = f"mpiprocs={request.tasks_per_node}:ompthreads={request.cores_per_task}"
        memory = f"mem={math.ceil(request.memory_per_node / 2**20)}MB"
        spread = ["-l place=scatter"] if request.nodes > 1 and "place=" not in own else []
        chunks = f"select={request.nodes}:ncpus={cores}:{ranks}:{memory}"
        return {"resource_spec": chunks, _EXTRA: [*spread, *extra]}
    if settings.cluster == "lsf" and request.nodes > 1:
        spread = [] if "span[" in own else [f'-R "span[ptile={cores}]"']
        return {_EXTRA: [*spread, *extra], _SKIP: ["span[hosts=1]", *skipped]}
    return {}


def avoiding(
    hosts: Collection[str], settings: ComputeSettings, options: dict[str, Any]
) -> dict[str, Any]:
    """A job's options, so changed that it keeps off those hosts. PBS has no way to say so."""
    if not hosts or settings.cluster == "pbs":
        return options
    names, extra = sorted(hosts), options.get(_EXTRA) or own_lines(settings, _EXTRA)
    if settings.cluster == "slurm":  # Only the last such line counts.
        own = re.findall(r"(?:^|\s)(?:--exclude[= ]|-x)\s*(\S+)", " ".join(extra))
        line = f"--exclude={','.join([*own, *names])}"
    elif settings.cluster == "sge":
        line = f"-l h=!({'|'.join(names)})"
    else:
        others = " && ".join(f"hname!='{name}'" for name in names)
        line = f'-R "select[{others}]"'
    return options | {_EXTRA: [*extra, line]}


def path_in_directive(path: Path | str, cluster: str) -> str:
    """Queues split a directive at spaces, and Slurm fills in `%` fields even in a folder's name."""
    text = str(path).replace("%", "%%") if cluster == "slurm" else str(path)
    if not re.search(r"""[\s"'\\#]""", text):
        return text
    return '"{}"'.format(re.sub(r'(["\\])', r"\\\1", text))


def _own(settings: ComputeSettings, option: str) -> Any:
    section = settings.options.get("config_name", settings.cluster)
    return settings.options.get(option, dask.config.get(f"jobqueue.{section}.{option}", None))
