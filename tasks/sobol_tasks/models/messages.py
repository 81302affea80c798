"""What passes between the driver and the processes that run a model.

Nothing here may load pydantic or NumPy, either of which would more than double a host's start-up.
"""

import math
import os
from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from sobol_tasks.files.templates import InputValue, Syntax

# The name and length of each output, as in `Layout.lengths`.
Lengths = tuple[tuple[str, int | None], ...]
# Enough for a traceback, and little enough to store with every failed run.
_LOG_TAIL_BYTES = 2000
# Seconds from SIGTERM to SIGKILL: time to hand back a licence, and within the 30 that Slurm gives.
GRACE_TIME = 10


class OutputSource(NamedTuple):
    """`file` is None for standard output. `read` raises `ValueError` if it finds no value."""

    file: str | None
    read: Callable[[Path], object]


class FunctionRecipe(NamedTuple):
    reference: str
    vectorized: bool


class InstructionRecipe(NamedTuple):
    """Each PEST instruction file with the file that it reads, and each group's observations."""

    files: Mapping[str, str]
    groups: Mapping[str, tuple[str, ...]]


class CommandRecipe(NamedTuple):
    """As in `ModelSettings`, but with the programs found and `shared_files` as targets."""

    arguments: tuple[str, ...]
    templates: Mapping[str, str]
    delimiters: tuple[str, str]
    template_syntax: "Syntax"
    shared_files: frozenset[str]
    outputs: Mapping[str, OutputSource]
    parser: str | None
    dakota: tuple[str, ...] | None
    aprepro: bool
    instructions: InstructionRecipe | None


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to run one model. Paths are absolute, as the driver sees them.

    `sources` gives the digest of every file of the model, and `files` says where in an attempt's
    folder each provided file goes. `bundle` holds the sources' bytes, for a worker that cannot see
    them. With neither a `function` nor a `command`, runs are made by hand. The fields from `cores`
    to `grace_time` follow from `[compute]`. With `shares_cores`, other runs may use the same ones.
    """

    key: str
    function: FunctionRecipe | None
    command: CommandRecipe | None
    timeout: float | None
    retries: int
    names: tuple[str, ...]
    folder: str
    sources: Mapping[str, str]
    files: Mapping[str, str]
    runs_folder: str = ""
    cores: int = 1
    ranks: int = 1
    shares_cores: bool = False
    setup: tuple[str, ...] = ()
    grace_time: float = GRACE_TIME
    search_path: tuple[str, ...] = ()
    bundle: Mapping[str, bytes] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Batch:
    """Runs to make in turn: a column for each input, and each run's name and first attempt.

    With `read_only`, the named attempts' folders are read and no solver starts. Only a bad output
    among the `used` ones (any, for None) calls for another attempt, and `retries` may take the
    place of the recipe's. After `most_failures` in a row, the rest are handed back. A job that is
    submitted for it is to `keep_off` those hosts.
    """

    columns: Mapping[str, "Sequence[InputValue] | np.ndarray"]
    names: Sequence[str]
    attempts: Sequence[int]
    read_only: bool = False
    used: Collection[str] | None = None
    retries: int | None = None
    most_failures: int | None = None
    keep_off: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.names)


class Kill(NamedTuple):
    """The platform ended a run: at a limit of its job, or by losing the job or its node.

    `limit` is the one that the job had, in seconds or bytes. `walltime` is only for a run to which
    a new job would give no more time; one that began late in its job was `lost`.
    """

    cause: Literal["walltime", "memory", "lost"]
    limit: float | None = None


class Outcome(NamedTuple):
    """One run. `values` holds its raw outputs as doubles, and is empty if none is good.

    With values, `error` has a line for each bad output. `interrupted` marks an end that may not be
    the run's fault, and so deserves another try. `scalars` are the outputs for which a vectorized
    model gives one number however many points it gets. `host` and `job` say where it was made, as
    far as that is known. With a `kill`, it is no result of the model's, and is never stored as one.
    `ended` is in seconds since the epoch, for a run that may be heard of long after.
    """

    lengths: Lengths = ()
    values: bytes = b""
    error: str = ""
    log: str = ""
    duration: float = 0.0
    attempt: int = 0
    interrupted: bool = False
    scalars: tuple[tuple[str, float], ...] = ()
    host: str = ""
    job: str = ""
    kill: Kill | None = None
    ended: float = 0.0

    def fails(self, used: Collection[str] | None) -> bool:
        """Whether the run is lost to a study that uses these outputs; all of them, for None."""
        return bool(fault_of(self.error, used) if self.values and used is not None else self.error)


class Unreadable(NamedTuple):
    """Stands for an output's value. `problem` begins with `output 'name'`."""

    problem: str


class SourcesMissing(Exception):
    """The worker does not see the model's files, and needs the recipe with its bundle."""


def as_lengths(data: Any) -> Lengths:
    """From JSON, which has lists for tuples."""
    return tuple((name, length) for name, length in data)


def fault_of(error: str, outputs: Collection[str]) -> str:
    """The first line of a run's error that is about one of these outputs."""
    starts = tuple(f"output {name!r}" for name in outputs) if error else ()
    return next((line for line in error.split("\n") if line.startswith(starts)), "")


def named_outputs(returned: Any) -> Mapping[Any, Any]:
    """What a model or a parser returned, by output. A table gives a series for each column."""
    if hasattr(returned, "columns"):
        return dict(returned.items())
    return returned if isinstance(returned, Mapping) else {"y": returned}


def outcome_of(returned: Any, duration: float = 0.0, attempt: int = 0) -> Outcome:
    """A number, a series or a mapping of them, as an outcome. An unreadable output is NaN.

    A series' axis follows it, as its `Companion`.
    """
    is_mapping = isinstance(returned, Mapping) or hasattr(returned, "columns")
    named = named_outputs(returned)
    if returned is None or not named:
        error = f"the model returned {returned!r}; return its outputs."
        return Outcome(error=error, duration=duration, attempt=attempt)
    lengths, values, faults = [], array("d"), []
    for name, value in named.items():
        try:
            parts = _stored_parts(str(name), value, is_mapping)
            if not all(map(math.isfinite, parts[0].numbers)):
                shown = getattr(value, "values", value) if len(parts) > 1 else value
                faults.append(f"output {str(name)!r} is missing or not finite: {shown!r:.60}")
        except ValueError as error:
            parts = [_Part(str(name), None, (math.nan,))]
            faults.append(str(error))
        for part in parts:
            lengths.append((part.name, part.length))
            values.extend(part.numbers)
    problems = "\n".join(" ".join(fault.split("\n")) for fault in faults)
    if len(faults) == len(named):
        return Outcome(error=problems, duration=duration, attempt=attempt)
    return Outcome(tuple(lengths), values.tobytes(), problems, duration=duration, attempt=attempt)


class _Part(NamedTuple):
    name: str
    length: int | None
    numbers: Sequence[float]


def _stored_parts(name: str, value: Any, is_named: bool) -> list[_Part]:
    """The output, and then its axis if it has one."""
    if isinstance(value, int | float):
        try:
            return [_Part(name, None, (float(value),))]
        except OverflowError:
            return [_Part(name, None, (math.inf,))]
    if isinstance(value, Unreadable):
        raise ValueError(value.problem)
    # Imported here so that a host of a plain function starts without NumPy.
    from sobol_core.loop.returned import read_returned
    from sobol_core.series.companions import Companion

    read = read_returned({name: [value]} if is_named else [value], 1)
    length = read.length(name)
    parts = [_Part(name, length, read.table(name, length)[0].tolist())]
    if series := read.series(name, 0):
        axis = series.axis
        parts.append(_Part(Companion.of(name, axis).name, length, axis.places.tolist()))
    return parts


def log_tail(descriptor: int) -> str:
    start = max(0, os.fstat(descriptor).st_size - _LOG_TAIL_BYTES)
    return os.pread(descriptor, _LOG_TAIL_BYTES, start).decode(errors="replace").strip()
