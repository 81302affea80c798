"""What the readers share: the axis that makes a series of values, and a choice among matches."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from sobol_tasks.files.numbers import is_number, parse_number

T = TypeVar("T")


class AxisSource(NamedTuple):
    """`names` are columns, keys, paths or variables, whichever the reader takes."""

    names: tuple[str | int, ...]
    date_format: str | None = None

    def series(self, columns: Sequence[Sequence[object]], values: Sequence[float]) -> object:
        """`columns` hold the cells of each of the `names`."""
        # Imported here so that a host whose readers have no axis starts without pandas.
        import numpy as np

        from sobol_core.series.axis import Series
        from sobol_core.series.reading import read_axis

        if len({len(column) for column in columns}) > 1:
            raise ValueError("the two parts of its axis differ in length")
        if len(columns) == 1 and not self.date_format:
            columns = [[_number_or_text(cell) for cell in columns[0]]]
        name = " ".join(name for name in self.names if isinstance(name, str))
        return Series(read_axis(columns, name, self.date_format), np.array(values, dtype=float))


def chosen(found: Sequence[T], match: str | None, what: str) -> Sequence[T]:
    """Without a `match`, there must be only one: a guess might read the wrong number."""
    if not found:
        raise ValueError(f"nothing matches {what}")
    if match is None and len(found) > 1:
        raise ValueError(f'{what} matches {len(found)} times; add match = "first", "last" or "all"')
    return found if match == "all" else [found[0 if match == "first" else -1]]


def _number_or_text(cell: object) -> object:
    return parse_number(cell) if isinstance(cell, str) and is_number(cell) else cell
