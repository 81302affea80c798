"""Runs that the queue killed or lost. One killed at a limit is not made again while that stands."""

from collections import Counter
from collections.abc import Mapping, Sequence

from sobol_tasks.compute.pool import Limit, Pool
from sobol_tasks.compute.triage.record import Record
from sobol_tasks.compute.triage.streaks import Failure
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Recipe
from sobol_tasks.models.setbacks import Setback, place_text

_KEYS = {"walltime": "compute.walltime", "memory": "compute.memory_per_run"}
# A run whose job is lost this often in one call ends the call.
_MOST_LOSSES = 5


class Kills:
    """Those of one model. Its methods return the error to end the call with, if there is one."""

    def __init__(self, pool: Pool, recipe: Recipe, record: Record) -> None:
        self._pool, self._recipe, self._record = pool, recipe, record
        self._losses: Counter[str] = Counter()
        self.is_any_at_limit = any(map(is_at_limit, record.standing.values()))

    def record(self, failure: Failure) -> Setback:
        assert failure.outcome.kill
        cause, allowed = failure.outcome.kill
        if cause == "lost" and self._pool.settings.jobs != "per_run":
            failure.attempt = 0  # Its solver may yet finish, and leave a receipt to adopt.
        if allowed is None and cause in (limits := self._pool.limits()):
            allowed = limits[cause].amount
        kill = failure.setback(cause)._replace(allowed=allowed, timeout=self._recipe.timeout)
        self._record.add([kill])
        self.is_any_at_limit |= is_at_limit(kill)
        return kill

    def error_after(self, kill: Setback) -> PlatformError | None:
        """For a run that has just been killed, and is still needed."""
        if kill.cause != "lost":
            return self.error_before([kill.run])
        self._losses[kill.run] += 1
        return _loss_error(kill) if self._losses[kill.run] >= _MOST_LOSSES else None

    def error_before(self, names: Sequence[str]) -> PlatformError | None:
        """If one of these runs would only be killed again."""
        standing, limits = self._record.standing, self._pool.limits()
        for name in names:
            if name in standing and _would_recur(standing[name], limits, self._recipe.timeout):
                return _limit_error(standing[name], limits, self._recipe.key)
        return None


def is_at_limit(setback: Setback) -> bool:
    return setback.cause in _KEYS


def _would_recur(kill: Setback, limits: Mapping[str, Limit], timeout: float | None) -> bool:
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


def _limit_error(kill: Setback, limits: Mapping[str, Limit], model_key: str) -> PlatformError:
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


def _loss_error(loss: Setback) -> PlatformError:
    return PlatformError(
        f"The run {loss.run} was cut off {_MOST_LOSSES} times, the last time"
        f"{place_text(loss.host, loss.job)} as follows: {loss.error}\n"
        "That is not stored as the model's failure. The same command tries again."
    )
