"""One analysis in the ledger: its blocks, and what was concluded from them."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from zlib import crc32

import numpy as np

from sobol_core.loop.history import Block
from sobol_tasks.files.run_keys import DOUBLE
from sobol_tasks.ledger.database import Ledger


def identity_digest(case: str, stage: str, identity: Any) -> str:
    return hashlib.sha256(json.dumps([case, stage, identity], sort_keys=True).encode()).hexdigest()


def analysis_stages(ledger: Ledger) -> dict[int, str]:
    return dict(ledger.rows("SELECT id, stage FROM analyses"))


def stored_blocks(ledger: Ledger, analysis: int) -> Iterator[tuple[Block, Any, bool]]:
    """Each block, the stopping keys that it was proposed under, and whether it is estimated."""
    steps = ledger.value("SELECT count(*) FROM blocks WHERE analysis = ? AND step >= 0", analysis)
    return (_block(ledger, analysis, step) for step in range(steps))


def inherited_blocks(ledger: Ledger, analysis: int) -> list[Block]:
    """They are kept under the steps -1, -2, ..."""
    count = ledger.value("SELECT count(*) FROM blocks WHERE analysis = ? AND step < 0", analysis)
    return [_block(ledger, analysis, -1 - place)[0] for place in range(count)]


class BlockStore:
    def __init__(self, ledger: Ledger, case: str, stage: str, identity: Any, space: str) -> None:
        """Finds the analysis with this identity, or begins it, and makes it the case's current."""
        self.ledger = ledger
        digest = identity_digest(case, stage, identity)
        with ledger.transaction():
            ledger.write(
                "INSERT OR IGNORE INTO analyses (identity, stage, space, runs_before) "
                "VALUES (?, ?, ?, (SELECT coalesce(max(id), 0) FROM runs))",
                digest,
                stage,
                space,
            )
            self.id, self.runs_before = ledger.rows(
                "SELECT id, runs_before FROM analyses WHERE identity = ?", digest
            )[0]
            ledger.write("REPLACE INTO current VALUES (?, ?, ?)", case, stage, self.id)

    def summary(self) -> Any:
        return self.ledger.data("SELECT summary FROM analyses WHERE id = ?", self.id)

    def stored(self) -> Iterator[tuple[Block, Any, bool]]:
        return stored_blocks(self.ledger, self.id)

    def inherited(self, choose: Callable[[], Sequence[Block]]) -> list[Block]:
        """The stored runs that it began with. They are chosen once, before its first step."""
        has_begun = self.ledger.value("SELECT 1 FROM blocks WHERE analysis = ?", self.id)
        if not has_begun and not self.summary():
            with self.ledger.transaction():
                for place, block in enumerate(choose()):
                    self.add(-1 - place, block, None)
        return inherited_blocks(self.ledger, self.id)

    def add(self, step: int, block: Block, stopping: Any) -> None:
        facts = json.dumps({key: getattr(block, key) for key in ("state", "level", "constants")})
        data = block.points.astype(DOUBLE).tobytes()
        self.ledger.write(
            "INSERT INTO blocks VALUES (?, ?, ?, ?, NULL, ?, ?, ?)",
            *(self.id, step, len(block), json.dumps(stopping), _checksum(facts, data), facts, data),
        )

    def withdraw(self, step: int) -> None:
        """Forget an unfinished block. The runs that it has are kept, to be found by key."""
        self.ledger.write("DELETE FROM blocks WHERE analysis = ? AND step = ?", self.id, step)

    def record_step(self, step: int, convergence: Any, summary: Any) -> None:
        with self.ledger.transaction():
            self.ledger.write(
                "UPDATE blocks SET convergence = ? WHERE analysis = ? AND step = ?",
                *(json.dumps(convergence), self.id, step),
            )
            self.record(summary)

    def amend(self, summary: Any) -> None:
        """Replace the summary alone."""
        self.ledger.write(
            "UPDATE analyses SET summary = ? WHERE id = ?", json.dumps(summary), self.id
        )

    def record(self, summary: Any, diagnostics: Any = None, surrogate: Any = None) -> None:
        self.ledger.write(
            "UPDATE analyses SET summary = ?, diagnostics = ?, surrogate = ? WHERE id = ?",
            *(json.dumps(data, allow_nan=False) for data in (summary, diagnostics, surrogate)),
            self.id,
        )


def _block(ledger: Ledger, analysis: int, step: int) -> tuple[Block, Any, bool]:
    rows = ledger.rows(
        "SELECT size, stopping, convergence IS NOT NULL, checksum, facts, points "
        "FROM blocks WHERE analysis = ? AND step = ?",
        *(analysis, step),
    )
    if not rows or rows[0][3] != _checksum(*rows[0][4:]):
        raise ledger.damaged("a block does not match its checksum")
    size, stopping, is_estimated, _, facts, data = rows[0]
    points = np.frombuffer(data, DOUBLE).reshape(size, -1).copy()
    return Block(points, **json.loads(facts)), ledger.parse(stopping), bool(is_estimated)


def _checksum(facts: str, points: bytes) -> int:
    return crc32(points, crc32(facts.encode()))
