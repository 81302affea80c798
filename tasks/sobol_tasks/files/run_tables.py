"""Runs made elsewhere: one table, or a sample and its outputs in two files as SALib keeps them."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sobol_core.errors import InputError, located
from sobol_core.existing_runs.columns import output_of
from sobol_core.existing_runs.roles import own_columns
from sobol_core.loop.outputs import DEFAULT_OUTPUT
from sobol_tasks.files.run_keys import InputShape, run_keys, run_name
from sobol_tasks.files.tables import number_column, read_table
from sobol_tasks.files.templates import InputValue


class RunTable(NamedTuple):
    """`inputs` is None if neither the user nor the table says which columns they are."""

    table: pd.DataFrame
    outputs: list[str]
    inputs: Sequence[str] | None
    warnings: list[str]


def read_runs(
    path: Path,
    results: Path | None,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    labels: Collection[str] = (),
) -> RunTable:
    """Columns without a header take the names given, in order: the inputs', then the outputs'."""
    if results is None and not outputs:
        raise InputError("name the output columns, as in --outputs y.", file=path)
    wanted = list(outputs or ())
    own = [*(inputs or ()), *(() if results else wanted)]
    warnings: list[str] = []
    table = _named(path, own, "x", inputs is not None, labels, warnings.append)
    if results:
        told = _named(results, wanted, DEFAULT_OUTPUT, bool(wanted), (), warnings.append)
        wanted = wanted or list(dict.fromkeys(output_of(n) for n in told if n not in table))
        table = _joined(table, told, wanted, path, results)
    columns = [name for name in table if name in wanted or output_of(name) in wanted]
    with located(file=results or path):
        table = table.assign(**{name: number_column(table, name) for name in columns})
    return RunTable(table, wanted, inputs or _exported_inputs(table, columns), warnings)


def _named(
    path: Path,
    names: Sequence[str],
    stem: str,
    complete: bool,
    labels: Collection[str],
    warn: Callable[[str], object],
) -> pd.DataFrame:
    """Unless `names` is `complete`, the columns before them are numbered after `stem`."""
    table = read_table(path, names, labels=labels, needs_header=False, warn=warn)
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
    kept = [name for name in told if name in outputs or output_of(name) in outputs]
    return pd.concat([table, told[[name for name in kept if name not in table]]], axis=1)


def _agree(one: pd.Series, other: pd.Series) -> bool:
    if all(map(pd.api.types.is_numeric_dtype, (one, other))):
        return np.allclose(one, other, rtol=1e-3, atol=1e-3 * other.std(), equal_nan=True)
    return one.equals(other)


def _exported_inputs(table: pd.DataFrame, outputs: Collection[str]) -> list[str] | None:
    """An export's inputs come first, and a run's name is a digest of just them and its model."""
    ours = own_columns(table)
    if "model" not in ours or table.empty:
        return None
    row = table.iloc[:1].to_dict("records")[0]
    values: dict[str, InputValue] = {}
    for name in (name for name in table if name not in ours.values()):
        if name in outputs or not isinstance(row[name], str | int | float):
            break
        values[name] = row[name]
        shape = InputShape(names=[], labels={}, integers=[], constants=values)
        key = run_keys(str(row[ours["model"]]), shape, np.empty((1, 0)))[0]
        if run_name(key) == row[ours["run"]]:
            return list(values)
    return None
