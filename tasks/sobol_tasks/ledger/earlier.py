"""The runs of earlier calibrations, from which a new one may start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_tasks.ledger.groups import read_groups
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.shapes import input_shape

_CALIBRATED = "analysis IN (SELECT id FROM analyses WHERE stage = 'calibration')"


def earlier_calibrations(runs: RunStore, space: InputSpace, last_run: int) -> History | None:
    """Those up to `last_run` with today's inputs, in an order that arrival cannot change."""
    today = input_shape(space, {})
    by_constants: dict[int, tuple[Mapping[str, Any], dict[bytes, Floats]]] = {}
    condition = f"generation = ? AND id <= ? AND {_CALIBRATED}"
    for group in read_groups(runs.ledger, "input_shape", condition, runs.generation, last_run):
        if all(group.shape[key] == today[key] for key in ("names", "labels")):
            _, points = by_constants.setdefault(group.facts["input_shape"][0], (group.shape, {}))
            points.update(zip(group.keys, group.points, strict=True))
    blocks = []
    for _, (shape, points) in sorted(by_constants.items()):
        keys = sorted(points)
        block = Block(np.array([points[key] for key in keys]), constants=shape["constants"])
        blocks.append(block.evaluated(runs.outputs(keys)))
    return History(tuple(blocks), runs.layout) if blocks and runs.layout else None
