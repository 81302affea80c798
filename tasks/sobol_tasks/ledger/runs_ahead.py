"""Runs that were made before any block asked for them. Nothing that reads `runs` sees these."""

import json
import time
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple
from zlib import crc32

import numpy as np

from sobol_core.arrays import Floats
from sobol_tasks.files.run_keys import DOUBLE, row_bytes
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.models.messages import Outcome, as_lengths

# Whenever a generation's runs are read again, it forgets its earlier fingerprints. So outputs that
# other readers gave stop counting with no further step.
_COUNTS = (
    "next_attempt IS NULL AND (fingerprint, generation) IN "
    "(SELECT digest, generation FROM fingerprints)"
)
# The fields of an outcome, beside its values, that a stored run needs.
_FACTS = ("lengths", "error", "log", "duration", "attempt", "scalars", "host", "job")


class RunAhead(NamedTuple):
    key: bytes
    level: int
    input_shape: int
    point: Floats
    outcome: Outcome


class AheadStore:
    """Those of one generation. Only their keys are held in memory."""

    def __init__(self, ledger: Ledger, generation: int) -> None:
        self._ledger, self._generation = ledger, generation

    @cached_property
    def keys(self) -> set[bytes]:
        """Of those that count."""
        statement = f"SELECT key FROM runs_ahead WHERE generation = ? AND {_COUNTS}"
        return {key for (key,) in self._ledger.rows(statement, self._generation)}

    @cached_property
    def next_attempts(self) -> dict[bytes, int]:
        """Of those that were set aside."""
        statement = "SELECT key, next_attempt FROM runs_ahead WHERE generation = ? AND next_attempt"
        return dict(self._ledger.rows(statement, self._generation))

    def add(self, runs: Sequence[RunAhead]) -> None:
        """One commit. They are taken to be made by the model that their level last had."""
        rows = []
        for key, level, shape, point, outcome in runs:
            (inputs,) = row_bytes(point[None].astype(DOUBLE))
            facts = json.dumps({name: getattr(outcome, name) for name in _FACTS})
            checksum = crc32(key + inputs + outcome.values + facts.encode())
            stored = inputs, outcome.values, facts, checksum, time.time()
            rows.append((self._generation, key, level, level, shape, *stored))
        with self._ledger.transaction() as connection:
            connection.executemany(
                "REPLACE INTO runs_ahead VALUES "
                "(?, ?, (SELECT digest FROM levels WHERE level = ?), ?, ?, ?, ?, ?, ?, ?, NULL)",
                rows,
            )
            self.keys.update(run.key for run in runs)

    def read(self, key: bytes) -> RunAhead:
        level, shape, inputs, values, text, checksum = self._ledger.rows(
            "SELECT level, input_shape, inputs, outputs, facts, checksum FROM runs_ahead "
            "WHERE generation = ? AND key = ?",
            *(self._generation, key),
        )[0]
        if checksum != crc32(key + inputs + values + text.encode()):
            raise self._ledger.damaged("a run does not match its checksum")
        facts = json.loads(text)
        facts["lengths"] = as_lengths(facts["lengths"])
        facts["scalars"] = tuple(map(tuple, facts["scalars"]))
        outcome = Outcome(values=values, **facts)
        return RunAhead(key, level, shape, np.frombuffer(inputs, DOUBLE), outcome)

    def remove(self, keys: Collection[bytes]) -> None:
        """Within the transaction that stores them among the other runs."""
        with self._ledger.transaction() as connection:
            connection.executemany(
                "DELETE FROM runs_ahead WHERE generation = ? AND key = ?",
                [(self._generation, key) for key in keys],
            )
            self.keys.difference_update(keys)

    def set_aside(self, runs: Sequence[RunAhead]) -> None:
        """So that each is made again, in a new folder, if a block asks for it."""
        attempts = {run.key: run.outcome.attempt + 1 for run in runs}
        if not attempts:
            return
        with self._ledger.transaction() as connection:
            connection.executemany(
                "UPDATE runs_ahead SET next_attempt = ? WHERE generation = ? AND key = ?",
                [(attempt, self._generation, key) for key, attempt in attempts.items()],
            )
            self.keys.difference_update(attempts)
            self.next_attempts.update(attempts)


def count_unused(ledger: Ledger) -> int:
    return ledger.value(f"SELECT count(*) FROM runs_ahead WHERE {_COUNTS}")
