"""Series in a table whose runs have their own axes, in columns such as `flow@numbers:time[0]`."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.columns import Columns, numbers, output_of, step_columns
from sobol_core.failures.codes import is_code
from sobol_core.series.axis import Axis, Series
from sobol_core.series.companions import Companion, companions
from sobol_core.series.placement import Placement, common_placement


class PlacedColumns(NamedTuple):
    columns: Columns
    axes: dict[str, Axis]
    warnings: list[str]


def row_series(companion: Companion, places: Floats, values: Floats) -> Series | None:
    """A run with fewer steps than the table leaves both empty at the end. None if it has none."""
    if len(places) != len(values):
        raise InputError(f"give {companion.name!r} as many columns as {companion.output!r}.")
    steps = len(np.trim_zeros(~(np.isnan(places) & np.isnan(values)), "b"))
    if not steps or not np.isfinite(places).any():
        return None
    with located(companion.output):
        return Series(Axis.of(places[:steps], companion.kind, companion.axis_name), values[:steps])


def on_common_axes(
    columns: Columns, wanted: Collection[str], codes: Sequence[float]
) -> PlacedColumns:
    """The table without its axes, and with each `wanted` series interpolated to one axis."""
    found = companions(dict.fromkeys(map(output_of, columns)))
    axes, warnings = {}, list[str]()
    replaced: dict[str, Columns] = {companion.name: {} for companion in found}
    for companion in found:
        if (name := companion.output) in map(output_of, wanted):
            placement, table = _placed(_all_series(columns, companion, codes), name)
            replaced[name] = {f"{name}[{k}]": pd.Series(step) for k, step in enumerate(table.T)}
            warnings += placement.warnings
            if placement.axis:
                axes[name] = placement.axis
    placed: Columns = {}
    for name, cells in columns.items():
        if (output := output_of(name)) not in replaced:
            placed[name] = cells
        elif name == f"{output}[0]":
            placed |= replaced[output]
    return PlacedColumns(placed, axes, warnings)


def _all_series(
    columns: Columns, companion: Companion, codes: Sequence[float]
) -> list[Series | None]:
    """None for a run that did not give the series well."""
    places, values = (
        np.column_stack([numbers(columns, step) for step in step_columns(name, columns) or [name]])
        for name in (companion.name, companion.output)
    )
    runs = []
    for row in range(len(values)):
        with located(f"row {row + 1}"):
            series = row_series(companion, places[row], values[row])
        is_good = series and np.isfinite(series.values).all()
        runs.append(
            series if series and is_good and not is_code(values[row], codes).any() else None
        )
    return runs


def _placed(runs: Sequence[Series | None], output: str) -> tuple[Placement, Floats]:
    axes = Counter(series.axis for series in runs if series)
    placement = common_placement(output, axes) if axes else Placement(None, 1)
    table = np.full((len(runs), placement.steps), np.nan)
    for row, series in enumerate(runs):
        if series:
            table[row] = placement.values(series)
    return placement, table
