"""An output in a column of a table."""

from pathlib import Path

from sobol_core.errors import suggest
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.models.readers.axes import AxisSource

# Enough for three vectors, or two tensors.
_MOST_LISTED = 18


def read_column(name: str, row: int | None, axis: AxisSource | None, path: Path) -> object:
    from sobol_tasks.files.tables import axis_column, read_table  # Most readers need no pandas.

    times = [str(column) for column in axis.names] if axis else []
    table = read_table(path, expected=[name, *times], labels=times)
    if name not in table:
        stem = f"{name.casefold()}_"
        if parts := [part for part in table if part.casefold().startswith(stem)]:
            listed = ", ".join(parts[:_MOST_LISTED])
            raise ValueError(f"there is no column {name!r}. Name one of its components: {listed}.")
        raise ValueError(f"there is no column {name!r}. {suggest(name, map(str, table.columns))}")
    cells = table[name].tolist()
    if not cells or (row is not None and not -len(cells) <= row < len(cells)):
        raise ValueError(f"the table has only {len(cells)} rows")
    cells = cells if row is None else [cells[row]]
    numbers = [parse_number(cell) if isinstance(cell, str) else cell for cell in cells]
    if axis:
        return axis.series([axis_column(table, time, axis.date_format) for time in times], numbers)
    return numbers if len(numbers) > 1 else numbers[0]
