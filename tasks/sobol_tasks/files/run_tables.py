"""Runs made elsewhere: one table, or a sample and its outputs in two files as SALib keeps them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sobol_core.errors import InputError, located
from sobol_core.outputs import DEFAULT_OUTPUT
from sobol_tasks.files.tables import number_column, read_table

# Columns that describe a run and are no input of it: those of `sobol export`, and Dakota's.
_BOOKKEEPING = (
    {"run", "status", "error", "duration", "finished", "stage", "level", "model", "seed"}
    | {"version", "folder"},
    {"eval_id", "interface"},
)


class Runs(NamedTuple):
    table: pd.DataFrame
    outputs: list[str]
    failed: int
    warnings: list[str]


def read_runs(
    path: Path, results: Path | None, inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> Runs:
    """Columns without a header take the names given, in order: the inputs', then the outputs'."""
    if results is None and not outputs:
        raise InputError("name the output columns, as in --outputs y.", file=path)
    wanted = list(outputs or ())
    own = [*(inputs or ()), *(() if results else wanted)]
    table = _named(path, own, "x", complete=inputs is not None)
    if results:
        told = _named(results, wanted, DEFAULT_OUTPUT, complete=bool(wanted))
        wanted = wanted or list(dict.fromkeys(_without_step(n) for n in told if n not in table))
        table = _joined(table, told, wanted, path, results)
    columns = [name for name in table if name in wanted or _without_step(name) in wanted]
    with located(file=results or path):
        table = table.assign(**{name: number_column(table, name) for name in columns})
    table, warnings = _without_bookkeeping(table, {*own, *columns})
    failed = ~np.isfinite(table[columns].to_numpy(dtype=float)).all(axis=1)
    return Runs(table, wanted, int(failed.sum()), warnings)


def _named(path: Path, names: Sequence[str], stem: str, complete: bool) -> pd.DataFrame:
    """Unless `names` is `complete`, the columns before them are numbered after `stem`."""
    table = read_table(path, names, needs_header=False)
    if isinstance(table.columns[0], str):
        return table
    width, spare = len(table.columns), len(table.columns) - len(names)
    if stem == DEFAULT_OUTPUT and len(names) == 1 < width:
        return table.set_axis([f"{names[0]}[{step}]" for step in range(width)], axis=1)
    if spare < 0 or (complete and spare):
        raise InputError(
            f"it has no header, and {width} columns for the {len(names)} names "
            f"{', '.join(names[:10])}; add a header, or give a name for each column.",
            file=path,
        )
    if names and not complete:
        raise InputError(
            "it has no header; add one, or name its columns in order with --inputs and --outputs.",
            file=path,
        )
    numbered = [f"{stem}{i}" for i in range(1, spare + 1)] if width > 1 else [stem] * spare
    return table.set_axis([*numbered, *names], axis=1)


def _joined(
    table: pd.DataFrame, told: pd.DataFrame, outputs: Sequence[str], path: Path, results: Path
) -> pd.DataFrame:
    if len(told) != len(table):
        raise InputError(
            f"it has {len(told):,} rows, and {path.name} has {len(table):,}; give one row for "
            "each run, in the same order, with NaN for a run that failed.",
            file=results,
        )
    for name in told.columns.intersection(table.columns):
        if not _agree(told[name], table[name]):
            raise InputError(
                f"its column {name!r} differs from that of {path.name}; put the rows of both "
                "files in the same order, or rename the column.",
                file=results,
            )
    kept = [name for name in told if name in outputs or _without_step(name) in outputs]
    return pd.concat([table, told[[name for name in kept if name not in table]]], axis=1)


def _agree(one: Any, other: Any) -> bool:
    if all(map(pd.api.types.is_numeric_dtype, (one, other))):
        return np.allclose(one, other, rtol=1e-3, atol=1e-3 * other.std(), equal_nan=True)
    return one.equals(other)


def _without_step(column: str) -> str:
    return re.sub(r"\[\d+\]$", "", column)


def _without_bookkeeping(table: pd.DataFrame, named: set[str]) -> tuple[pd.DataFrame, list[str]]:
    warnings = []
    for known in _BOOKKEEPING:
        # `sobol export` renames a column of its own where the model has one of that name.
        found = {key: f"sobol_{key}" if f"sobol_{key}" in table else key for key in known}
        if not all(name in table for name in found.values()):
            continue
        if "level" in found and (cheap := table[found["level"]] != 0).any():
            warnings.append(f"{cheap.sum():,} runs of the cheaper levels were left out.")
            table = table[~cheap]
        if "model" in found and table[found["model"]].nunique() > 1:
            warnings.append("These runs come from several versions of the model; see `model`.")
        table = table.drop(columns=[name for name in found.values() if name not in named])
    return table, warnings
