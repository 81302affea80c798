"""The grid of a workbook."""

import io
import warnings
import zipfile
from collections.abc import Collection

from sobol_core.errors import InputError
from sobol_tasks.files.cells import is_value
from sobol_tasks.files.grids.grid import PADDING, Grid, Row, match_names, normalised


def sheet_grid(data: bytes, expected: Collection[str]) -> Grid:
    """The visible sheet with most of the expected names; else the first that holds a table."""
    from openpyxl import load_workbook

    grids = []
    try:
        # openpyxl warns of styles and extensions that it skips, which no value depends on.
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                sheet.reset_dimensions()
                rows = (
                    Row(line, [_cell_text(cell) for cell in cells])
                    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1)
                )
                grids.append(Grid([row for row in rows if row.filled]))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise InputError("this is no readable workbook; save it as .xlsx or CSV.") from None

    def promise(grid: Grid) -> tuple[int, bool]:
        position = grid.header(expected)
        if position is None:
            return -1, False
        has_values = any(any(map(is_value, row.cells)) for row in grid.rows[position + 1 :])
        return len(match_names(grid.rows[position].cells, expected)), has_values

    return max(grids, key=promise, default=Grid([]))


def _cell_text(cell: object) -> str:
    return "" if cell is None else normalised(str(cell)).strip(PADDING)
