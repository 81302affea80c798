"""From `[compute]` to the script of a job that makes one run."""

import hashlib
import math
import os
import shlex
import sys
from collections.abc import Collection
from pathlib import Path

from sobol_core.errors import InputError, suggest
from sobol_tasks.compute.per_run.commands import QueueCommands
from sobol_tasks.compute.queues.directives import avoiding, own_lines, path_in_directive
from sobol_tasks.compute.queues.request import job_request
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.compute.walltime import write_walltime
from sobol_tasks.models.job_files import JobFiles

_TEXTS = ("queue", "account", "project", "python", "shebang", "resource_spec")
_EXTRA, _SKIP, _PROLOGUE = "job_extra_directives", "job_directives_skip", "job_script_prologue"
_IN_REQUEST = ("walltime", "cores", "memory")
# These only concern a Dask worker. They may stay, so that `jobs` can be switched alone.
_OF_WORKERS = (
    "interface",
    "scheduler_options",
    "worker_extra_args",
    "processes",
    "nanny",
    "protocol",
    "death_timeout",
    "local_directory",
    "log_directory",
    "shared_temp_directory",
    "job_name",
)
_PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "lsf": "#BSUB"}


def check_per_run(settings: ComputeSettings) -> None:
    """Refuse what such jobs cannot do, before any is submitted."""
    if settings.cluster not in _PREFIXES:
        raise InputError(
            f'"per_run" works on Slurm, PBS and LSF; on {settings.cluster.upper()}, remove this '
            "key to use worker jobs.",
            "jobs",
        )
    if not settings.shared_files:
        raise InputError(
            'with jobs = "per_run", results come back through files that the nodes share with the '
            "driver; remove one of the two keys.",
            "shared_files",
        )
    for option in (_EXTRA, _SKIP, _PROLOGUE):
        own_lines(settings, option)
    known = (*_TEXTS, _EXTRA, _SKIP, _PROLOGUE, *_IN_REQUEST)
    for key, value in settings.options.items():
        if key not in (*known, *_OF_WORKERS):
            problem = f'jobs = "per_run" has no such option. {suggest(key, known)}'
        elif key in _TEXTS and not (isinstance(value, str) and value.isprintable()):
            problem = "give one line of text."
        elif key == "walltime" and not (isinstance(value, str | int) and str(value).isprintable()):
            problem = 'give it as the queue writes it, such as "04:00:00".'
        else:
            continue
        raise InputError(problem, f"options.{key}")


class JobScripts:
    """PSI/J writes the directives, except those that it gets wrong for a queue, and not the body.

    Its body breaks on a path with a space, and discards the log in which a queue says why it ended
    a job.
    """

    def __init__(self, settings: ComputeSettings, commands: QueueCommands, study: Path) -> None:
        self.request, self._commands, self._study = job_request(settings), commands, study
        self._settings, self._cluster, self._options = settings, settings.cluster, settings.options
        self._from_psij = self._drafted()
        common = self._text("", JobFiles(Path(), ""), ())
        self._mark = f"# settings {hashlib.sha256(os.fsencode(common)).hexdigest()[:16]}\n"

    def text(self, name: str, files: JobFiles, avoided_hosts: Collection[str]) -> str:
        return self._text(name, files, avoided_hosts) + self._mark

    def is_current(self, files: JobFiles) -> bool:
        """Whether that job was submitted with these settings, for a study in this place."""
        try:
            return files.script.read_bytes().endswith(self._mark.encode())
        except OSError:
            return False

    def _text(self, name: str, files: JobFiles, avoided_hosts: Collection[str]) -> str:
        options, prefix = self._options, _PREFIXES[self._cluster]
        skipped = ["/dev/null", *own_lines(self._settings, _SKIP)]
        extra = avoiding(avoided_hosts, self._settings, {_EXTRA: own_lines(self._settings, _EXTRA)})
        directives = [
            *(line.removeprefix(f"{prefix} ") for line in self._from_psij if prefix in line),
            *self._own_directives(f"sobol-{name}", files.log),
        ]
        kept = [line for line in directives if not any(part in line for part in skipped)]
        python = options.get("python") or shlex.quote(sys.executable)
        folder = shlex.quote(str(files.task.parent))
        runner = f"{python} -P -m sobol_tasks.compute.per_run.runner"
        lines = [
            options.get("shebang", "#!/usr/bin/env bash"),
            *(f"{prefix} {line}" for line in [*kept, *extra[_EXTRA]]),
            f"cd {shlex.quote(str(self._study))} || exit 1",
            *own_lines(self._settings, _PROLOGUE),
            *self.request.prologue,
            f'exec {runner} {folder} {name} "${{SECONDS:-0}}"',  # Not every shell counts them.
        ]
        return "\n".join(lines) + "\n"

    def _drafted(self) -> list[str]:
        from psij import JobAttributes, JobSpec, ResourceSpecV1

        request, cluster = self.request, self._cluster
        resources = ResourceSpecV1(
            node_count=request.nodes,
            processes_per_node=request.tasks_per_node,
            cpu_cores_per_process=request.cores_per_task,
            memory=request.memory_per_node,
        )
        # For PBS it leaves out a rank's threads. For LSF it uses an option that only IBM's own
        # machines have, and takes the account for a user group too.
        spec = JobSpec(
            executable="true",
            resources=resources if cluster == "slurm" else None,
            attributes=JobAttributes(
                queue_name=self._options.get("queue"),
                account=None if cluster == "lsf" else self._account,
            ),
        )
        if request.walltime:
            return self._commands.draft(spec, write_walltime(request.walltime, cluster))
        return self._commands.draft(spec, str(self._options["walltime"]))

    @property
    def _account(self) -> str | None:
        return self._options.get("account") or self._options.get("project")

    def _own_directives(self, title: str, log_path: Path) -> list[str]:
        """The log is named from the folder in which the job is submitted, where that works."""
        request, log = self.request, log_path.name
        cores, megabytes = (
            request.cores // request.nodes,
            math.ceil(request.memory_per_node / 2**20),
        )
        if self._cluster == "slurm":
            log = path_in_directive(log_path, "slurm") if "%" in str(log_path) else log
            # A requeued job would find its own claim, and end without making the run.
            return [f"--job-name={title}", f"--output={log}", "--no-requeue"]
        if self._cluster == "pbs":
            chunks = self._options.get("resource_spec") or (
                f"select={request.nodes}:ncpus={cores}:mpiprocs={request.tasks_per_node}"
                f":ompthreads={request.cores_per_task}:mem={megabytes}mb"
            )
            spread = ["-l place=scatter"] if request.nodes > 1 else []
            return [f"-N {title}", f"-o {log}", "-j oe", "-r n", f"-l {chunks}", *spread]
        lines = [f"-J {title}", f"-o {log}", f"-n {request.cores}", f'-R "span[ptile={cores}]"']
        return [*lines, f"-M {megabytes}MB", *([f'-P "{self._account}"'] if self._account else [])]
