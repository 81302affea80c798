"""The runs of one generation of a model: storing them, and finding them again by key."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.outputs import Layout
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.keys import DOUBLE, row_bytes
from sobol_tasks.ledger.shapes import as_lengths
from sobol_tasks.models.messages import Lengths, Outcome

CURRENT = "next_attempt IS NULL"
_FAILED = b""


class Origin(NamedTuple):
    """Who asked for a run, and the id of its inputs' shape."""

    call: int
    analysis: int
    level: int
    input_shape: int


class RunStore:
    """Holds every run's outputs in memory, so the table needs no index and only ever grows.

    `layout` is the outputs that a run must give. It is settled by the first block with a success,
    once that is whole, so that the order in which runs finish cannot decide it.
    """

    def __init__(self, ledger: Ledger, generation: int) -> None:
        self.ledger, self.generation = ledger, generation
        self.reload()

    def __contains__(self, key: bytes) -> bool:
        return key in self._outputs

    def reload(self) -> None:
        self.salt, layout, self.revision = self.ledger.rows(
            "SELECT salt, layout, revision FROM generations WHERE id = ?", self.generation
        )[0]
        self.layout = Layout(as_lengths(self.ledger.parse(layout))) if layout else None
        self.has_success = False
        self._outputs: dict[bytes, bytes] = {}
        self._next_attempts: dict[bytes, int] = {}
        self._shape_ids: dict[Lengths, int] = {}
        self._projections: dict[Lengths, list[int] | str] = {}
        shapes = {n: as_lengths(s) for n, s in self.ledger.shapes().items() if isinstance(s, list)}
        for key, inputs, shape, outputs, checksum, status, next_attempt in self.ledger.scan_runs(
            "key, inputs, output_shape, outputs, checksum, status, next_attempt",
            "generation = ?",
            self.generation,
        ):
            if shape not in shapes or checksum != crc32(key + inputs + outputs):
                raise self.ledger.damaged("a run does not match its checksum")
            if next_attempt is not None:
                self._next_attempts[key] = max(next_attempt, self.first_attempt(key))
            else:
                self._remember(key, shapes[shape], outputs if status == "ok" else _FAILED)

    def first_attempt(self, key: bytes) -> int:
        return self._next_attempts.get(key, 1)

    def values(self, key: bytes) -> bytes | None:
        """A run's outputs: empty if it failed, and None if it is not stored."""
        return self._outputs.get(key)

    def outputs(self, keys: Sequence[bytes]) -> Floats:
        """(n, m), with a row of NaN for a run that failed or is not stored."""
        blank = np.full(len(self.layout.columns) if self.layout else 1, np.nan, DOUBLE).tobytes()
        data = bytearray().join([self._outputs.get(key) or blank for key in keys])
        return np.frombuffer(data, DOUBLE).reshape(len(keys), -1)

    def conformed(self, outcome: Outcome) -> Outcome:
        """Failed if it lacks one of the layout's outputs; its raw values stay."""
        problem = self._projection(outcome.lengths) if not outcome.error else None
        return outcome._replace(error=problem) if isinstance(problem, str) else outcome

    def in_layout(self, lengths: Lengths, values: bytes) -> bytes:
        columns = self._projection(lengths) if values else None
        return (
            np.frombuffer(values, DOUBLE)[columns].tobytes()
            if isinstance(columns, list)
            else values
        )

    def store(
        self, origin: Origin, keys: Sequence[bytes], points: Floats, outcomes: Sequence[Outcome]
    ) -> None:
        """One commit. The outcomes have been `conformed`."""
        for lengths in {outcome.lengths for outcome in outcomes} - self._shape_ids.keys():
            self._shape_ids[lengths] = self.ledger.shape_id(lengths)
        now, inputs = time.time(), row_bytes(points.astype(DOUBLE))
        rows = [
            (
                *(self.generation, key, *origin, point, self._shape_ids[run.lengths], run.values),
                *(crc32(key + point + run.values), "failed" if run.error else "ok"),
                *(_storable(run.error), run.log, run.duration, now, run.attempt),
            )
            for key, point, run in zip(keys, inputs, outcomes, strict=True)
        ]
        with self.ledger.transaction() as connection:
            connection.executemany(f"INSERT INTO runs VALUES (NULL, {'?, ' * 16}NULL)", rows)
        for key, run in zip(keys, outcomes, strict=True):
            self._remember(key, run.lengths, _FAILED if run.error else run.values)

    def settle_layout(self, keys: Sequence[bytes]) -> None:
        """Take the outputs that most of these runs gave, and fail the runs that lack any."""
        if self.layout is not None or not any(map(self.values, keys)):
            return
        good = f"generation = {self.generation} AND status = 'ok' AND {CURRENT}"
        shape_of, shapes = (
            dict(self.ledger.scan_runs("key, output_shape", good)),
            self.ledger.shapes(),
        )
        votes = Counter(shape_of[key] for key in keys if key in shape_of)
        chosen = max(votes, key=lambda shape: (votes[shape], len(shapes[shape])))
        self.layout = Layout(as_lengths(shapes[chosen]))
        others = set(shape_of.values()) - {chosen}
        with self.ledger.transaction():
            self.ledger.write(
                "UPDATE generations SET layout = ? WHERE id = ?",
                json.dumps(self.layout.lengths),
                self.generation,
            )
            for shape in others:
                if isinstance(problem := self._projection(as_lengths(shapes[shape])), str):
                    self.ledger.write(
                        "UPDATE runs SET status = 'failed', error = ? "
                        f"WHERE output_shape = ? AND {good}",
                        problem,
                        shape,
                    )
        if others:
            self.reload()

    def set_failures_aside(self, *, reread: bool = False) -> int:
        """So that they are made again; with `reread`, from their folders where those will do."""
        failed = f"generation = {self.generation} AND status = 'failed' AND {CURRENT}"
        count = self.ledger.value(f"SELECT count(*) FROM runs WHERE {failed}")
        if count:
            following = "max(attempt, 1)" if reread else "attempt + 1"
            self.ledger.write(f"UPDATE runs SET next_attempt = {following} WHERE {failed}")
            self.reload()
        return count

    def set_aside(self, keys: Sequence[bytes]) -> None:
        """Those of these runs that are stored no longer count, as they are about to be replaced."""
        if stored := {key for key in keys if key in self}:
            rows = self.ledger.scan_runs(
                "id, key", f"generation = ? AND {CURRENT}", self.generation
            )
            with self.ledger.transaction() as connection:
                connection.executemany(
                    "UPDATE runs SET next_attempt = attempt + 1 WHERE id = ?",
                    [(number,) for number, key in rows if key in stored],
                )

    def _remember(self, key: bytes, lengths: Lengths, values: bytes) -> None:
        self._outputs[key] = self.in_layout(lengths, values)
        self.has_success = self.has_success or bool(values)

    def _projection(self, lengths: Lengths) -> list[int] | str | None:
        """The layout's columns among a run's, None if they are the same, or what is wrong."""
        if self.layout is None or lengths == self.layout.lengths:
            return None
        if lengths not in self._projections:
            self._projections[lengths] = (
                _mismatch(lengths, self.layout) or (Layout(lengths).select(self.layout.names)[1])
            )
        return self._projections[lengths]


def _mismatch(lengths: Lengths, layout: Layout) -> str:
    found = dict(lengths)
    for name, length in layout.lengths:
        if name not in found:
            return f"output {name!r} is missing; the run gave {', '.join(found)}"
        if (found[name] or 1) != (length or 1):
            return f"output {name!r} has {found[name] or 1} values, and {length or 1} in other runs"
    return ""


def _storable(text: str) -> str:
    """An exception's message may hold surrogates, which SQLite refuses."""
    return text and text.encode(errors="replace").decode()
