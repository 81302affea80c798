"""Every stored run that lies in today's input space, whichever study it was made for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.inputs.parsing import Constant
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_core.reuse.placing import equal, place
from sobol_tasks.files.run_keys import DOUBLE, InputShape, run_keys
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs import CURRENT, RunStore
from sobol_tasks.ledger.shapes import input_columns, input_shape


class StoredRun(NamedTuple):
    """A run as a `point` of today's space, with the ids of the call and analysis that made it."""

    key: bytes
    point: Floats
    call: int
    analysis: int


class RunsInSpace(NamedTuple):
    """Distinct runs in the order of their keys, which no order of arrival changes.

    `constants` are those of the study that they had at other values.
    """

    runs: Sequence[StoredRun]
    constants: Mapping[str, Constant]


def stored_history(runs: RunStore, space: InputSpace, blocks: Sequence[Block]) -> History:
    """Blocks of stored runs with their outputs; an empty history if none of them gave any."""
    keys = [stored_keys(runs, space, block) for block in blocks]
    # Adopted runs may come before any block that settles the layout.
    layout = runs.layout or runs.layout_for([key for own in keys for key in own])
    if not (blocks and layout.lengths):
        return History()
    pairs = zip(blocks, keys, strict=True)
    return History(tuple(runs.evaluated(block, own, layout) for block, own in pairs), layout)


def runs_in_space(
    runs: RunStore, space: InputSpace, *, any_constants: bool = False
) -> list[RunsInSpace]:
    """One entry at most; with `any_constants`, one for each set of values that they had."""
    by_shape = defaultdict(list)
    condition = f"generation = ? AND {CURRENT}"
    columns = "input_shape, key, inputs, call, analysis"
    for shape, *row in runs.ledger.scan_runs(columns, condition, runs.generation):
        by_shape[shape].append(row)
    shapes, found = runs.ledger.shapes(), defaultdict(list)
    for number, rows in by_shape.items():
        shape = shapes[number].copy()
        shape.pop("derived", None)
        others = _other_constants(shape, space) if any_constants else {}
        stored = np.frombuffer(b"".join(row[1] for row in rows), DOUBLE).reshape(len(rows), -1)
        wanted = replace(space, constants={**space.constants, **others})
        points, inside = place(wanted, input_columns(shape, stored))
        for row in np.flatnonzero(inside):
            key, _, call, analysis = rows[row]
            found[tuple(others.items())].append(StoredRun(key, points[row], call, analysis))
    return [RunsInSpace(_distinct(found[each]), dict(each)) for each in sorted(found, key=repr)]


def stored_keys(runs: RunStore, space: InputSpace, block: Block) -> list[bytes]:
    """The keys of a block's runs. One that was made before an input was added keeps its key."""
    shape = input_shape(space, block.constants)
    keys = run_keys(runs.salt, shape, block.points)
    for added in _added_inputs(runs.ledger, space) if space.former else ():
        columns = space.columns(block.points, block.constants)
        is_former = np.all([equal(columns[name], space.former[name]) for name in added], axis=0)
        kept = [column for column, name in enumerate(space.names) if name not in added]
        earlier = shape.copy()
        earlier["names"] = [space.names[column] for column in kept]
        earlier["constants"] = {n: v for n, v in shape["constants"].items() if n not in added}
        rows = np.flatnonzero(is_former)
        points = block.points[rows][:, kept]
        for row, key in zip(rows, run_keys(runs.salt, earlier, points), strict=True):
            if key in runs and keys[row] not in runs:
                keys[row] = key
    return keys


def lacking_inputs(runs: RunStore, space: InputSpace) -> list[str]:
    """The inputs that earlier studies lacked, and of which this one does not say what they were."""
    added = {name for names in _additions(runs.ledger, space) for name in names}
    return sorted(added - space.former.keys())


def former_values_in_use(ledger: Ledger, space: InputSpace) -> dict[str, Constant]:
    """Of the inputs that some earlier study lacked. Any other `was` changes nothing."""
    added = {name for names in _additions(ledger, space) for name in names} if space.former else ()
    return {name: value for name, value in space.former.items() if name in added}


def _added_inputs(ledger: Ledger, space: InputSpace) -> list[tuple[str, ...]]:
    """For each earlier study that lacked only inputs with a former value, those inputs."""
    return [added for added in _additions(ledger, space) if space.former.keys() >= set(added)]


def _additions(ledger: Ledger, space: InputSpace) -> list[tuple[str, ...]]:
    """For each earlier study that had only some of today's inputs, the others."""
    today, lacking = {*space.names, *space.constants}, set()
    for shape in ledger.shapes().values():
        if isinstance(shape, dict) and (names := {*shape["names"], *shape["constants"]}) < today:
            lacking.add(tuple(sorted(today - names)))
    return sorted(lacking)


def _other_constants(shape: InputShape, space: InputSpace) -> dict[str, Constant]:
    then = {**space.former, **shape["constants"]}
    return {
        name: then[name]
        for name, value in space.constants.items()
        if name not in shape["names"] and then.get(name, value) != value
    }


def _distinct(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """A point may have been run both before an input was added, and at its former value."""
    ordered = sorted(runs, key=lambda run: run.key)
    return list({run.point.tobytes(): run for run in ordered}.values())
