"""The names that give meaning to a run's stored numbers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.inputs.derived import Derived
from sobol_tasks.files.run_keys import InputShape
from sobol_tasks.files.templates import InputValue

if TYPE_CHECKING:
    from sobol_core.inputs.space import InputSpace


def input_shape(space: "InputSpace", constants: Mapping[str, InputValue]) -> InputShape:
    inputs = space.by_name.items()
    shape = InputShape(
        names=list(space.names),
        labels={name: list(each.labels) for name, each in inputs if each.labels},
        integers=[name for name, each in inputs if each.is_discrete and not each.labels],
        constants={**space.constants, **constants},
    )
    if formulas := space.derived.formulas:
        shape["derived"] = formulas
    return shape


def input_columns(shape: InputShape, points: Floats) -> dict[str, list[InputValue]]:
    """Stored points as the model got them, with the constants and the derived quantities."""
    columns = {}
    for name, values in zip(shape["names"], points.T, strict=True):
        if labels := shape["labels"].get(name):
            columns[name] = [labels[position] for position in values.astype(int)]
        else:
            columns[name] = values.astype(np.int64 if name in shape["integers"] else float).tolist()
    columns |= {name: [value] * len(points) for name, value in shape["constants"].items()}
    if formulas := shape.get("derived"):
        inputs = {name: np.array(column) for name, column in columns.items()}
        derived = Derived.parse(formulas, columns).columns(inputs, len(points))
        columns |= {name: column.tolist() for name, column in derived.items()}
    return columns
