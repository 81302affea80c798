"""A surrogate as users call it: named inputs in, named outputs out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sobol_core.errors import InputError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_core.surrogates.common.fitted import Surrogate


@dataclass(frozen=True)
class Predictor:
    surrogate: Surrogate
    space: InputSpace
    layout: Layout

    def predict(self, inputs: Any) -> dict[str, np.ndarray]:
        """Each output's column, for a DataFrame or a mapping of input name to value or column."""
        columns = []
        for name, distribution in zip(self.space.names, self.space.distributions, strict=True):
            if name not in inputs:
                raise InputError("give a value or a column for this input.", name)
            with located(name):
                values = np.atleast_1d(np.asarray(inputs[name], dtype=object))
                columns.append(np.array([distribution.encode(value) for value in values]))
        points = np.column_stack(np.broadcast_arrays(*columns))
        return self.layout.split(self.surrogate.predict(points))
