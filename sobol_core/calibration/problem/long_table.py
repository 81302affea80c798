"""A table with a row for each observation, rearranged into a column for each output."""

from collections import defaultdict

import numpy as np

from sobol_core.calibration.problem.settings import METRICS, ObservationSettings
from sobol_core.errors import InputError, suggest

# The columns beside the one that `by` names. Only the first is required.
LONG_COLUMNS = ("value", "weight", "error")


def widened(settings: ObservationSettings) -> ObservationSettings:
    """The same observations, in settings that need no `by`."""
    if settings.by is None or settings.values is None:
        return settings
    table = {
        name: np.atleast_1d(np.asarray(cells, dtype=object))
        for name, cells in settings.values.items()
        if name in (settings.by, *LONG_COLUMNS)
    }
    for name in (settings.by, "value"):
        if name not in table:
            hint = suggest(name, settings.values)
            raise InputError(f"the table has no column {name!r}. {hint}", "by")
    if len(set(map(len, table.values()))) > 1:
        raise InputError("give every column the same number of rows.", "values")
    rows: dict[str, list[int]] = defaultdict(list)
    for row, output in enumerate(table[settings.by]):
        if not isinstance(output, str) or not output:
            raise InputError(f"row {row + 1} names no output; name one, or delete the row.", "by")
        rows[output].append(row)
    values = {output: table["value"][own].tolist() for output, own in rows.items()}
    changes: dict[str, object] = {"by": None, "columns": {output: output for output in rows}}
    for column, key in (("weight", "weights"), ("error", "errors")):
        if column in table:
            if settings.metric not in METRICS:
                raise InputError(f"a metric function gets no {key}; remove that column.", "metric")
            changes[key] = names = {output: f"{column} of {output}" for output in rows}
            values |= {names[output]: table[column][own].tolist() for output, own in rows.items()}
    return settings.model_copy(update=changes | {"values": values})
