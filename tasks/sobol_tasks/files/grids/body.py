"""The rows of a grid that are data, and not comments, units, footnotes or totals."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.cells import is_missing, is_numeric, is_value
from sobol_tasks.files.grids.grid import (
    COMMENT,
    WHITESPACE,
    Grid,
    Row,
    are_units,
    head,
    header_names,
    match_names,
    trimmed,
)
from sobol_tasks.files.text import folded

_NETLOGO_SPREADSHEET = (
    "this is BehaviorSpace's spreadsheet output, with a column for each run; save its table "
    "output instead."
)
# The labels of a last row that sums up the others, as `folded` spells them.
_SUMMARIES = {"total", "totals", "sum", "grandtotal", "mean", "average"}


class Body(NamedTuple):
    """`skipped` are the rows that are as wide as the data, but were not taken for data."""

    names: list[str]
    rows: list[Row]
    skipped: list[Row]


def headless_body(grid: Grid) -> Body:
    """The rows of a table that has no header."""
    rows = [row for row in grid.rows if not row.is_comment]
    if not rows:
        raise InputError("the file is empty.")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} values, and line {rows[0].line} has "
                f"{len(rows[0].cells)}; give every row the same number."
            )
    comments = (row for row in grid.rows if row.is_comment)
    return Body([], rows, [row for row in comments if _is_struck_out(row, len(rows[0].cells))])


def named_body(
    grid: Grid, expected: Collection[str], labels: Mapping[str, Collection[str]]
) -> Body:
    """The columns' names, and the rows of data with one cell for each.

    A row that starts with one of the first column's `labels` is no comment.
    """
    if any("Spreadsheet version" in cell for row in grid.rows[:1] for cell in row.cells):
        raise InputError(_NETLOGO_SPREADSHEET)
    position = grid.header(expected)
    if position is None:
        raise InputError(
            "no row has a name for each column; add a header above the data. With decimal "
            "commas, separate the columns by semicolons."
            if grid.rows
            else "the file is empty."
        )
    header = grid.rows[position]
    names = header_names(header, grid.separator, expected)
    if names[:1] == ["[run number]"] and all(name.isdigit() for name in names[1:]):
        raise InputError(_NETLOGO_SPREADSHEET)
    below = [row for row in grid.rows[position + 1 :] if row.cells != header.cells]
    matched = match_names(names, expected)
    known = labels.get(matched.get(0, ""), ())
    rows, skipped = _without_comments(below, len(names), grid.separator, known)
    if len(rows) > 1 and _is_units_row(rows[0], rows[1]):
        first = rows.pop(0)
        skipped += [] if are_units(first.cells) else [first]
    while len(rows) > 1 and _is_footnote(grid.separator, rows[-1], rows[0], len(names)):
        del rows[-1]
    _refuse_summary(rows, [place for place, name in matched.items() if place and name in labels])
    return Body(names, [_fitted(grid.separator, row, len(names)) for row in rows], sorted(skipped))


def _is_footnote(separator: str, row: Row, first: Row, width: int) -> bool:
    if any(map(is_numeric, row.cells[:1])) or width == 1:
        return False
    if separator == WHITESPACE:
        return is_value(first.cells[0]) and len(row.cells) != width
    is_text = not is_value(row.cells[0]) and not is_missing(row.cells[0])
    return row.filled == 1 and is_text and (is_value(first.cells[0]) or len(row.cells) == 1)


def _fitted(separator: str, row: Row, width: int) -> Row:
    if len(row.cells) == width:
        return row
    count = len(trimmed(row.cells))
    if count > width or separator == WHITESPACE:
        advice = {
            ",": "with decimal commas, separate the columns by semicolons",
            WHITESPACE: "write NaN for a missing value, and no spaces within a name or value",
        }.get(separator, "give every column a name")
        raise InputError(f"line {row.line} has {count} values for {width} names; {advice}.")
    return Row(row.line, (row.cells + [""] * width)[:width])


def _without_comments(
    rows: list[Row], width: int, separator: str, known: Collection[str]
) -> tuple[list[Row], list[Row]]:
    """The data, with rows whose first label starts like a comment; and wide rows that are none."""
    plain = [row for row in rows if not row.is_comment]
    if len(plain) == len(rows):
        return rows, []
    sample = [(row.cells + [""] * width)[:width] for row in head(plain)]
    filled = [[c for c in column if not is_missing(c)] for column in zip(*sample, strict=True)]
    holds_values = [2 * sum(map(is_value, column)) > len(column) for column in filled]
    labels = {row.cells[0] for row in plain}

    def is_record(row: Row) -> bool:
        first, *others = row.cells
        if first in known and (separator != WHITESPACE or len(row.cells) == width):
            return True
        if holds_values[:1] == [True] or _uncommented(first) in labels:
            return False
        if width == 1:
            return len(row.cells) == 1 and not re.match(r"[#%!/]+(?:\s|$)", first)
        if len(trimmed(row.cells)) > width or row.filled == 1:
            return False
        pairs = zip(others, holds_values[1:], strict=False)
        fitting = [is_value(cell) or is_missing(cell) for cell, valued in pairs if valued]
        if len(row.cells) < width:  # Some writers leave out the empty cells at a row's end.
            return separator != WHITESPACE and any(map(is_value, others)) and all(fitting)
        # Between spaces, any remark of the right number of words is as wide as the data.
        is_remark = separator == WHITESPACE and not _uncommented(first)
        if is_remark or not all(fitting):
            return any(map(is_value, others)) and (all(fitting) or not is_remark)
        return bool(fitting) or any(map(is_value, others)) or not any(map(is_value, later))

    later = [cell for row in head(rows) for cell in row.cells[1:]]
    records = {row.line for row in rows if not row.is_comment or is_record(row)}
    comments = [row for row in rows if row.line not in records]
    wide = [row for row in comments if row.filled == width > 1 or _is_struck_out(row, width)]
    return [row for row in rows if row.line in records], wide


def _uncommented(cell: str) -> str:
    return COMMENT.sub("", cell, count=1)


def _is_struck_out(row: Row, width: int) -> bool:
    """Whether a comment is a row of data with a marker before it."""
    first = _uncommented(row.cells[0])
    cells = [first, *row.cells[1:]] if first or len(row.cells) == width else row.cells[1:]
    values = sum(map(is_value, cells))
    return len(trimmed(cells)) <= width <= len(cells) and 2 * values >= width


def _is_units_row(row: Row, following: Row) -> bool:
    pairs = zip(row.cells, following.cells, strict=False)
    above_values = [cell for cell, below in pairs if is_value(below)]
    if not above_values or any(map(is_value, row.cells)):
        return False
    if set(row.cells) == {"-"}:
        raise InputError(
            f"line {row.line} may hold units or missing values; delete it, or write NA for each."
        )
    words = [cell for cell in above_values if not is_missing(cell)]
    return len(words) > 1 or (are_units(above_values) and bool(words or row.filled > 1))


def _refuse_summary(rows: Sequence[Row], labelled: Collection[int]) -> None:
    """A row with a label in one of the later, `labelled` columns is a record like the others."""
    label = rows[-1].cells[0] if len(rows) > 2 else ""
    if label and any(cell for place, cell in enumerate(rows[-1].cells) if place in labelled):
        return
    if folded(label).rstrip(":") in _SUMMARIES and all(row.cells[0] != label for row in rows[:-1]):
        raise InputError(f"line {rows[-1].line}, {label!r}, sums up the others; delete it.")
