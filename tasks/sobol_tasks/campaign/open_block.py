"""A stored block whose runs are being made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, EvaluatedBlock
from sobol_core.loop.outputs import Layout
from sobol_tasks.files.run_keys import InputShape
from sobol_tasks.ledger.runs import Origin, RunStore
from sobol_tasks.ledger.runs_ahead import RunAhead
from sobol_tasks.ledger.shapes import input_columns
from sobol_tasks.models.messages import Outcome


@dataclass(frozen=True, eq=False)
class OpenBlock:
    """A block, with the keys of its runs and the store that they go to."""

    block: Block
    space: InputSpace
    keys: Sequence[bytes]
    runs: RunStore
    origin: Origin

    def rows_not_in(self, known: set[bytes] | RunStore) -> list[int]:
        """The first row of each distinct point whose key is not known."""
        rows: dict[bytes, int] = {}
        for row, key in enumerate(self.keys):
            if key not in known:
                rows.setdefault(key, row)
        return list(rows.values())

    def missing(self) -> list[int]:
        """The rows still to run."""
        return self.rows_not_in(self.runs)

    def is_whole(self) -> bool:
        return all(key in self.runs for key in self.keys)

    def part(self, rows: Sequence[int]) -> "OpenBlock":
        block = replace(self.block, points=self.block.points[list(rows)])
        return replace(self, block=block, keys=[self.keys[row] for row in rows])

    def ended(self) -> "OpenBlock":
        """With only the rows whose runs are stored."""
        return self.part([row for row, key in enumerate(self.keys) if key in self.runs])

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> list[Outcome]:
        keys = [self.keys[row] for row in rows]
        return self.runs.store(self.origin, keys, self.block.points[list(rows)], outcomes)

    def store_ahead(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        level, shape, points = self.origin.level, self.origin.input_shape, self.block.points
        self.runs.ahead.add(
            [
                RunAhead(self.keys[row], level, shape, points[row], outcome)
                for row, outcome in zip(rows, outcomes, strict=True)
            ]
        )

    def take_runs_ahead(self) -> None:
        """Store those of its missing runs that were made ahead, as if they had just ended."""
        ahead, ledger = self.runs.ahead, self.runs.ledger
        rows = [row for row in self.missing() if self.keys[row] in ahead.keys] if ahead.keys else []
        if not rows:
            return
        with ledger.transaction():
            found, shapes = {row: ahead.read(self.keys[row]) for row in rows}, ledger.shapes()
            stale = [row for row, run in found.items() if self._had_other_values(row, run, shapes)]
            ahead.set_aside([found.pop(row) for row in stale])
            if found:
                self.store(list(found), [run.outcome for run in found.values()])
                ahead.remove([run.key for run in found.values()])

    def fail_undefined(self) -> None:
        """Store as failed, without making them, the runs for which a formula has no value."""
        faults = self.space.faults(self.block.points, self.block.constants)
        if faults and (rows := [row for row in self.missing() if row in faults]):
            self.store(rows, [Outcome(error=faults[row]) for row in rows])

    def evaluated(self, layout: Layout) -> EvaluatedBlock:
        return self.runs.evaluated(self.block, self.keys, layout)

    def _had_other_values(self, row: int, run: RunAhead, shapes: Mapping[int, InputShape]) -> bool:
        """An edited formula may be kept for agreeing on all other runs, yet differ on this one."""
        then, now = shapes[run.input_shape], shapes[self.origin.input_shape]
        if then.get("derived") == now.get("derived"):
            return False
        return input_columns(then, run.point[None]) != input_columns(now, self.block.points[[row]])


def joined(blocks: Sequence[OpenBlock]) -> OpenBlock:
    """The rows of blocks that have the same level and constants, one after the other."""
    if len(blocks) == 1:
        return blocks[0]
    points = np.concatenate([opened.block.points for opened in blocks])
    keys = [key for opened in blocks for key in opened.keys]
    return replace(blocks[0], block=replace(blocks[0].block, points=points), keys=keys)
