"""Attempts that were paid for and are no run's result."""

from typing import Literal, NamedTuple

# `repeat`: a failure that was made again, to learn whose it was. `outage` and `node`: one that came
# during an outage, or from a bad node. `test`: a stored run made again, which is an
# `open test` until it is heard of. The rest are a `Kill`'s.
Cause = Literal["repeat", "outage", "node", "test", "open test", "walltime", "memory", "lost"]


class Setback(NamedTuple):
    """`run` is the run's name, whose next attempt is the one after `attempt`.

    `kind` is the kind of a failure. For a kill, `allowed` is the job's limit in seconds or bytes,
    and `timeout` was the model's. A test that passed has no `error`.
    """

    run: str
    attempt: int
    cause: Cause
    error: str = ""
    host: str = ""
    job: str = ""
    duration: float = 0.0
    kind: str = ""
    allowed: float | None = None
    timeout: float | None = None


def place_text(host: str, job: str) -> str:
    """Such as " on node7, in job 12", to follow a verb."""
    return ",".join([*([f" on {host}"] if host else []), *([f" in job {job}"] if job else [])])
