"""Turning a calibration's loop by hand."""

import json

import numpy as np

from sobol_core.calibration.plan import Calibrator
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import MemoryDriver
from sobol_core.loop.history import EvaluatedBlock, History

SQUARE = {"a": (0, 1), "b": (0, 1)}


def bowl(x):
    return 1 + (x["a"] - 0.3) ** 2 + 2 * (x["b"] - 0.8) ** 2


def plan(inputs=SQUARE, groups=(), seed=0, **settings):
    if not {"maximize", "observations"} & set(settings):
        settings.setdefault("minimize", "y")
    return Calibrator(CalibrationSettings.parse(settings), InputSpace.parse(inputs, groups), seed)


def calibrate(model, inputs=SQUARE, history=None, earlier=None, **settings):
    """The optimiser, its history and its reason to stop."""
    made = plan(inputs, **settings)
    optimiser = made.optimiser(None, earlier)
    return optimiser, *MemoryDriver([model], made.space).run(optimiser, history)


def reloaded(history, steps=None):
    """The first blocks as a ledger would give them back: through JSON, and without memos."""
    blocks = [
        EvaluatedBlock(
            block.points.copy(),
            json.loads(json.dumps(block.state, allow_nan=False)),
            constants=json.loads(json.dumps(block.constants)),
            outputs=block.outputs.copy(),
        )
        for block in history.blocks[:steps]
    ]
    return History(tuple(blocks), history.layout)


def distinct(points):
    return len(np.unique(points, axis=0)) == len(points)
