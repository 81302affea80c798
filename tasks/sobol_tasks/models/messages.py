"""What passes between the driver and the processes that run a model."""

import math
import os
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Lengths = tuple[tuple[str, int | None], ...]
_LOG_TAIL_BYTES = 2000


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to run one model. Paths are absolute, as the driver sees them.

    `settings` is the `[model]` table. `sources` gives the digest of every file of the model, and
    `files` says where in an attempt's folder each provided file goes. `bundle` holds the sources'
    bytes, for a worker that cannot see them.
    """

    key: str
    settings: Mapping[str, Any]
    names: tuple[str, ...]
    folder: str
    sources: Mapping[str, str]
    files: Mapping[str, str]
    runs_folder: str = ""
    cores: int = 1
    search_path: tuple[str, ...] = ()
    bundle: Mapping[str, bytes] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Batch:
    """Runs to make in turn: a column for each input, and each run's name and first attempt.

    With `read_only`, the named attempts' folders are read and no solver starts.
    """

    columns: Mapping[str, Any]
    names: Sequence[str]
    attempts: Sequence[int]
    read_only: bool = False

    def __len__(self) -> int:
        return len(self.names)


class Outcome(NamedTuple):
    """One run. `values` holds its outputs as doubles, and is empty if it failed.

    `interrupted` marks an end that may not be the run's fault, and so deserves another try.
    """

    lengths: Lengths = ()
    values: bytes = b""
    error: str = ""
    log: str = ""
    duration: float = 0.0
    attempt: int = 0
    interrupted: bool = False


class SourcesMissing(Exception):
    """The worker does not see the model's files, and needs the recipe with its bundle."""


def outcome_of(returned: Any, duration: float = 0.0, attempt: int = 0) -> Outcome:
    """A number, a series or a mapping of them, as an outcome; failed unless all are finite."""
    is_mapping = isinstance(returned, Mapping)
    named = returned if is_mapping else {"y": returned}
    lengths, values = [], array("d")
    try:
        if returned is None or not named:
            raise ValueError(f"the model returned {returned!r}; return its outputs.")
        for name, value in named.items():
            length, numbers = _numbers(str(name), value, is_mapping)
            if not all(map(math.isfinite, numbers)):
                raise ValueError(f"output {name!r} is missing or not finite: {value!r:.60}")
            lengths.append((str(name), length))
            values.extend(numbers)
    except (ValueError, OverflowError) as error:
        return Outcome(error=str(error), duration=duration, attempt=attempt)
    return Outcome(tuple(lengths), values.tobytes(), duration=duration, attempt=attempt)


def _numbers(name: str, value: Any, is_named: bool) -> tuple[int | None, Sequence[float]]:
    if isinstance(value, int | float):
        return None, (value,)
    # Imported here so that a host of a plain function starts without NumPy.
    from sobol_core.outputs import stack_outputs

    layout, row = stack_outputs({name: [value]} if is_named else [value], 1)
    return layout.lengths[0][1], row[0].tolist()


def log_tail(descriptor: int) -> str:
    start = max(0, os.fstat(descriptor).st_size - _LOG_TAIL_BYTES)
    return os.pread(descriptor, _LOG_TAIL_BYTES, start).decode(errors="replace").strip()
