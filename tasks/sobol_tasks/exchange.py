"""Runs made elsewhere: a block's table going out, and its outputs coming back."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.inputs.laws import Law
from sobol_core.inputs.space import InputSpace
from sobol_tasks.analysis import OpenBlock
from sobol_tasks.export import unused_name
from sobol_tasks.files.tables import number_column, read_table, write_table
from sobol_tasks.ledger.keys import DOUBLE, run_name
from sobol_tasks.models.messages import Outcome, outcome_of
from sobol_tasks.points import input_column, table_points

_OUR_COLUMNS = ("run", "level", "status", "error")
_STEP = re.compile(r"(.+)\[(\d+)\]")
# A spreadsheet may save numbers as it shows them. In shares of an input's spread:
_ROUNDING_WITH_NAME, _ROUNDING_WITHOUT = 0.02, 1e-3
_SAME_OUTPUT = 1e-5

_Run = tuple[OpenBlock, int]


def write_block(opened: OpenBlock | None, space: InputSpace, path: Path, has_levels: bool) -> int:
    """Write the block's missing runs, or only a header if there is none; return their number."""
    rows = opened.missing() if opened else []
    inputs: dict[str, Any] = {name: [] for name in (*space.names, *space.constants)}
    ours: dict[str, Any] = {"run": [], **({"level": []} if has_levels else {})}
    if opened:
        inputs = opened.space.columns(opened.block.points[rows], opened.block.constants)
        names = [run_name(opened.keys[row]) for row in rows]
        ours = {key: names if key == "run" else opened.block.level for key in ours}
    write_table(pd.DataFrame({unused_name(k, inputs): v for k, v in ours.items()} | inputs), path)
    return len(rows)


def take_outputs(blocks: Sequence[OpenBlock], path: Path, has_levels: bool) -> Counter[str]:
    """Store the table's new runs, or none if a row is at fault. Counts the rows by their fate."""
    counts, new = _read_outputs(blocks, path, has_levels)
    with blocks[-1].runs.ledger.transaction():
        for opened, told in new.items():
            if told:
                opened.runs.set_aside([opened.keys[row] for row in told])
                opened.store(list(told), list(told.values()))
    return counts


def holds_untold_outputs(blocks: Sequence[OpenBlock], path: Path, has_levels: bool) -> bool:
    """Whether writing over this file would lose finished runs."""
    try:
        return path.is_file() and _read_outputs(blocks, path, has_levels)[0]["new"] > 0
    except InputError:
        return False


def _read_outputs(
    blocks: Sequence[OpenBlock], path: Path, has_levels: bool
) -> tuple[Counter[str], dict[OpenBlock, dict[int, Outcome]]]:
    space = blocks[-1].space
    inputs = [name for b in blocks for name in (*b.space.names, *b.space.constants)]
    ours = {name: unused_name(name, {*space.names, *space.constants}) for name in _OUR_COLUMNS}
    known = [name for b in blocks if b.runs.layout for name in b.runs.layout.columns]
    table = read_table(path, [*ours.values(), *inputs, *known], marked=math.inf)
    counts: Counter[str] = Counter()
    new: dict[OpenBlock, dict[int, Outcome]] = defaultdict(dict)
    if table.empty:
        return counts, new
    with located(file=path):
        named = ours["run"] in table
        runs = _by_name(table, ours["run"], blocks) if named else _by_value(table, blocks)
        # `error` or `status` may be an output's name; only words in them speak of a failure.
        others = {*inputs, ours["run"], *([ours["level"]] if has_levels else [])}
        outcomes = _outcomes(table, ours, others, known)
        for number, ((opened, row), outcome) in enumerate(zip(runs, outcomes, strict=True), 1):
            with located(f"data row {number}"):
                fate = _fate(opened, row, outcome, new[opened].get(row))
            counts[fate] += 1
            if outcome and fate in ("new", "failed"):
                new[opened][row] = outcome
    return counts, new


def _fate(opened: OpenBlock, row: int, outcome: Outcome | None, earlier: Outcome | None) -> str:
    if outcome is None:
        return "blank"
    runs, key = opened.runs, opened.keys[row]
    if problem := not outcome.error and runs.conformed(outcome).error:
        raise InputError(f"{problem}; give the same output columns each time.")
    before = runs.in_layout(earlier.lengths, earlier.values) if earlier else runs.values(key)
    if before is None or (not before and not outcome.error):  # A success replaces a failure.
        return "failed" if outcome.error else "new"
    stored = np.frombuffer(before, DOUBLE)
    told = np.frombuffer(runs.in_layout(outcome.lengths, outcome.values), DOUBLE)
    if not outcome.error and not (
        stored.shape == told.shape and np.allclose(stored, told, _SAME_OUTPUT, 0)
    ):
        raise InputError(
            f"run {run_name(key)} was told {stored[:3].tolist()} before, and now "
            f"{told[:3].tolist()}; nothing was stored. Remove the row, or if the earlier outputs "
            'are wrong, change [model] version with on_change = "restart".'
        )
    return "known"


def _by_name(table: pd.DataFrame, column: str, blocks: Sequence[OpenBlock]) -> list[_Run]:
    asked = {
        run_name(key): (opened, row)
        for opened in blocks
        for row, key in reversed(list(enumerate(opened.keys)))
    }
    names = [str(name).strip().lower() for name in table[column]]
    for number, name in enumerate(names, 1):
        if name not in asked:
            raise InputError(
                f"{name!r} is no run that this study asks for; keep the column as `sobol ask` "
                "wrote it, and the study as it was then.",
                f"data row {number}",
            )
    runs = [asked[name] for name in names]
    for opened in dict.fromkeys(opened for opened, _ in runs):
        here = [number for number, run in enumerate(runs) if run[0] is opened]
        points = opened.block.points[[runs[number][1] for number in here]]
        for name, law, values in zip(opened.space.names, opened.space.laws, points.T, strict=True):
            if name in table:
                gaps = np.abs(input_column(table, name, law)[here] - values) / _spread(law)
                if gaps.max() > _ROUNDING_WITH_NAME:
                    raise InputError(
                        f"{name} is not the value asked for under this run's name. Was one column "
                        "sorted alone, or rounded hard? Take the inputs from `sobol ask` again.",
                        f"data row {here[gaps.argmax()] + 1}",
                    )
    return runs


def _by_value(table: pd.DataFrame, blocks: Sequence[OpenBlock]) -> list[_Run]:
    space = blocks[-1].space
    if len({(b.origin.level, b.origin.input_shape) for b in blocks}) > 1 or not all(
        name in table for name in space.names
    ):
        raise InputError("keep the column `run` that `sobol ask` wrote; it names each row's run.")
    first: dict[bytes, _Run] = {}
    for opened in blocks:
        for row, key in enumerate(opened.keys):
            first.setdefault(key, (opened, row))
    runs, spreads = list(first.values()), np.array([_spread(law) for law in space.laws])
    asked = np.array([opened.block.points[row] for opened, row in runs])
    gaps, nearest = KDTree(asked / spreads).query(table_points(table, space) / spreads, p=np.inf)
    if gaps.max() > _ROUNDING_WITHOUT:
        raise InputError(
            "these inputs are no point that this study asks for; take them from `sobol ask`, "
            "with its column `run`. For runs of your own design, use `sobol analyze`.",
            f"data row {(gaps > _ROUNDING_WITHOUT).argmax() + 1}",
        )
    return [runs[index] for index in nearest]


def _spread(law: Law) -> float:
    return 1.0 if law.is_discrete else float(np.ptp(law.ppf(np.array([0.01, 0.99]))))


def _outcomes(
    table: pd.DataFrame, ours: dict[str, str], others: Collection[str], known: Collection[str]
) -> list[Outcome | None]:
    """None for a row whose outputs are not all there yet."""
    outputs = _output_columns(table, others, known)

    def words(name: str) -> list[str]:
        cells = table[ours[name]] if ours[name] in table else [None] * len(table)
        return [cell.strip() if isinstance(cell, str) else "" for cell in cells]

    outcomes: list[Outcome | None] = []
    for row, (error, status) in enumerate(zip(words("error"), words("status"), strict=True)):
        values = {name: column[row] for name, column in outputs.items()}
        numbers = np.hstack([[], *values.values()])
        if status.lower().startswith("fail") or np.isinf(numbers).any():
            outcomes.append(Outcome(error=error or "told as failed"))
        elif np.isnan(numbers).any() or not values:
            outcomes.append(Outcome(error=error) if error else None)
        else:
            outcomes.append(outcome_of(values))
    return outcomes


def _output_columns(
    table: pd.DataFrame, others: Collection[str], known: Collection[str]
) -> dict[str, Floats]:
    """Each output's column, or its (rows, steps) array from `flow[0]`, `flow[1]` and so on."""
    names = [
        name
        for name in table.columns
        if (name in known if known else name not in others and _holds_numbers(table[name]))
    ]
    if not names and not {"error", "status"} & set(table.columns):
        wanted = ", ".join(dict.fromkeys(known)) or "y"
        raise InputError(f"the table has no outputs; add a column for each, as in: {wanted:.200}.")
    outputs: dict[str, Any] = {}
    for name in names:
        if step := _STEP.fullmatch(name):
            outputs.setdefault(step[1], {})[int(step[2])] = number_column(table, name)
        else:
            outputs[name] = number_column(table, name)
    for name, steps in outputs.items():
        if isinstance(steps, dict):
            if sorted(steps) != list(range(len(steps))):
                raise InputError(f"number the columns of {name!r} from {name}[0], with no gap.")
            outputs[name] = np.column_stack([steps[step] for step in sorted(steps)])
    return outputs


def _holds_numbers(column: pd.Series) -> bool:
    """Also with a stray word among them, which is then refused and not passed over."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return False
    return bool(pd.to_numeric(column, errors="coerce").notna().any())
