"""What one job asks of a queue, whether it holds a Dask worker or a single run."""

import math
from typing import Any, NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.compute.pool import Limit
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.environment import setup_script

# A queue must be given an amount, and these are within a common share for one core of a node.
_DEFAULT_MEMORY_PER_RUN = 2 * 10**9
_DEFAULT_MEMORY_PER_RANK = 10**9


class JobRequest(NamedTuple):
    """`tasks` are the places for MPI ranks in the whole job, each of `cores_per_task` cores.

    `memory` is the bytes of the whole job, `walltime` is in seconds, and `prologue` holds the shell
    lines to run before anything else.
    """

    runs: int
    nodes: int
    tasks: int
    cores_per_task: int
    memory: int
    walltime: float | None
    prologue: tuple[str, ...]

    @property
    def cores(self) -> int:
        return self.tasks * self.cores_per_task

    @property
    def tasks_per_node(self) -> int:
        return self.tasks // self.nodes

    @property
    def memory_per_run(self) -> int:
        return self.memory // self.runs

    @property
    def memory_per_node(self) -> int:
        return math.ceil(self.memory / self.nodes)


def job_request(settings: ComputeSettings) -> JobRequest:
    options, ranks = settings.options, settings.ranks_per_run
    cores = options.get("cores", settings.cores_per_run)
    runs = _runs_per_job(settings, cores)
    threads = settings.cores_per_run // ranks
    tasks, cores_per_task = (cores // threads, threads) if ranks > 1 else (1, cores)
    if "memory" in options:
        memory = _bytes(options["memory"], "options.memory")
    else:
        memory = runs * _memory_per_run(settings)
    prologue = [setup_script(settings.setup)] if settings.setup else []
    if settings.cluster == "slurm" and ranks > 1:
        # Some releases of srun do not take this from the job.
        prologue.insert(0, f"export SRUN_CPUS_PER_TASK={threads}")
        if runs > 1:  # One run's srun would otherwise hold the whole job, and the others wait.
            prologue.insert(0, "export SLURM_EXACT=1")
    walltime = settings.walltime_seconds
    return JobRequest(runs, settings.nodes, tasks, cores_per_task, memory, walltime, (*prologue,))


def job_limits(settings: ComputeSettings) -> dict[str, Limit]:
    """What a run gets in a new job, by the cause of a kill."""
    request = job_request(settings)

    def key(option: str, otherwise: str) -> str:
        return f"compute.options.{option}" if option in settings.options else f"compute.{otherwise}"

    limits = {"memory": Limit(request.memory_per_run, key("memory", "memory_per_run"))}
    if request.walltime:
        limits["walltime"] = Limit(request.walltime, key("walltime", "walltime"))
    return limits


def _runs_per_job(settings: ComputeSettings, cores: Any) -> int:
    if type(cores) is not int or cores < settings.cores_per_run:
        raise InputError(
            f"give a job a whole number of cores, at least the {settings.cores_per_run} of a run.",
            "options.cores",
        )
    if settings.nodes > 1 and cores != settings.cores_per_run:
        raise InputError("a job of several nodes holds one run; remove this key.", "options.cores")
    if settings.jobs == "per_run":
        return 1
    most = settings.options.get("processes", cores)
    if type(most) is not int or most < 1:
        raise InputError("give a whole number from 1 up.", "options.processes")
    runs = min(cores // settings.cores_per_run, most)
    if settings.memory_per_run and "memory" in settings.options:
        fitting = _bytes(settings.options["memory"], "options.memory") // _memory_per_run(settings)
        if not fitting:
            raise InputError("give a job at least one run's memory_per_run.", "options.memory")
        runs = min(runs, fitting)
    return runs


def _memory_per_run(settings: ComputeSettings) -> int:
    if settings.memory_per_run:
        return _bytes(settings.memory_per_run, "memory_per_run")
    return max(_DEFAULT_MEMORY_PER_RUN, settings.ranks_per_run * _DEFAULT_MEMORY_PER_RANK)


def _bytes(amount: Any, key: str) -> int:
    from dask.utils import parse_bytes  # Slow to load, and most commands never need it.

    try:
        if (count := parse_bytes(amount)) >= 2**20:
            return count
    except (ValueError, AttributeError):
        pass
    raise InputError(f'give an amount with its unit, such as "4GB", not {amount!r}.', key)
