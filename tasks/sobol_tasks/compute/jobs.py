"""From `[compute]` to dask-jobqueue's arguments: one worker a job, with a thread for each run."""

import re
import socket
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from sobol_core.errors import InputError
from sobol_tasks.compute.pool import LOOPBACK
from sobol_tasks.compute.settings import ComputeSettings

_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
_DEFAULT_MEMORY_PER_RUN = "2GB"
_SGE_REQUESTS = {"job_extra_directives", "resource_spec"}


def cluster_class(name: str) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            'job queues need the extra: pip install ".[cluster]" in a clone.', "cluster"
        ) from None
    return getattr(dask_jobqueue, _CLASSES[name])


def runs_per_job(settings: ComputeSettings) -> int:
    cores = settings.options.get("cores", settings.cores_per_run)
    if type(cores) is not int or cores < settings.cores_per_run:
        raise InputError(
            f"give a job a whole number of cores, at least the {settings.cores_per_run} of a run.",
            "options.cores",
        )
    runs = min(cores // settings.cores_per_run, settings.options.get("processes", cores))
    if settings.memory_per_run and "memory" in settings.options:
        fitting = _bytes(settings.options["memory"], "options.memory") // _memory_per_run(settings)
        if not fitting:
            raise InputError("give a job at least one run's memory_per_run.", "options.memory")
        runs = min(runs, fitting)
    return runs


def cluster_arguments(settings: ComputeSettings, campaign: Path) -> dict[str, Any]:
    options, runs = dict(settings.options), runs_per_job(settings)
    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    scheduler |= options.pop("scheduler_options", {})
    if not {"host", "interface"} & {*scheduler, *options}:
        # Dask would listen on every interface, and route towards a public address to pick one.
        scheduler["host"] = socket.gethostname()
    # The runs are other processes, whose memory is the queue's to limit and not Dask's.
    worker = ["--nthreads", str(runs), "--memory-limit", "0", "--no-dashboard"]
    worker += ["--dashboard-address", f"{LOOPBACK}:0", *options.pop("worker_extra_args", [])]
    if "host" in scheduler and _is_loopback(
        scheduler["host"]
    ):  # Then all jobs run on this machine.
        worker += ["--host", LOOPBACK]
    asks_more = options.get("cores", settings.cores_per_run) > 1 or settings.memory_per_run
    if settings.cluster == "sge" and asks_more and not _SGE_REQUESTS & options.keys():
        raise InputError(
            "each SGE site has its own names for cores and memory; ask for them too, as in "
            'job_extra_directives = ["-pe smp 4"] and resource_spec = "h_vmem=2G".',
            "options",
        )
    defaults = {
        "cores": settings.cores_per_run,
        "memory": f"{runs * _memory_per_run(settings)}B",
        "job_name": "sobol",
        "log_directory": str(campaign / "jobs"),
        "shared_temp_directory": str(campaign),
        "silence_logs": False,
    }
    fixed = {"processes": 1, "scheduler_options": scheduler, "worker_extra_args": worker}
    return defaults | options | fixed


def walltime_seconds(cluster: str, walltime: Any) -> float | None:
    """A job's time limit as its queue reads it; None if it is not known."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime).strip())
    if match is None:
        return None
    parts = [int(part) for part in match[2].split(":")]
    if match[1] or len(parts) == 3 or (cluster == "lsf" and len(parts) == 2):
        first_unit = 3600
    else:
        first_unit = 60 if cluster in ("slurm", "lsf") or len(parts) == 2 else 1
    seconds = sum(part * first_unit / 60**place for place, part in enumerate(parts))
    return 86400 * int(match[1] or 0) + seconds or None


def _is_loopback(host: str) -> bool:
    try:
        return socket.gethostbyname(host.partition(":")[0]).startswith("127.")
    except OSError:
        return False


def _memory_per_run(settings: ComputeSettings) -> int:
    return _bytes(settings.memory_per_run or _DEFAULT_MEMORY_PER_RUN, "memory_per_run")


def _bytes(amount: Any, key: str) -> int:
    try:
        if (count := parse_bytes(amount)) >= 2**20:
            return count
    except (ValueError, AttributeError):
        pass
    raise InputError(f'give an amount with its unit, such as "4GB", not {amount!r}.', key)
