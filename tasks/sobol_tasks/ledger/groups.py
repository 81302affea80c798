"""Stored runs read back in bulk, grouped so that each group is rectangular."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.outputs import Layout
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.keys import DOUBLE
from sobol_tasks.ledger.runs import CURRENT
from sobol_tasks.ledger.shapes import as_lengths, input_columns


@dataclass(frozen=True, eq=False)
class RunGroup:
    """Runs with the same inputs and outputs. `facts` holds the other columns asked for."""

    shape: Mapping[str, Any]
    points: Floats
    layout: Layout
    outputs: Floats
    keys: tuple[bytes, ...]
    facts: Mapping[str, tuple[Any, ...]]

    def inputs(self) -> dict[str, list[Any]]:
        return input_columns(self.shape, self.points)


def read_groups(ledger: Ledger, facts: str, condition: str, *parameters: Any) -> list[RunGroup]:
    """The runs that count and meet the SQL `condition`; `facts` names columns of `runs`."""
    grouped = defaultdict(list)
    for row in ledger.scan_runs(
        f"input_shape, output_shape, checksum, key, inputs, outputs, {facts}",
        f"{CURRENT} AND {condition}",
        *parameters,
    ):
        if row[2] != crc32(b"".join(row[3:6])):
            raise ledger.damaged("a run does not match its checksum")
        grouped[row[:2]].append(row[3:])
    shapes, groups = ledger.shapes(), []
    for (input_shape, output_shape), rows in grouped.items():
        keys, inputs, outputs, *others = zip(*rows, strict=True)
        layout = Layout(as_lengths(shapes[output_shape]))
        named = dict(zip(facts.split(", "), others, strict=True))
        groups.append(
            RunGroup(shapes[input_shape], _table(inputs), layout, _table(outputs), keys, named)
        )
    return groups


def _table(rows: tuple[bytes, ...]) -> Floats:
    width = len(rows[0]) // DOUBLE.itemsize
    return np.frombuffer(b"".join(rows), DOUBLE).reshape(len(rows), width)
