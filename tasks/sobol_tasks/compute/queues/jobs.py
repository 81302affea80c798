"""From `[compute]` to dask-jobqueue's arguments: one worker a job, with a thread for each run."""

import socket
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from sobol_core.errors import InputError
from sobol_tasks.compute.dask_pools import LOOPBACK
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.settings import ComputeSettings

# dask-jobqueue insists on an amount, and this is a common share for one core of a node.
_DEFAULT_MEMORY_PER_RUN = "2GB"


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
    given = options.pop("scheduler_options", {})
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0", **given}
    if not {"host", "interface"} & {*scheduler, *options}:
        # Dask would listen on every interface, and route towards a public address to pick one.
        scheduler["host"] = socket.gethostname()
    # The runs are other processes, whose memory is the queue's to limit and not Dask's.
    worker = ["--nthreads", str(runs), "--memory-limit", "0", "--no-dashboard"]
    worker += ["--dashboard-address", f"{LOOPBACK}:0", *options.pop("worker_extra_args", [])]
    if "host" in scheduler and _is_loopback(scheduler["host"]):
        worker += ["--host", LOOPBACK]  # All jobs must then be on the driver's node.
    asks_more = options.get("cores", settings.cores_per_run) > 1 or settings.memory_per_run
    requests = QUEUES[settings.cluster].own_requests
    if asks_more and requests and options.keys().isdisjoint(requests):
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
