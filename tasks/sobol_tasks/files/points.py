"""A table's input columns as points of a study's space, none of which may be missing."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.labels import label_positions
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_tasks.files.tables import number_column, read_table

# Beyond this a double no longer holds every whole number.
_LARGEST_WHOLE = 2**53


def label_names(space: InputSpace) -> dict[str, list[str]]:
    """The inputs and constants whose columns must be read as text, each with its texts."""
    values = {name: distribution.labels or () for name, distribution in space.by_name.items()}
    values |= {name: (value,) for name, value in space.constants.items()}
    texts = {name: [each for each in values[name] if isinstance(each, str)] for name in values}
    return {name: each for name, each in texts.items() if each}


def read_points(path: Path, space: InputSpace, warn: Callable[[str], object]) -> Floats:
    """The table of a sweep. It may repeat the study's constants, but not change them."""
    table = read_table(path, [*space.names, *space.constants], labels=label_names(space), warn=warn)
    with located(file=path):
        if table.empty:
            raise InputError("the table has no rows; add one for each run.")
        for name, value in space.constants.items():
            if name in table and not _all_equal(table[name], value):
                raise InputError(
                    f"the study fixes this at {value!r}; give it a distribution, or drop the "
                    "column.",
                    f"column {name!r}",
                )
        return table_points(table, space)


def _all_equal(cells: pd.Series, value: object) -> bool:
    try:
        return bool((label_positions(cells, [value]) == 0).all())
    except InputError:
        return False


def table_points(table: pd.DataFrame, space: InputSpace) -> Floats:
    return np.column_stack([input_column(table, *each) for each in space.by_name.items()])


def input_column(table: pd.DataFrame, name: str, distribution: Distribution) -> Floats:
    if distribution.labels is not None and name in table:
        with located(f"column {name!r}"):
            values = label_positions(table[name], distribution.labels)
    else:
        values = number_column(table, name)
    is_whole = (values == np.round(values)) & (np.abs(values) <= _LARGEST_WHOLE)
    unfit = ~np.isfinite(values) | (distribution.is_discrete & ~is_whole)
    if unfit.any():
        number = "whole number" if distribution.is_discrete else "number"
        kind = "label" if distribution.labels else number
        raise InputError(f"data row {unfit.argmax() + 1} needs a {kind}.", f"column {name!r}")
    return values
