"""From `[compute]` to dask-jobqueue's arguments: one worker a job, with a thread for each run."""

import shlex
import socket
import sys
from pathlib import Path
from typing import Any

from distributed import Security

from sobol_core.errors import InputError
from sobol_tasks.compute.dask_pools import LOOPBACK
from sobol_tasks.compute.queues.directives import asking_for_tasks, own_lines, path_in_directive
from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.compute.queues.request import job_request
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.compute.walltime import write_walltime
from sobol_tasks.models.environment import JOB_START


def cluster_arguments(settings: ComputeSettings, study: Path, campaign: Path) -> dict[str, Any]:
    options, request = dict(settings.options), job_request(settings)
    given = options.pop("scheduler_options", {})
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0", **given}
    if not {"host", "interface"} & {*scheduler, *options}:
        # Dask would listen on every interface, and route towards a public address to pick one.
        scheduler["host"] = socket.gethostname()
    # The runs are other processes, whose memory is the queue's to limit and not Dask's.
    worker = ["--nthreads", str(request.runs), "--memory-limit", "0", "--no-dashboard"]
    worker += ["--dashboard-address", f"{LOOPBACK}:0", *options.pop("worker_extra_args", [])]
    if "host" in scheduler and _is_loopback(scheduler["host"]):
        worker += ["--host", LOOPBACK]  # All jobs must then be on the driver's node.
    asks_more = request.cores > 1 or settings.memory_per_run
    requests = QUEUES[settings.cluster].own_requests
    if asks_more and requests and options.keys().isdisjoint(requests):
        raise InputError(
            "each SGE site has its own names for cores and memory; ask for them too, as in "
            'job_extra_directives = ["-pe smp 4"] and resource_spec = "h_vmem=2G".',
            "options",
        )
    defaults = {
        "cores": settings.cores_per_run,
        "job_name": "sobol",
        "log_directory": str(campaign / "jobs"),
        "shared_temp_directory": str(campaign),
        "silence_logs": False,
    }
    if settings.walltime:
        defaults["walltime"] = write_walltime(settings.walltime, settings.cluster)
    prologue = own_lines(settings, "job_script_prologue")
    if settings.setup:  # As everywhere else, unless the node lacks that folder.
        prologue.append(f"cd {shlex.quote(str(study))} 2> /dev/null")
    fixed = {
        "processes": 1,
        "memory": f"{request.memory_per_node}B",
        "scheduler_options": scheduler,
        "worker_extra_args": worker,
        "job_script_prologue": [f"export {JOB_START}=`date +%s`", *prologue, *request.prologue],
    }
    if request.tasks > 1:
        fixed |= asking_for_tasks(settings, request)
    return defaults | options | fixed


def with_quoted_paths(job: Any, security: Security | None, cluster: str) -> Any:
    """dask-jobqueue writes paths into a job's script as they are, even those with spaces."""
    logs = str(job.log_directory)
    job.job_header = job.job_header.replace(f" {logs}/", f" {path_in_directive(logs, cluster)}/")
    certificates = security.get_tls_config_for_role("worker").values() if security else ()
    command = f" {job._command_template} "
    for path in {sys.executable, *filter(None, certificates)}:
        command = command.replace(f" {path} ", f" {shlex.quote(path)} ")
    job._command_template = command.strip()
    return job


def _is_loopback(host: str) -> bool:
    try:
        return socket.gethostbyname(host.partition(":")[0]).startswith("127.")
    except OSError:
        return False
