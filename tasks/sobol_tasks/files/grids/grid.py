"""A file's cells as rows of text, and which of the rows names the columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sobol_tasks.files.cells import is_missing, is_value, unescaped
from sobol_tasks.files.text import folded

WHITESPACE = " "
# The rows that tell a table's form: enough to get past a long preamble.
SNIFFED_ROWS = 200
# Every cell is matched against patterns, so a wide table is cut short at this many cells,
_SNIFFED_CELLS = 4000
# though not before this many rows.
_FEWEST_SNIFFED_ROWS = 12
PADDING = " \t\n\u00a0\u202f\u3000\u200b\ufeff"
COMMENT = re.compile(r"(?:#|%|!|//)+\s*")
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]\d][^\[\]]*\])$")
_UNIT_CELL = re.compile(
    r"\(.*\)|\[.*\]|[-%]|\S+/\S+|°[CF]?|deg|rad|min|h|d|days?|years?|bar|psi|ppm|ft|in|lb"
    r"|[nµμumckMG]?(?:m|g|s|Pa|N|J|W|V|A|K|Hz|[lL]|mol|Wh)(?:\^?[23²³])?"
)
# Unicode keeps the full-width forms of East Asian text at this distance from ASCII.
_FULL_WIDTH = {ord(sign) + 0xFEE0: sign for sign in "0123456789.+-"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return COMMENT.match(self.cells[0]) is not None and not is_missing(self.cells[0])


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, as text. A workbook's `separator` is empty."""

    rows: Sequence[Row]
    separator: str = ""

    def header(self, expected: Collection[str]) -> int | None:
        """The position of the row that names the columns, below any title and notes."""
        rows = head(self.rows)
        width = self._usual_width()
        names = [header_names(row, self.separator, expected) for row in rows]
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
        if len(above) > 1 and above[-2] == above[-1] - 1 and are_units(names[above[-1]]):
            above.pop()
        return above[-1] if above else None

    def has_header(self, expected: Collection[str]) -> bool:
        """Above bare numbers, a comment is taken for the header only if it has expected names."""
        position = self.header(expected)
        if position is None or not self.rows[position].is_comment or not expected:
            return position is not None
        return bool(
            match_names(header_names(self.rows[position], self.separator, expected), expected)
        )

    def _usual_width(self) -> int:
        rows = [row for row in head(self.rows) if not row.is_comment]
        data = [row for row in rows if any(map(is_value, row.cells))] or rows
        widths = Counter(len(trimmed(row.cells)) for row in data)
        return max(widths, key=lambda width: (widths[width], width), default=0)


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


def header_names(row: Row, separator: str, expected: Collection[str]) -> list[str]:
    """The row as a header, which NumPy starts with `#` and Dakota with `%`."""
    first, *others = trimmed(row.cells) or [""]
    marker = None if first in expected else COMMENT.match(first)
    if marker and (separator == WHITESPACE or marker[0].endswith(" ") or marker[0] == "#"):
        first = first[marker.end() :] or ("" if separator == WHITESPACE else first)
        if not first:
            return [unescaped(name) for name in others]
    return [unescaped(name) for name in (first, *others)]


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def head(rows: Iterable[Row]) -> list[Row]:
    """Enough of the first rows to tell the table's form."""
    first: list[Row] = []
    cells = 0
    for row in rows:
        first.append(row)
        cells += len(row.cells)
        if len(first) >= (_FEWEST_SNIFFED_ROWS if cells > _SNIFFED_CELLS else SNIFFED_ROWS):
            break
    return first


def are_units(cells: Sequence[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in filled) > len(filled)


def normalised(text: str) -> str:
    """Accents as one character, as they are typed, and digits in ASCII."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)
