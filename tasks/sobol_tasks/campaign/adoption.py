"""Runs made elsewhere, at any points, taken into a campaign."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sobol_core.errors import InputError, located
from sobol_core.existing_runs.labels import label_positions
from sobol_core.existing_runs.roles import own_columns
from sobol_core.inputs.parsing import Constant
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block
from sobol_core.loop.outputs import Layout
from sobol_core.reuse.placing import place
from sobol_core.series.companions import companions
from sobol_tasks.campaign.exchange import Fate, check_derived, our_names, sort_told, store_told
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.told_outputs import told_outcomes
from sobol_tasks.files.points import label_names, table_points
from sobol_tasks.files.tables import number_column, read_table
from sobol_tasks.ledger.analyses import begin_adoption
from sobol_tasks.ledger.in_space import stored_keys
from sobol_tasks.ledger.runs import Origin, RunStore
from sobol_tasks.ledger.shapes import input_shape
from sobol_tasks.models.messages import Outcome


class Adopter(NamedTuple):
    """The call that adopts, its study's `space`, also as stored, and those of its `cases`."""

    call: int
    space: InputSpace
    space_data: str
    cases: Sequence[InputSpace]


class Adoption(NamedTuple):
    """`outside` counts the rows that lie in no case's space, which are stored for a later edit."""

    fates: Counter[Fate]
    outputs: list[str]
    outside: int


def adopt_table(
    runs: RunStore, adopter: Adopter, path: Path, warn: Callable[[str], object]
) -> Adoption:
    """Store the table's new runs, or none if a row is at fault."""
    space, known = adopter.space, runs.layout.columns if runs.layout else ()
    ours = our_names(space)
    named = runs.rules.usage and runs.rules.usage.names
    expected = [*ours.values(), *space.model_names, *(known or named or ())]
    table = read_table(path, expected, labels=label_names(space), marked=math.inf, warn=warn)
    with located(file=path):
        table = _model_runs(table, known)
        others = {*space.model_names, ours["run"]}
        outcomes = told_outcomes(table, ours, others, known, runs.rules)
        places = _places(runs, adopter, _with_former_values(table, adopter))
        fates, new = sort_told(places, outcomes)
        outputs = _output_names(runs, outcomes)
    if any(new.values()):
        with runs.ledger.transaction():
            analysis = begin_adoption(runs.ledger, adopter.call, adopter.space_data)
            origins = {own: own.origin._replace(analysis=analysis) for own in new}
            store_told({replace(own, origin=origins[own]): told for own, told in new.items()})
    inside = {opened: _inside(opened, adopter.cases) for opened in dict(places)}
    return Adoption(fates, outputs, sum(not inside[opened][row] for opened, row in places))


def _model_runs(table: pd.DataFrame, outputs: Sequence[str]) -> pd.DataFrame:
    """Of another campaign's export: without its bookkeeping, and without its cheaper levels."""
    ours = own_columns(table, outputs)
    if "model" in ours:
        table = table[table[ours["level"]] == 0].reset_index(drop=True)
        if table[ours["model"]].nunique() > 1:
            raise InputError(
                "these runs come from several versions of the model; keep the rows of one.",
                f"column {ours['model']!r}",
            )
    if table.empty:
        raise InputError("the table has no rows; add one for each run.")
    return table.drop(columns=[ours[key] for key in ours.keys() - {"status", "error"}])


def _with_former_values(table: pd.DataFrame, adopter: Adopter) -> pd.DataFrame:
    """A column may be left out if the study says what its value was, in every case."""
    space = adopter.space
    table = table.assign(**{n: value for n, value in space.former.items() if n not in table})
    for name, value in space.constants.items():
        if name not in table and any(c.constants.get(name) != value for c in adopter.cases):
            raise InputError(f"there is no column {name!r}, in which the cases differ; add it.")
    return table


def _places(runs: RunStore, adopter: Adopter, table: pd.DataFrame) -> list[tuple[OpenBlock, int]]:
    """Each row's run, in a block for each set of constants. Equal rows are one run."""
    space, points = adopter.space, table_points(table, adopter.space)
    names = [name for name in space.constants if name in table]
    columns = [_constant_column(table, name, adopter) for name in names]
    groups = defaultdict(list)
    for row in range(len(table)):
        groups[tuple(column[row] for column in columns)].append(row)
    places: dict[int, tuple[OpenBlock, int]] = {}
    for values, rows in groups.items():
        block = Block(points[rows], constants=dict(zip(names, values, strict=True)))
        check_derived(table.iloc[rows], space.columns(block.points, block.constants), space)
        keys = stored_keys(runs, space, block)
        shape = runs.ledger.shape_id(input_shape(space, block.constants))
        opened = OpenBlock(block, space, keys, runs, Origin(adopter.call, 0, 0, shape))
        first = {key: place for place, key in reversed(list(enumerate(keys)))}
        places |= {row: (opened, first[key]) for row, key in zip(rows, keys, strict=True)}
    return [places[row] for row in range(len(table))]


def _constant_column(table: pd.DataFrame, name: str, adopter: Adopter) -> list[Constant]:
    """Words must be values that the study knows, since they could be spelt in several ways."""
    if isinstance(adopter.space.constants[name], bool | str):
        spaces = (adopter.space, *adopter.cases)
        values = list(dict.fromkeys(s.constants[name] for s in spaces if name in s.constants))
        with located(f"column {name!r}"):
            positions = _filled(label_positions(table[name], values))
        return [values[int(position)] for position in positions]
    numbers = number_column(table, name)
    with located(f"column {name!r}"):
        return list(_filled(numbers).tolist())


def _filled(values: np.ndarray) -> np.ndarray:
    if (empty := ~np.isfinite(values)).any():
        raise InputError(f"data row {empty.argmax() + 1} needs a value.")
    return values


def _output_names(runs: RunStore, outcomes: Sequence[Outcome | None]) -> list[str]:
    """Raises `InputError` if they lack one that a stage names: such runs could never count."""
    names = dict.fromkeys(name for each in outcomes if each for name, _ in each.lengths)
    axes = {companion.name for companion in companions(names)}
    found = [name for name in names if name not in axes]
    used = runs.rules.used(Layout(tuple((name, None) for name in found)))
    if found and (lacking := sorted(used.difference(found))):
        raise InputError(f"there is no column {lacking[0]!r}, which the study uses; add it.")
    return found


def _inside(opened: OpenBlock, cases: Sequence[InputSpace]) -> np.ndarray:
    columns = opened.space.columns(opened.block.points, opened.block.constants)
    inputs = {name: columns[name] for name in (*opened.space.names, *opened.space.constants)}
    return np.any([place(space, inputs).inside for space in cases], axis=0)
