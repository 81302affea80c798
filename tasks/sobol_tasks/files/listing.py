"""The tables in a solver's printed report, each found by a marker in a line above it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from sobol_core.errors import InputError, suggest
from sobol_core.series.dates import is_date
from sobol_tasks.files.numbers import is_number
from sobol_tasks.files.text import folded

_RULE = re.compile(r"[-=_*+:| ]*[-=_*]{3}[-=_*+:| ]*")
_WORD = re.compile(r"[^\s|]+")
_PHRASE = re.compile(r"[^\s|]+(?: [^\s|]+)*")
# A time of day or a duration, or a number too wide for its Fortran field.
_CLOCK_OR_OVERFLOW = re.compile(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?|\*+")
# As in CalculiX's `displacements (vx,vy,vz) for set TOP`.
_COMPONENTS = re.compile(r"\(([^()]+,[^()]+)\)")
# A title's underline is longer or shorter than the title by at most so many characters.
_UNDERLINE_SLACK = 4
# With more lines than this between a marker and its rows, the rows are some other table's.
_LONGEST_HEADING = 30


class _Line(NamedTuple):
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        return _WORD.findall(self.text)

    @property
    def is_gap(self) -> bool:
        """Whether it is empty or a rule."""
        return not self.text.strip() or _RULE.fullmatch(self.text) is not None

    @property
    def values(self) -> int:
        return sum(map(_is_value, self.words))

    @property
    def is_row(self) -> bool:
        return not self.is_gap and 2 * self.values >= len(self.words)


@dataclass(frozen=True)
class ListedTable:
    """`names` has the words above each column, from the top down."""

    names: list[list[str]]
    rows: list[_Line]
    marker: _Line

    def places(self, name: str | int, row: str | int | None) -> list[str]:
        """A column, or else what follows the name in the marker's line, as in `time = 0.3`."""
        if isinstance(name, str) and not any(_holds(words, name) for words in self.names):
            stated = re.search(rf"(?<!\w){re.escape(name)}[\s=:]+([^\s,;]+)", self.marker.text)
            if stated and _is_value(stated[1]):
                return [stated[1]] * (len(self.rows) if row is None else 1)
        return self.column(name, row)

    def column(self, name: str | int, row: str | int | None = None) -> list[str]:
        """The cells of a column, given by words of its name or by its position."""
        position, cells = self._position(name), []
        for line in self.rows if row is None else [self._row(row)]:
            if len(words := line.words) != len(self.names):
                raise InputError(
                    f"line {line.number} has {len(words)} cells where the table has "
                    f"{len(self.names)} columns: {line.text.strip()!r:.80}"
                )
            cells.append(words[position])
        return cells

    def _position(self, name: str | int) -> int:
        if isinstance(name, int):
            if not -len(self.names) <= name < len(self.names):
                raise InputError(f"the table has only {len(self.names)} columns, counted from 0.")
            return name
        whole = [" ".join(words) for words in self.names]
        name = " ".join(_WORD.findall(name))  # The bars of `|Flow|` are taken for a cell's edges.
        found = [place for place, text in enumerate(whole) if folded(text) == folded(name)]
        found = found or [place for place, words in enumerate(self.names) if _holds(words, name)]
        if len(found) == 1:
            return found[0]
        listed = ", ".join(f"{place}: {whole[place]!r}" for place in found or range(len(whole)))
        problem = "several columns match" if found else "there is no column"
        raise InputError(f"{problem} {name!r}; give a name or a position from {listed}.")

    def _row(self, row: str | int) -> _Line:
        if isinstance(row, int):
            if not -len(self.rows) <= row < len(self.rows):
                raise InputError(f"the table has only {len(self.rows)} rows.")
            return self.rows[row]
        found = [line for line in self.rows if line.words[0] == row]
        if len(found) > 1:
            raise InputError(f"{len(found)} rows start with {row!r}; give the row's position.")
        if not found:
            labels = (line.words[0] for line in self.rows)
            raise InputError(f"no row starts with {row!r}. {suggest(row, labels)}")
        return found[0]


class Listing:
    def __init__(self, text: str) -> None:
        self._text, self._lines = text, text.split("\n")

    def find(self, marker: str) -> list[int]:
        """The lines that hold the marker, with any spacing. `Link C1` is not in `Link C10`."""
        pattern = r"[^\S\n]+".join(map(re.escape, marker.split()))
        starts, ends = (re.match(r"\w", marker.strip()[end]) for end in (0, -1))
        pattern = r"(?<!\w)" * bool(starts) + pattern + r"(?!\w|\.\d)" * bool(ends)
        places, line, counted = [], 0, 0
        for found in re.finditer(pattern, self._text):
            line, counted = line + self._text.count("\n", counted, found.start()), found.start()
            places.append(line)
        return list(dict.fromkeys(places))

    def table_after(self, place: int) -> ListedTable:
        marker, heading = self._line(place), list[_Line]()
        lines = map(self._line, range(place + 1, len(self._lines)))
        for line in lines:
            if line.is_row:
                if title := _next_title(marker, heading, line):
                    raise InputError(
                        f"no rows of numbers follow line {marker.number} before the next title, "
                        f"{title.text.strip()!r:.60}."
                    )
                rows, header = list(_rows(line, lines, heading, marker)), _header(heading)
                names = _names(header, rows) if header else _marker_names(marker, rows)
                return ListedTable(names, rows, marker)
            if len(heading) == _LONGEST_HEADING:
                break
            heading.append(line)
        raise InputError(f"no rows of numbers follow line {marker.number}.")

    def _line(self, place: int) -> _Line:
        return _Line(place + 1, self._lines[place].replace("\f", "").expandtabs())


def _is_value(word: str) -> bool:
    return is_number(word) or is_date(word) or _CLOCK_OR_OVERFLOW.fullmatch(word) is not None


def _next_title(marker: _Line, heading: Sequence[_Line], row: _Line) -> _Line | None:
    """A line in the marker's style. A section with nothing to list must not get the next one's."""
    style = _underline(marker, heading[0]) if heading else ""
    header = _header(heading)
    for line, below in pairwise([*heading, row, _Line(0, "")]):
        is_renumbered = line.words != marker.words and _unnumbered(line) == _unnumbered(marker)
        if is_renumbered or (style and line not in header and _underline(line, below) == style):
            return line
    return None


def _underline(line: _Line, below: _Line) -> str:
    """The character that underlines a title, if the line is one."""
    rule = below.text.strip()
    fits = abs(len(rule) - len(line.text.strip())) <= _UNDERLINE_SLACK
    is_title = not line.is_gap and len(_PHRASE.findall(line.text)) == 1
    return rule[0] if is_title and fits and _RULE.fullmatch(rule) else ""


def _unnumbered(line: _Line) -> list[str]:
    return re.sub(r"\d+", "0", line.text).split()


def _rows(
    first: _Line, lines: Iterator[_Line], heading: Sequence[_Line], marker: _Line
) -> Iterator[_Line]:
    """Up to a closing rule or other text. Empty lines and a new page's header are passed over."""
    yield first
    repeated = [line.words for line in heading if not line.is_gap]
    width, gap, title = len(first.words), list[_Line](), _unnumbered(marker)
    for line in lines:
        is_overflow = set(line.text) == {"*", " "} and len(line.words) == width > 1
        if _unnumbered(line) == title:
            return
        if (line.is_gap and not is_overflow) or line.words in repeated:
            gap.append(line)
            continue
        is_closed = any(passed.words for passed in gap) and all(passed.is_gap for passed in gap)
        is_like = len(line.words) == width
        if gap and (is_closed or not (line.is_row and is_like)):
            return
        # A row that is garbled is kept, and refused when read: to end here would hide the rest.
        if not (line.is_row or is_overflow or _is_value(line.words[0]) or _starts_a_number(line)):
            return
        yield line
        gap = []


def _starts_a_number(line: _Line) -> bool:
    """As where two numbers have run together."""
    return re.match(r"\s*[-+]?\d*\.\d", line.text) is not None


def _header(heading: Sequence[_Line]) -> list[_Line]:
    """The last block of text above the rows."""
    block: list[_Line] = []
    for line in reversed(heading):
        if not line.is_gap:
            block.insert(0, line)
        elif block:
            break
    return block


def _marker_names(marker: _Line, rows: Sequence[_Line]) -> list[list[str]]:
    """Without a header, the marker's line may be one, or list the last columns, or name none."""
    names = _names([marker], rows)
    phrases = _PHRASE.findall(marker.text)
    if len(phrases) == len(names) and not any(map(_is_value, phrases)):
        return names
    listed = _COMPONENTS.search(marker.text)
    parts = [part.split() for part in listed[1].split(",")] if listed else []
    if not parts and not marker.values:
        return names
    parts = parts if len(parts) <= len(names) else []
    return [[] for _ in names[len(parts) :]] + parts


def _names(header: Sequence[_Line], rows: Sequence[_Line]) -> list[list[str]]:
    """Each word of the header goes to the column that it stands over."""
    width = Counter(len(row.words) for row in rows).most_common(1)[0][0]
    cells = [list(_WORD.finditer(row.text)) for row in rows if len(row.words) == width]
    spans = [
        (min(cell.start() for cell in column), max(cell.end() for cell in column))
        for column in zip(*cells, strict=True)
    ]
    names: list[list[str]] = [[] for _ in spans]
    for line in header:
        text = re.sub(r"^\s*#", lambda mark: " " * len(mark[0]), line.text)
        phrases, words = _PHRASE.findall(text), list(_WORD.finditer(text))
        if len(phrases) == width:
            placed = list(enumerate(phrases))
        elif len(words) == width and 1 in (len(header), len(phrases)):
            placed = [(column, word[0]) for column, word in enumerate(words)]
        else:
            placed = [(_nearest(spans, *word.span()), word[0]) for word in words]
        for column, phrase in placed:
            names[column] += phrase.split()
    return names


def _nearest(spans: Sequence[tuple[int, int]], start: int, end: int) -> int:
    overlaps = [min(end, high) - max(start, low) for low, high in spans]
    return overlaps.index(max(overlaps))


def _holds(words: Sequence[str], name: str) -> bool:
    """Whether some words in a row spell the name."""
    stretches = ((start, end + 1) for end in range(len(words)) for start in range(end + 1))
    return any(folded("".join(words[start:end])) == folded(name) for start, end in stretches)
