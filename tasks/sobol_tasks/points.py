"""A table's input columns as points of a study's space."""

from typing import Any

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.laws import Law
from sobol_core.inputs.space import InputSpace
from sobol_tasks.files.tables import number_column
from sobol_tasks.files.text import folded


def table_points(table: pd.DataFrame, space: InputSpace) -> Floats:
    laws = zip(space.names, space.laws, strict=True)
    return np.column_stack([input_column(table, name, law) for name, law in laws])


def input_column(table: pd.DataFrame, name: str, law: Law) -> Floats:
    if law.labels is not None and name in table:
        with located(f"column {name!r}"):
            return np.array([_position(cell, law.labels) for cell in table[name]], dtype=float)
    values = number_column(table, name)
    unfit = ~np.isfinite(values) | (law.is_discrete & (values != np.round(values)))
    if unfit.any():
        kind = "whole number" if law.is_discrete else "number"
        raise InputError(f"data row {unfit.argmax() + 1} needs a {kind}.", f"column {name!r}")
    return values


def _position(cell: Any, labels: tuple[Any, ...]) -> int:
    if cell in labels:
        return labels.index(cell)
    texts = [folded(str(label)) for label in labels]
    if texts.count(folded(str(cell))) != 1:
        raise InputError(f"{cell!r} is not one of its values. {suggest(cell, map(str, labels))}")
    return texts.index(folded(str(cell)))
