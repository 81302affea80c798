"""The `[compute]` table."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from sobol_core.errors import InputError
from sobol_core.settings import Settings
from sobol_tasks.compute.walltime import DEFAULT_WALLTIME, read_walltime
from sobol_tasks.models.messages import GRACE_TIME

# Beyond this, the number is more likely a slip than an allocation.
MAX_WORKERS = 10_000
# Per-run jobs in the queue: about a block of most methods, and within most sites' limits on a user.
PER_RUN_WORKERS = 32
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_AMOUNT = r"\s*(\d+(?:\.\d+)?)\s*((?:sec(?:ond)?|min(?:ute)?|hour|hr|day)s?|[smhd])\s*"


def _seconds(given: Any) -> Any:
    if isinstance(given, bool):
        raise InputError('give seconds, or a time such as "90m", not true or false.')
    if isinstance(given, datetime.time):
        raise InputError(f'this is a time of day; put it in quotes, as "{given}".')
    if not isinstance(given, str):
        return given
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", given.strip()):
        return sum(int(n or 0) * _UNITS[u] for n, u in zip(clock.groups(), "dhms", strict=True))
    if not re.fullmatch(f"(?:{_AMOUNT})+", given.lower()):
        raise InputError(f'give seconds, or a time such as "90m" or "7h 30m", not {given!r}.')
    return sum(float(n) * _UNITS[unit[0]] for n, unit in re.findall(_AMOUNT, given.lower()))


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0)]


def merged_keys(saved: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A block's keys under a study's own, whose walltime prevails in either of its forms."""
    saved = dict(saved)
    if "walltime" in own and "options" in saved:
        saved["options"] = {k: v for k, v in saved["options"].items() if k != "walltime"}
    if "walltime" in own.get("options", {}):
        saved.pop("walltime", None)
    return saved | own


class TlsSettings(Settings):
    """Certificates for Dask's connections, as paths relative to the study."""

    ca_file: str = Field(description="The certificate of the authority that signed the others.")
    cert: str = Field(description="Our certificate.")
    key: str | None = Field(None, description="Its private key, if not in the same file.")


class ComputeSettings(Settings):
    """Where runs are made. No key here can change a result."""

    workers: int | None = Field(
        None,
        ge=1,
        le=MAX_WORKERS,
        description="The most runs at once. By default: this machine's cores, all that a "
        f"scheduler has, one job's worth, or {PER_RUN_WORKERS} per-run jobs.",
    )
    cores_per_run: int = Field(
        1,
        ge=1,
        description="Cores set aside for a run, on all its nodes together. With `ranks`, the "
        "default is one for each rank.",
    )
    ranks: int | None = Field(
        None,
        ge=1,
        description="MPI ranks of a run: `{ranks}` in a command. Each gets `cores_per_run / ranks` "
        "threads. By default, one on each node.",
    )
    nodes: int = Field(1, ge=1, description="Nodes of a job queue that each run spreads over.")
    memory_per_run: str | None = Field(
        None, description='Memory to ask of a job queue for each run, such as `"4GB"`.'
    )
    address: str | None = Field(None, description="An existing Dask scheduler.")
    cluster: Literal["local", "slurm", "pbs", "sge", "lsf"] = Field(
        "local", description="The job queue to start workers on."
    )
    jobs: Literal["workers", "per_run"] = Field(
        "workers",
        description="Whether a job is a worker that makes run after run, or a single run that "
        "outlives the driver.",
    )
    walltime: Seconds | None = Field(
        None, description='The time limit of a job, such as `"4h"`. By default, 30 minutes.'
    )
    setup: tuple[str, ...] = Field(
        (), description='Shell lines to run before the model, such as `["module load openmpi"]`.'
    )
    options: dict[str, Any] = Field(
        {}, description="Passed to dask-jobqueue: `queue`, `account`, `interface` and so on."
    )
    idle_time: Seconds | None = Field(
        None,
        description="How long a job may idle before it is given back. By default, as long as jobs "
        "have had to wait in the queue, and at least a minute.",
    )
    patience: Annotated[float, BeforeValidator(_seconds)] = Field(
        1800,
        ge=0,
        description="How long to wait out an outage, or a queue that takes no job, before exit 1.",
    )
    grace_time: Annotated[float, BeforeValidator(_seconds)] = Field(
        GRACE_TIME, ge=0, le=3600, description="How long a solver has between SIGTERM and SIGKILL."
    )
    run_ahead: bool = Field(
        False, description="Idle workers make the runs that the next block will probably ask for."
    )
    tls: TlsSettings | bool = Field(
        False, description="Certificates; or `true`, for a job queue, to make throwaway ones."
    )
    shared_files: bool = Field(
        True, description="`false` sends the model's files even to workers that seem to see them."
    )
    max_time: Seconds | None = Field(
        None,
        description='Wall time for one call, in seconds or as `"7h 30m"`; the next call goes on.',
    )
    block: str | None = Field(
        None, description="A saved `ClusterSettings` block, which fills the keys not given here."
    )

    @property
    def local_workers(self) -> int:
        """As many as this machine has cores for."""
        from dask.system import CPU_COUNT  # It heeds a container's quota, but is slow to load.

        return max(1, CPU_COUNT // self.cores_per_run)

    @property
    def ranks_per_run(self) -> int:
        return self.ranks or self.nodes

    @property
    def walltime_seconds(self) -> float | None:
        """A job's time limit, however it was given. None without a queue, or without a limit."""
        if self.cluster == "local" or self.walltime:
            return self.walltime
        if (given := self.options.get("walltime")) is None:
            import dask

            name = self.options.get("config_name", self.cluster)
            given = dask.config.get(f"jobqueue.{name}.walltime", None)
        return DEFAULT_WALLTIME if given is None else read_walltime(given, self.cluster)

    @field_validator("setup")
    @classmethod
    def _check_setup(cls, lines: tuple[str, ...]) -> tuple[str, ...]:
        if any("\0" in line for line in lines):
            raise InputError("a shell line cannot hold a NUL character; remove it.")
        if any(re.match(r"\s*#(SBATCH|PBS|BSUB|\$) ", line) for line in lines):
            raise InputError(
                "the queue would not read a directive here; move it, without its first word, to "
                "options.job_extra_directives."
            )
        return tuple(line for line in lines if line.strip())

    @model_validator(mode="after")
    def _check_ranks(self) -> Self:
        ranks = self.ranks_per_run
        if "cores_per_run" not in self.model_fields_set:
            # It still counts as not given, so that a block's value may take its place.
            self.__dict__["cores_per_run"] = ranks
        if self.block:
            return self
        if ranks % self.nodes:
            raise InputError(f"give a multiple of the {self.nodes} nodes.", "ranks")
        if self.cores_per_run % ranks:
            shared_by = f"{ranks} ranks" if self.ranks else f"{ranks} nodes"
            raise InputError(
                f"these are the cores of a whole run; give a multiple of its {shared_by}.",
                "cores_per_run",
            )
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        queued = self.cluster != "local"
        if self.address and queued:
            raise InputError("give address or cluster, not both.", "address")
        if self.walltime and "walltime" in self.options:
            raise InputError("give walltime or options.walltime, not both.", "walltime")
        if self.block:
            return self
        if self.walltime and not queued:
            raise InputError(
                'this is for a job queue; add cluster = "slurm", or limit a run with model.timeout '
                "or a call with max_time.",
                "walltime",
            )
        for key in ("options", "memory_per_run", "nodes", "jobs"):
            if getattr(self, key) != type(self).model_fields[key].default and not queued:
                raise InputError(
                    'this is for a job queue; add cluster = "slurm", or remove it.', key
                )
        if self.tls and not queued and not (self.address and self.tls is not True):
            raise InputError(
                "give a [compute.tls] table with address, or either form with a job queue; "
                "a local cluster opens no port and needs none.",
                "tls",
            )
        return self
