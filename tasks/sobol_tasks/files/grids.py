"""Finding the table in a text file or a workbook: its separator, its header and its rows."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.cells import is_missing, is_numeric, is_value, unescaped
from sobol_tasks.files.openfoam import flattened
from sobol_tasks.files.text import folded

WHITESPACE = " "
# In order of preference: a comma or a space may also stand within a number or a name.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_SNIFFED_ROWS, _SNIFFED_CELLS, _FEWEST_SNIFFED_ROWS = 200, 4000, 12
_PADDING = " \t\n\u00a0\u202f\u3000\u200b\ufeff"
_COMMENT = re.compile(r"(?:#|%|!|//)+\s*")
_RULE = re.compile(r"[-=_+:| \t]*[-=_]{3}[-=_+:| \t]*")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]\d][^\[\]]*\])$")
_UNIT_CELL = re.compile(
    r"\(.*\)|\[.*\]|[-%]|\S+/\S+|°[CF]?|deg|rad|min|h|d|days?|years?|bar|psi|ppm|ft|in|lb"
    r"|[nµμumckMG]?(?:m|g|s|Pa|N|J|W|V|A|K|Hz|[lL]|mol|Wh)(?:\^?[23²³])?"
)
_FULL_WIDTH = {ord(sign) + 0xFEE0: sign for sign in "0123456789.+-"}
_QUOTED_ROW = re.compile(r'^"((?:[^"\n]|"")*)"[,;\t]*$', re.MULTILINE)
_NETLOGO_SPREADSHEET = (
    "this is BehaviorSpace's spreadsheet output, with a column for each run; save its table "
    "output instead."
)
_SUMMARIES = {"total", "totals", "sum", "grandtotal", "mean", "average"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.cells[0]) is not None and not is_missing(self.cells[0])


class Body(NamedTuple):
    """`skipped` are the rows that are as wide as the data, but were not taken for data."""

    names: list[str]
    rows: list[Row]
    skipped: list[Row]


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, as text. A workbook's `separator` is empty."""

    rows: Sequence[Row]
    separator: str = ""

    def header(self, expected: Collection[str]) -> int | None:
        """The position of the row that names the columns, below any title and notes."""
        rows = _head(self.rows)
        width = self._usual_width()
        names = [_names(row, self.separator, expected) for row in rows]
        # The first column may have no name, as where pandas or R saved its index.
        wide = [i for i, row in enumerate(names) if len(row) >= width - (width > 2)]
        matches = {i: len(match_names(names[i], expected)) for i in wide} if expected else {}
        if any(matches.values()):
            return max(matches, key=lambda i: (matches[i], len(names[i]) == width, -i))
        full = [i for i in wide if len(names[i]) - names[i].count("") >= max(width - 1, 2)]
        full = full if width > 1 else wide
        textual = [i for i in full if not any(map(is_value, filter(None, names[i])))]
        numeric = [i for i in wide if any(map(is_value, rows[i].cells)) and not rows[i].is_comment]
        if not numeric:
            return textual[0] if textual else None
        # Notes above the header may hold a date or a number too, but seldom two rows running.
        start = next((i for i in numeric if i + 1 in numeric), numeric[0])
        above = [i for i in textual if i < start and not all(map(is_missing, names[i]))]
        above = [i for i in above if not rows[i].is_comment] or above
        if len(above) > 1 and above[-2] == above[-1] - 1 and _are_units(names[above[-1]]):
            above.pop()
        return above[-1] if above else None

    def has_header(self, expected: Collection[str]) -> bool:
        """Above bare numbers, a comment is taken for the header only if it has expected names."""
        position = self.header(expected)
        if position is None or not self.rows[position].is_comment or not expected:
            return position is not None
        return bool(match_names(_names(self.rows[position], self.separator, expected), expected))

    def matrix(self) -> Body:
        """The rows of a table that has no header."""
        rows = [row for row in self.rows if not row.is_comment]
        if not rows:
            raise InputError("the file is empty.")
        for row in rows:
            if len(row.cells) != len(rows[0].cells):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} values, and line {rows[0].line} has "
                    f"{len(rows[0].cells)}; give every row the same number."
                )
        comments = (row for row in self.rows if row.is_comment)
        return Body([], rows, [row for row in comments if _is_struck_out(row, len(rows[0].cells))])

    def table(self, expected: Collection[str], labels: Mapping[str, Collection[str]]) -> Body:
        """The columns' names, and the rows of data with one cell for each.

        A row that starts with one of the first column's `labels` is no comment.
        """
        if any("Spreadsheet version" in cell for row in self.rows[:1] for cell in row.cells):
            raise InputError(_NETLOGO_SPREADSHEET)
        position = self.header(expected)
        if position is None:
            raise InputError(
                "no row has a name for each column; add a header above the data. With decimal "
                "commas, separate the columns by semicolons."
                if self.rows
                else "the file is empty."
            )
        header = self.rows[position]
        names = _names(header, self.separator, expected)
        if names[:1] == ["[run number]"] and all(name.isdigit() for name in names[1:]):
            raise InputError(_NETLOGO_SPREADSHEET)
        below = [row for row in self.rows[position + 1 :] if row.cells != header.cells]
        known = labels.get(match_names(names, expected).get(0, ""), ())
        rows, skipped = _without_comments(below, len(names), self.separator, known)
        if len(rows) > 1 and _is_units_row(rows[0], rows[1]):
            first = rows.pop(0)
            skipped += [] if _are_units(first.cells) else [first]
        while len(rows) > 1 and self._is_footnote(rows[-1], rows[0], len(names)):
            del rows[-1]
        _refuse_summary(rows)
        return Body(names, [self._fitted(row, len(names)) for row in rows], sorted(skipped))

    def _usual_width(self) -> int:
        rows = [row for row in _head(self.rows) if not row.is_comment]
        data = [row for row in rows if any(map(is_value, row.cells))] or rows
        widths = Counter(len(_trimmed(row.cells)) for row in data)
        return max(widths, key=lambda width: (widths[width], width), default=0)

    def _is_footnote(self, row: Row, first: Row, width: int) -> bool:
        if any(map(is_numeric, row.cells[:1])) or width == 1:
            return False
        if self.separator == WHITESPACE:
            return is_value(first.cells[0]) and len(row.cells) != width
        is_text = not is_value(row.cells[0]) and not is_missing(row.cells[0])
        return row.filled == 1 and is_text and (is_value(first.cells[0]) or len(row.cells) == 1)

    def _fitted(self, row: Row, width: int) -> Row:
        if len(row.cells) == width:
            return row
        count = len(_trimmed(row.cells))
        if count > width or self.separator == WHITESPACE:
            advice = {
                ",": "with decimal commas, separate the columns by semicolons",
                WHITESPACE: "write NaN for a missing value, and no spaces within a name or value",
            }.get(self.separator, "give every column a name")
            raise InputError(f"line {row.line} has {count} values for {width} names; {advice}.")
        return Row(row.line, (row.cells + [""] * width)[:width])


def match_names(found: Sequence[str], expected: Collection[str]) -> dict[int, str]:
    """Each expected name's column: spelt exactly, else up to case and spaces, else with a unit."""
    matched: dict[int, str] = {}
    for spelling in (str, folded, lambda name: folded(_UNIT.sub("", name))):
        taken = set(matched.values())
        wanted = [name for name in expected if name not in taken]
        if not wanted:
            break
        keys = {name: name if spelling is str else folded(name) for name in wanted}
        counts = Counter(keys.values())
        unique = {key: name for name, key in keys.items() if counts[key] == 1}
        spelt = {i: spelling(name) for i, name in enumerate(found) if i not in matched}
        matched |= {i: unique[key] for i, key in spelt.items() if key in unique}
    return matched


def text_grid(text: str, expected: Collection[str] = ()) -> Grid:
    if "\0" in text:
        raise InputError("this is no table of text; save it as CSV, .xlsx or Parquet.")
    text = flattened(_unwrapped(_normalised(text)))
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
    return "" if cell is None else _normalised(str(cell)).strip(_PADDING)


def _normalised(text: str) -> str:
    """Accents as one character, as they are typed, and digits in ASCII."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)


def _unwrapped(text: str) -> str:
    """A spreadsheet that expects another separator saves each row as one quoted cell."""
    head = [line for line in text.split("\n", _SNIFFED_ROWS)[:_SNIFFED_ROWS] if line.strip(",; \t")]
    inner = [found[1] for found in map(_QUOTED_ROW.fullmatch, head) if found]
    split = [line for line in inner if re.search(r"[,;\t]", line)]
    # One column of numbers with decimal commas, or of labels with commas, is quoted too.
    has_numbers = {bool(re.search(r'(?:^|[,;\t])"*[-+.]?\d', line)) for line in split}
    if 2 * len(split) < len(head) or has_numbers != {True, False}:
        return text
    return _QUOTED_ROW.sub(lambda found: found[1].replace('""', '"'), text)


def split_line(line: str, separator: str) -> list[str]:
    return next((_trimmed(row.cells) for row in _split(line, separator)), [])


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    if separator in (WHITESPACE, "\n"):
        for number, line in enumerate(lines, 1):
            line = line.strip(_PADDING)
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
        row = Row(reader.line_num, [cell.strip(_PADDING) for cell in cells])
        if row.filled and not (row.cells[0][:3] in "---===" and _RULE.fullmatch("".join(cells))):
            yield row


def _head(rows: Iterable[Row]) -> list[Row]:
    """Enough of the first rows to tell the table's form."""
    head: list[Row] = []
    cells = 0
    for row in rows:
        head.append(row)
        cells += len(row.cells)
        if len(head) >= (_FEWEST_SNIFFED_ROWS if cells > _SNIFFED_CELLS else _SNIFFED_ROWS):
            break
    return head


def _fit(text: str, separator: str, expected: Collection[str]) -> tuple[float, ...]:
    """How well the separator explains the start of the text. A line end stands for one column."""
    try:
        grid = Grid(_head(_split(text, separator)), separator)
    except csv.Error:
        return (-1,)
    if separator != "\n" and all(len(row.cells) == 1 for row in grid.rows):
        return (-1,)
    position = grid.header(expected)
    names = [] if position is None else _names(grid.rows[position], separator, expected)
    rows = [row for row in grid.rows[(position or 0) + bool(names) :] if not row.is_comment]
    cells = [cell for row in rows for cell in row.cells]
    has_values = any(map(is_value, cells[:1000]))
    # A wrong separator leaves the right one within the cells.
    unsplit = sum(not is_value(c) and bool(re.search(r"[\t;,|]", c)) for c in cells[:1000])
    even = sum(len(_trimmed(row.cells)) <= len(names) <= len(row.cells) for row in rows)
    return (
        len(match_names(names, expected)),
        has_values,
        bool(names),
        -round(unsplit / max(len(cells[:1000]), 1), 1),
        round(even / max(len(rows), 1), 1),
        len(names) > 1,
    )


def _names(row: Row, separator: str, expected: Collection[str]) -> list[str]:
    """The row as a header, which NumPy starts with `#` and Dakota with `%`."""
    first, *others = _trimmed(row.cells) or [""]
    marker = None if first in expected else _COMMENT.match(first)
    if marker and (separator == WHITESPACE or marker[0].endswith(" ") or marker[0] == "#"):
        first = first[marker.end() :] or ("" if separator == WHITESPACE else first)
        if not first:
            return [unescaped(name) for name in others]
    return [unescaped(name) for name in (first, *others)]


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _without_comments(
    rows: list[Row], width: int, separator: str, known: Collection[str]
) -> tuple[list[Row], list[Row]]:
    """The data, with rows whose first label starts like a comment; and wide rows that are none."""
    plain = [row for row in rows if not row.is_comment]
    if len(plain) == len(rows):
        return rows, []
    sample = [(row.cells + [""] * width)[:width] for row in _head(plain)]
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
        if len(_trimmed(row.cells)) > width or row.filled == 1:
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

    later = [cell for row in _head(rows) for cell in row.cells[1:]]
    records = {row.line for row in rows if not row.is_comment or is_record(row)}
    comments = [row for row in rows if row.line not in records]
    wide = [row for row in comments if row.filled == width > 1 or _is_struck_out(row, width)]
    return [row for row in rows if row.line in records], wide


def _uncommented(cell: str) -> str:
    return _COMMENT.sub("", cell, count=1)


def _is_struck_out(row: Row, width: int) -> bool:
    """Whether a comment is a row of data with a marker before it."""
    first = _uncommented(row.cells[0])
    cells = [first, *row.cells[1:]] if first or len(row.cells) == width else row.cells[1:]
    values = sum(map(is_value, cells))
    return len(_trimmed(cells)) <= width <= len(cells) and 2 * values >= width


def _are_units(cells: Sequence[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in filled) > len(filled)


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
    return len(words) > 1 or (_are_units(above_values) and bool(words or row.filled > 1))


def _refuse_summary(rows: Sequence[Row]) -> None:
    label = rows[-1].cells[0] if len(rows) > 2 else ""
    if folded(label).rstrip(":") in _SUMMARIES and all(row.cells[0] != label for row in rows[:-1]):
        raise InputError(f"line {rows[-1].line}, {label!r}, sums up the others; delete it.")
