"""The runs of earlier calibrations, from which a new one may start."""

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_tasks.files.run_keys import InputShape
from sobol_tasks.ledger.groups import calibration_runs
from sobol_tasks.ledger.runs import RunStore


def earlier_calibrations(runs: RunStore, space: InputSpace, last_run: int) -> History | None:
    """Those up to `last_run` with today's inputs, in an order that arrival cannot change."""
    by_shape: dict[int, tuple[InputShape, dict[bytes, Floats]]] = {}
    for group in calibration_runs(runs.ledger, runs.generation, last_run):
        if group.has_inputs_of(space):
            _, points = by_shape.setdefault(group.records[0].input_shape, (group.shape, {}))
            points.update(zip(group.keys, group.points, strict=True))
    former = {name: value for name, value in space.former.items() if name in space.constants}
    blocks = []
    for _, (shape, points) in sorted(by_shape.items()):
        keys = sorted(points)
        constants = former | shape["constants"]
        block = Block(np.array([points[key] for key in keys]), constants=constants)
        blocks.append(runs.evaluated(block, keys))
    return History(tuple(blocks), runs.layout) if blocks and runs.layout else None
