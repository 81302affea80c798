"""Stored runs to test the platform with."""

import heapq
from typing import NamedTuple, cast

import numpy as np

from sobol_tasks.files.run_keys import DOUBLE, InputShape
from sobol_tasks.files.templates import InputValue
from sobol_tasks.ledger.runs import CURRENT, RunStore
from sobol_tasks.ledger.shapes import input_columns
from sobol_tasks.models.recipe import PreparedModel


class GoodRun(NamedTuple):
    key: bytes
    columns: dict[str, list[InputValue]]
    attempt: int
    duration: float


def quickest_good_runs(runs: RunStore, model: PreparedModel, count: int) -> list[GoodRun]:
    """Of those with today's inputs. Runs with no duration were made elsewhere, and come last."""
    inputs, ledger = set(model.recipe.names) - set(model.derived.expressions), runs.ledger
    shapes = {
        number: cast(InputShape, shape | {"derived": model.derived.formulas})
        for number, shape in ledger.shapes().items()
        if isinstance(shape, dict) and {*shape["names"], *shape["constants"]} == inputs
    }
    rows = ledger.scan_runs(
        "duration = 0, duration, key, input_shape, inputs, attempt",
        f"generation = ? AND status = 'ok' AND {CURRENT}",
        runs.generation,
    )
    quickest = heapq.nsmallest(count, (row for row in rows if row[3] in shapes))
    return [
        GoodRun(
            key, input_columns(shapes[shape], np.frombuffer(point, DOUBLE)[None]), attempt, time
        )
        for _, time, key, shape, point, attempt in quickest
    ]
