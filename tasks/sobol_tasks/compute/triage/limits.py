"""Runs that the queue killed at a limit, which are not made again while it stands."""

from collections.abc import Mapping

from sobol_tasks.compute.pool import Limit
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.setbacks import Setback, place_text

_KEYS = {"walltime": "compute.walltime", "memory": "compute.memory_per_run"}


def is_at_limit(setback: Setback) -> bool:
    return setback.cause in _KEYS


def would_recur(kill: Setback, limits: Mapping[str, Limit], timeout: float | None) -> bool:
    """Whether neither the job's limit nor the model's `timeout` gives the run another fate."""
    if not is_at_limit(kill):
        return False
    if timeout and timeout != kill.timeout:
        lasted = kill.allowed if kill.cause == "walltime" else kill.duration
        if timeout < (lasted or kill.duration):
            return False
    limit = limits.get(kill.cause)
    if limit is None or kill.allowed is None:
        return limit is None and kill.allowed is None
    return limit.amount <= kill.allowed


def limit_error(kill: Setback, limits: Mapping[str, Limit], model_key: str) -> PlatformError:
    key = limits[kill.cause].key if kill.cause in limits else _KEYS[kill.cause]
    if kill.cause == "walltime":
        limit = f"walltime of {kill.allowed:g} s" if kill.allowed else "walltime"
        bound = "the walltime"
    else:
        limit = f"memory limit of {kill.allowed / 1e9:.3g} GB" if kill.allowed else "memory limit"
        bound = f"the {kill.duration:.3g} s that it lasted"
    return PlatformError(
        f"The run {kill.run} was killed at its {limit}{place_text(kill.host, kill.job)}. That is "
        f"not stored as the model's failure, and no run starts until you raise {key}. If the run "
        f"is a runaway, set {model_key}.timeout below {bound} instead: it then counts as failed. "
        "`sobol retry` tries it again unchanged."
    )


def loss_error(loss: Setback, count: int) -> PlatformError:
    return PlatformError(
        f"The run {loss.run} was cut off {count} times, the last time"
        f"{place_text(loss.host, loss.job)} as follows: {loss.error}\n"
        "That is not stored as the model's failure. The same command tries again."
    )
