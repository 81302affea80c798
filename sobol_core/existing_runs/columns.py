"""From a table's columns to arrays of points and outputs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located, suggest
from sobol_core.existing_runs.labels import label_positions
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout, split_step

Columns = dict[str, pd.Series]
# Values printed with a few digits may lie outside their bounds, by this share of the range.
_ROUNDING = 1e-3


def read_columns(table: Any) -> Columns:
    """A series given as one column of arrays becomes the columns `name[0]`, `name[1]`, ..."""
    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError("give a DataFrame, or a mapping of column name to values.", "table")
    columns: Columns = {}
    for name, values in table.items():
        if not isinstance(values, Sequence | np.ndarray | pd.Series) or isinstance(values, str):
            raise InputError(f"column {name!r} must hold one value for each run.", "table")
        cells = pd.Series(list(values) if getattr(values, "ndim", 1) > 1 else values)
        cells = cells.reset_index(drop=True)
        found = {str(name): cells}
        if cells.dtype == object and any(isinstance(cell, list | np.ndarray) for cell in cells):
            steps = pd.DataFrame([list(cell) if np.ndim(cell) else [] for cell in cells])
            found = {f"{name}[{step}]": steps[step] for step in steps}
        if twice := columns.keys() & found.keys():
            raise InputError(f"two columns are called {min(twice)!r}; rename one.", "table")
        columns |= found
    if len({len(cells) for cells in columns.values()}) > 1:
        raise InputError("the columns differ in length; give one value for each run.", "table")
    return columns


def output_of(column: str) -> str:
    return split_step(column)[0]


def step_columns(name: str, columns: Iterable[str]) -> list[str]:
    """The columns of the series, in the order of its steps; none if there is no such series."""
    steps = {}
    for column in columns:
        stem, step = split_step(column)
        if stem == name and step is not None:
            steps[step] = column
    if gaps := set(range(len(steps))) - steps.keys():
        raise InputError(
            f"the series {name!r} lacks its column '{name}[{min(gaps)}]'; number its columns "
            "from 0, with no gap."
        )
    return [steps[step] for step in sorted(steps)]


def read_outputs(columns: Columns, names: Sequence[str]) -> tuple[Layout, Floats, list[str]]:
    """The layout, the outputs with a row of NaN for each failed run, and the columns used."""
    lengths: list[tuple[str, int | None]] = []
    used = []
    for name in dict.fromkeys(names):
        steps = [] if name in columns else step_columns(name, columns)
        if not steps:
            require(columns, name)
        lengths.append((name, len(steps) or None))
        used += steps or [name]
    outputs = np.column_stack([numbers(columns, name) for name in used])
    outputs[~np.isfinite(outputs).all(axis=1)] = np.nan
    return Layout(tuple(lengths)), outputs, used


def read_points(columns: Columns, space: InputSpace) -> Floats:
    """NaN marks a value that is missing, or that its distribution does not allow."""
    points = []
    for name, distribution in space.by_name.items():
        require(columns, name)
        if distribution.labels is None:
            points.append(_allowed(numbers(columns, name), distribution))
        else:
            with located(name):
                points.append(label_positions(columns[name], distribution.labels))
    return np.column_stack(points)


def require(columns: Columns, name: str) -> None:
    if name not in columns:
        raise InputError(f"the table has no column {name!r}. {suggest(name, columns)}")


def numbers(columns: Columns, name: str) -> Floats:
    cells = columns[name]
    values = pd.to_numeric(cells.astype(object), errors="coerce")
    wrong = values.isna() & cells.notna() & (cells.astype(str).str.strip().str.lower() != "nan")
    if wrong.any() or values.dtype.kind == "c":
        row = int(wrong.to_numpy().argmax())
        raise InputError(
            f"column {name!r} holds {cells[row]!r:.40} in row {row + 1}; give real numbers, "
            "and leave the cell empty for a failed run."
        )
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def first_few(items: Sequence[str], most: int) -> str:
    more = len(items) - most
    return ", ".join(items[:most]) + (f" and {more:,} more" if more > 0 else "")


def _allowed(values: Floats, distribution: Distribution) -> Floats:
    values = np.where(np.isfinite(values), values, np.nan)
    if distribution.is_discrete:
        whole = np.where(values % 1 == 0, values, np.nan)
        return np.where(distribution.frozen.pmf(whole) > 0, values, np.nan)
    inside = np.clip(values, *distribution.support)
    slack = _ROUNDING * np.ptp(distribution.ppf(np.array([0.01, 0.99])))
    return np.where(np.abs(values - inside) <= slack, inside, np.nan)
