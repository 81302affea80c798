"""A table's input columns as points of a study's space, none of which may be missing."""

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.inputs.laws import Law
from sobol_core.inputs.space import InputSpace
from sobol_core.tables.columns import label_positions
from sobol_tasks.files.tables import number_column


def table_points(table: pd.DataFrame, space: InputSpace) -> Floats:
    laws = zip(space.names, space.laws, strict=True)
    return np.column_stack([input_column(table, name, law) for name, law in laws])


def input_column(table: pd.DataFrame, name: str, law: Law) -> Floats:
    if law.labels is not None and name in table:
        with located(f"column {name!r}"):
            values = label_positions(table[name], law.labels)
    else:
        values = number_column(table, name)
    unfit = ~np.isfinite(values) | (law.is_discrete & (values != np.round(values)))
    if unfit.any():
        kind = "label" if law.labels else "whole number" if law.is_discrete else "number"
        raise InputError(f"data row {unfit.argmax() + 1} needs a {kind}.", f"column {name!r}")
    return values
