"""Stored runs read back in bulk, grouped so that each group is rectangular."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple
from zlib import crc32

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.failures.codes import is_code
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_tasks.files.run_keys import DOUBLE, InputShape
from sobol_tasks.ledger.calls import latest_plan
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs import CURRENT, Origin
from sobol_tasks.ledger.shapes import input_shape
from sobol_tasks.models.messages import as_lengths

# A sample is read while the driver still holds every run, and is copied a few times over.
_SAMPLE_BYTES = 2**26


class RunRecord(NamedTuple):
    """What the table `runs` says about a run, beside its numbers."""

    id: int
    generation: int
    call: int
    analysis: int
    level: int
    input_shape: int
    status: str
    error: str
    duration: float
    finished: float
    attempt: int

    @property
    def is_good(self) -> bool:
        return self.status == "ok"

    @property
    def origin(self) -> Origin:
        return Origin(self.call, self.analysis, self.level, self.input_shape)


@dataclass(frozen=True, eq=False)
class RunGroup:
    """Runs with the same inputs and outputs.

    `outputs` has NaN for an infinity, and for a failure code of the latest study.
    """

    shape: InputShape
    points: Floats
    layout: Layout
    outputs: Floats
    keys: tuple[bytes, ...]
    records: tuple[RunRecord, ...]

    def has_inputs_of(self, space: InputSpace) -> bool:
        """Whether the points have the columns and labels of `space`. Constants may differ."""
        today = input_shape(space, {})
        return (self.shape["names"], self.shape["labels"]) == (today["names"], today["labels"])


def all_runs(ledger: Ledger) -> list[RunGroup]:
    return _read(ledger, "1")


def runs_of(ledger: Ledger, generation: int, *, only_good: bool = False) -> list[RunGroup]:
    condition = "generation = ? AND status = 'ok'" if only_good else "generation = ?"
    return _read(ledger, condition, generation)


def calibration_runs(ledger: Ledger, generation: int, last_run: int) -> list[RunGroup]:
    calibrated = "analysis IN (SELECT id FROM analyses WHERE stage = 'calibration')"
    condition = f"generation = ? AND id <= ? AND {calibrated}"
    return _read(ledger, condition, generation, last_run)


def sampled_runs(ledger: Ledger, generation: int, size: int) -> list[RunGroup]:
    """About `size` of a generation's runs, or fewer if they are very large.

    Keys are hashes, so the least are a fair sample.
    """
    counts = "SELECT count(*), max(length(outputs)) FROM runs WHERE generation = ?"
    stored, largest = ledger.rows(counts, generation)[0]
    size = min(size, _SAMPLE_BYTES // (largest or 1) or 1)
    bound = min(int(size / max(size, stored) * 2**32), 2**32 - 1).to_bytes(4) + b"\xff"
    return _read(ledger, "generation = ? AND key <= ?", generation, bound)


def _read(ledger: Ledger, condition: str, *parameters: object) -> list[RunGroup]:
    """The runs that count and meet the SQL `condition`."""
    columns = ", ".join(
        ["output_shape", "checksum", "key", "inputs", "outputs", *RunRecord._fields]
    )
    grouped = defaultdict(list)
    for row in ledger.scan_runs(columns, f"{CURRENT} AND {condition}", *parameters):
        output_shape, checksum, key, inputs, outputs = row[:5]
        if checksum != crc32(key + inputs + outputs):
            raise ledger.damaged("a run does not match its checksum")
        run = RunRecord._make(row[5:])
        grouped[run.input_shape, output_shape, run.level].append((key, inputs, outputs, run))
    shapes, groups = ledger.shapes(), []
    plan = latest_plan(ledger)
    codes = dict(enumerate(model.get("missing", []) for model in plan["models"])) if plan else {}
    for (shape, output_shape, level), rows in grouped.items():
        keys, inputs, outputs, records = zip(*rows, strict=True)
        layout = Layout(as_lengths(shapes[output_shape]))
        raw = _table(outputs)
        values = np.where(np.isinf(raw) | is_code(raw, codes.get(level, ())), np.nan, raw)
        groups.append(RunGroup(shapes[shape], _table(inputs), layout, values, keys, records))
    return groups


def _table(rows: tuple[bytes, ...]) -> Floats:
    width = len(rows[0]) // DOUBLE.itemsize
    return np.frombuffer(b"".join(rows), DOUBLE).reshape(len(rows), width)
