"""The `[compute]` table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sobol_core.errors import InputError
from sobol_core.settings import Settings

# Beyond this, the number is more likely a slip than an allocation.
MAX_WORKERS = 10_000
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_AMOUNT = r"\s*(\d+(?:\.\d+)?)\s*(s(?:ec(?:ond)?)?|m(?:in(?:ute)?)?|h(?:our|r)?|d(?:ay)?)s?\s*"


def _seconds(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if not re.fullmatch(f"(?:{_AMOUNT})+", given.lower()):
        raise InputError(f'give seconds, or a time such as "90m" or "7h 30m", not {given!r}.')
    return sum(float(n) * _UNITS[unit[0]] for n, unit in re.findall(_AMOUNT, given.lower()))


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0)]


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
        "scheduler has, or one job's worth.",
    )
    cores_per_run: int = Field(1, ge=1, description="Cores set aside for a run, and its threads.")
    memory_per_run: str | None = Field(
        None, description='Memory to ask of a job queue for each run, such as `"4GB"`.'
    )
    address: str | None = Field(None, description="An existing Dask scheduler.")
    cluster: Literal["local", "slurm", "pbs", "sge", "lsf"] = Field(
        "local", description="The job queue to start workers on."
    )
    options: dict[str, Any] = Field(
        {}, description="Passed to dask-jobqueue: `queue`, `account`, `walltime` and so on."
    )
    idle_time: Seconds = Field(60, description="How long a job may idle before it is given back.")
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        queued = self.cluster != "local"
        if self.address and queued:
            raise InputError("give address or cluster, not both.", "address")
        if self.block:
            return self
        for key in ("options", "memory_per_run"):
            if getattr(self, key) and not queued:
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
