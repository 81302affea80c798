"""The grid of a text file, whose separator is found by trying each."""

import csv
import re
from collections.abc import Collection, Iterator

from sobol_core.errors import InputError
from sobol_tasks.files.cells import is_value
from sobol_tasks.files.grids.grid import (
    PADDING,
    SNIFFED_ROWS,
    WHITESPACE,
    Grid,
    Row,
    head,
    header_names,
    match_names,
    normalised,
    trimmed,
)
from sobol_tasks.files.grids.openfoam import flattened

# In order of preference: a comma or a space may also stand within a number or a name.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
# A line that is drawn under a header, as in Markdown.
_RULE = re.compile(r"[-=_+:| \t]*[-=_]{3}[-=_+:| \t]*")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_QUOTED_ROW = re.compile(r'^"((?:[^"\n]|"")*)"[,;\t]*$', re.MULTILINE)


def text_grid(text: str, expected: Collection[str] = ()) -> Grid:
    if "\0" in text:
        raise InputError("this is no table of text; save it as CSV, .xlsx or Parquet.")
    text = flattened(_unwrapped(normalised(text)))
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max((*_SEPARATORS, "\n"), key=lambda mark: _fit(text, mark, expected))
    try:
        rows = list(_split(text, separator))
    except csv.Error:
        raise InputError("a quotation mark is not closed; close or delete it.") from None
    # The csv module lets an open quotation swallow the rest of the file.
    if rows and "\n" in rows[-1].cells[-1] and not text.rstrip().endswith('"'):
        line = rows[-1].line - rows[-1].cells[-1].count("\n")
        raise InputError(f"a quotation mark near line {line} is not closed; close or delete it.")
    return Grid(rows, separator)


def _unwrapped(text: str) -> str:
    """A spreadsheet that expects another separator saves each row as one quoted cell."""
    start = [line for line in text.split("\n", SNIFFED_ROWS)[:SNIFFED_ROWS] if line.strip(",; \t")]
    inner = [found[1] for found in map(_QUOTED_ROW.fullmatch, start) if found]
    split = [line for line in inner if re.search(r"[,;\t]", line)]
    # One column of numbers with decimal commas, or of labels with commas, is quoted too.
    has_numbers = {bool(re.search(r'(?:^|[,;\t])"*[-+.]?\d', line)) for line in split}
    if 2 * len(split) < len(start) or has_numbers != {True, False}:
        return text
    return _QUOTED_ROW.sub(lambda found: found[1].replace('""', '"'), text)


def split_line(line: str, separator: str) -> list[str]:
    return next((trimmed(row.cells) for row in _split(line, separator)), [])


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    if separator in (WHITESPACE, "\n"):
        for number, line in enumerate(lines, 1):
            line = line.strip(PADDING)
            if not line or _RULE.fullmatch(line):
                continue
            if separator == "\n":
                yield Row(number, [line[1:-1] if re.fullmatch(r'".*"', line) else line])
            else:
                words = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
                yield Row(number, words)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        row = Row(reader.line_num, [cell.strip(PADDING) for cell in cells])
        if row.filled and not (row.cells[0][:3] in "---===" and _RULE.fullmatch("".join(cells))):
            yield row


def _fit(text: str, separator: str, expected: Collection[str]) -> tuple[float, ...]:
    """How well the separator explains the start of the text. A line end stands for one column."""
    try:
        grid = Grid(head(_split(text, separator)), separator)
    except csv.Error:
        return (-1,)
    if separator != "\n" and all(len(row.cells) == 1 for row in grid.rows):
        return (-1,)
    position = grid.header(expected)
    names = [] if position is None else header_names(grid.rows[position], separator, expected)
    rows = [row for row in grid.rows[(position or 0) + bool(names) :] if not row.is_comment]
    cells = [cell for row in rows for cell in row.cells]
    has_values = any(map(is_value, cells[:1000]))
    # A wrong separator leaves the right one within the cells.
    unsplit = sum(not is_value(c) and bool(re.search(r"[\t;,|]", c)) for c in cells[:1000])
    even = sum(len(trimmed(row.cells)) <= len(names) <= len(row.cells) for row in rows)
    return (
        len(match_names(names, expected)),
        has_values,
        bool(names),
        -round(unsplit / max(len(cells[:1000]), 1), 1),
        round(even / max(len(rows), 1), 1),
        len(names) > 1,
    )
