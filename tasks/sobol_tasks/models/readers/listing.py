"""An output in one of the tables of a printed report."""

from pathlib import Path

from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text
from sobol_tasks.models.readers.axes import AxisSource, chosen


def read_listed(
    marker: str,
    match: str | None,
    column: str | int,
    row: str | int | None,
    axis: AxisSource | None,
    path: Path,
) -> object:
    from sobol_tasks.files.listing import Listing  # It tells dates by way of pandas.

    listing = Listing(read_text(path))
    places = chosen(listing.find(marker), match, f"the marker {marker!r}")
    tables = [listing.table_after(place) for place in places]
    numbers = [parse_number(cell) for table in tables for cell in table.column(column, row)]
    if axis:
        cells = [[cell for t in tables for cell in t.places(name, row)] for name in axis.names]
        return axis.series(cells, numbers)
    return numbers if len(numbers) > 1 or match == "all" else numbers[0]
