"""A PEST instruction file: moves of a cursor through a solver's output, and numbers read there."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.numbers import parse_number

# The name under which a word is passed over.
_DUMMY = "dum"
_HEADER = re.compile(r"\s*[pj]if[ \t]+([^\w\s!&:()\[\]])[ \t]*(?:\n|$)", re.IGNORECASE)
_MOVE = re.compile(r"(?P<letter>[lt])(?P<count>[1-9]\d{0,9})|w")
_FREE = re.compile(r"!(?P<name>[^!]+)!")
_IN_COLUMNS = re.compile(
    r"(?:\[(?P<fixed>.+)\]|\((?P<semi_fixed>.+)\))(?P<first>\d{1,9}):(?P<last>\d{1,9})"
)
# As in PEST++, a comma separates words as a blank does.
_WORD = re.compile(r"[^ \t,]+")
_GAP = re.compile(r"[ \t,]+")
_NUMBER_MARKS = ".+-*"


class Instruction(NamedTuple):
    """`text` is a marker's, or an observation's name. `first` and `last` count from 1."""

    kind: Literal["advance", "marker", "whitespace", "tab", "free", "fixed", "semi_fixed"]
    written: str
    line: int
    text: str = ""
    first: int = 0
    last: int = 0

    @property
    def is_observation(self) -> bool:
        return self.kind in ("free", "fixed", "semi_fixed") and self.text != _DUMMY


class Readings(NamedTuple):
    """Each observation is in one of the two: with its number, or with why it has none."""

    values: dict[str, float]
    problems: dict[str, str]


class InstructionFile:
    """`names` are the observations in the order of reading, in lower case as PEST ignores case."""

    def __init__(self, text: str) -> None:
        self._lines = _instruction_lines(text)
        lines: dict[str, int] = {}
        for item in (item for line in self._lines for item in line if item.is_observation):
            if item.text in lines:
                raise InputError(
                    f"line {item.line}: {item.text!r} is already read on line {lines[item.text]}; "
                    "give each observation a name of its own, and use !dum! to pass over a word."
                )
            lines[item.text] = item.line
        if not lines:
            raise InputError("it reads no observation; name one, as in `l1 !head!`.")
        self.names = tuple(lines)

    def read(self, output: str) -> Readings:
        """A word that is no number costs one observation. Losing the place costs all the rest."""
        cursor, readings = _Cursor(output), Readings({}, {})
        try:
            for line in self._lines:
                for item, word in cursor.follow(line):
                    try:
                        readings.values[item.text] = parse_number(word)
                    except ValueError as error:
                        readings.problems[item.text] = cursor.describe(item, str(error))
        except _Lost as lost:
            for name in self.names[len(readings.values) + len(readings.problems) :]:
                readings.problems[name] = str(lost)
        return readings


class _Lost(Exception):
    """An instruction cannot be followed."""


class _Cursor:
    """`row` lines of the output have been entered, and `column` characters of the last passed."""

    def __init__(self, output: str) -> None:
        self.lines = output.removesuffix("\n").split("\n") if output else []
        self.row, self.column, self.line = 0, 0, ""

    def follow(self, items: list[Instruction]) -> Iterator[tuple[Instruction, str]]:
        """Carry out one line of instructions, and give each observation with its text."""
        leading = next((i for i, item in enumerate(items) if item.kind != "marker"), len(items))
        if leading:
            self._search(items[:leading])
        for item, following in zip(items[leading:], [*items, None][leading + 1 :], strict=False):
            word = self._carry_out(item, following)
            if item.is_observation:
                yield item, word

    def describe(self, item: Instruction, problem: str) -> str:
        return f"at line {self.row}, {problem} ({item.written} on instruction line {item.line})"

    def _carry_out(self, item: Instruction, following: Instruction | None) -> str:
        match item.kind:
            case "free":
                return self._free(item, following)
            case "fixed":
                self.column = item.last
                return self.line[item.first - 1 : item.last]
            case "semi_fixed":
                return self._semi_fixed(item)
            case "advance":
                if self.row + item.first > len(self.lines):
                    raise self._lost(item, f"the file ends after {len(self.lines)} lines")
                self._enter(self.row + item.first)
            case "marker":
                if not self._pass(item.text):
                    raise self._lost(item, "the rest of the line lacks this marker")
            case "whitespace":
                gap = _GAP.search(self.line, self.column)
                if not gap or gap.end() == len(self.line):
                    raise self._lost(item, "the line has no further word")
                self.column = gap.end()
            case "tab":
                if item.first < self.column:
                    raise self._lost(item, f"the cursor is already at column {self.column}")
                self.column = item.first
        return ""

    def _search(self, markers: list[Instruction]) -> None:
        """Go to the next line that holds all the markers, in their order."""
        start, primary = self.row, markers[0].text
        for row in range(start, len(self.lines)):
            if primary in self.lines[row]:
                self._enter(row + 1)
                if all(self._pass(marker.text) for marker in markers):
                    return
        rest = "\n".join(self.lines[start:])
        is_miscased = primary not in rest and primary.lower() in rest.lower()
        raise _Lost(
            f"no line {f'after line {start} ' if start else ''}holds "
            f"{' '.join(marker.written for marker in markers)} (instruction line {markers[0].line})"
            + ("; a marker's letter case must match" if is_miscased else "")
        )

    def _free(self, item: Instruction, following: Instruction | None) -> str:
        """The next word, which a marker that follows may end early, as in `!share! @%@`."""
        if not (word := _WORD.search(self.line, self.column)):
            raise self._lost(item, "the line has no further word")
        start, self.column = word.span()
        if following and following.kind == "marker":
            found = self.line.find(following.text, start + 1)
            self.column = found if start < found < self.column else self.column
        return self.line[start : self.column]

    def _semi_fixed(self, item: Instruction) -> str:
        """The whole of the first word that touches the columns."""
        word = _WORD.search(self.line, item.first - 1)
        if not word or word.start() >= item.last:
            raise self._lost(item, "these columns are blank")
        start, self.column = word.span()
        while start and ((before := self.line[start - 1]).isalnum() or before in _NUMBER_MARKS):
            start -= 1
        return self.line[start : self.column]

    def _enter(self, row: int) -> None:
        self.row, self.column, self.line = row, 0, self.lines[row - 1]

    def _pass(self, text: str) -> bool:
        if (found := self.line.find(text, self.column)) >= 0:
            self.column = found + len(text)
        return found >= 0

    def _lost(self, item: Instruction, problem: str) -> _Lost:
        return _Lost(self.describe(item, problem))


def _instruction_lines(text: str) -> list[list[Instruction]]:
    """The instructions of each line, with those of the `&` lines that continue it."""
    if not (header := _HEADER.match(text)):
        raise InputError("an instruction file starts with `pif` and its marker, as in `pif @`.")
    mark = header[1]
    lines: list[list[Instruction]] = []
    for number, line in enumerate(text[header.end() :].split("\n"), header[0].count("\n") + 1):
        items = list(_instructions(line.lstrip().removeprefix("&"), mark, number))
        if lines and line.lstrip().startswith("&"):
            lines[-1] += items
        elif items and items[0].kind not in ("advance", "marker"):
            raise InputError(
                f"line {number}: {items[0].written} cannot come first; start with a line advance "
                f"such as l1, a marker such as {mark}text{mark}, or & to continue the line above."
            )
        elif items:
            lines.append(items)
    return lines


def _instructions(line: str, mark: str, number: int) -> Iterator[Instruction]:
    pieces = line.split(mark)
    if len(pieces) % 2 == 0 or not all(pieces[1::2]):
        raise InputError(f"line {number}: write a marker's text between two {mark} on one line.")
    for position, piece in enumerate(pieces):
        if position % 2:
            yield Instruction("marker", f"{mark}{piece}{mark}", number, piece)
        else:
            yield from (_instruction(word, number) for word in piece.split())


def _instruction(written: str, line: int) -> Instruction:
    word = written.lower()
    if found := _FREE.fullmatch(word):
        return Instruction("free", written, line, found["name"])
    if found := _MOVE.fullmatch(word):
        if not found["letter"]:
            return Instruction("whitespace", written, line)
        count = int(found["count"])
        return Instruction("advance" if found["letter"] == "l" else "tab", written, line, "", count)
    if found := _IN_COLUMNS.fullmatch(word):
        first, last = int(found["first"]), int(found["last"])
        if not 1 <= first <= last:
            raise InputError(f"line {line}: in {written}, give the lower column first, from 1.")
        name = found["fixed"] or found["semi_fixed"]
        kind: Literal["fixed", "semi_fixed"] = "fixed" if found["fixed"] else "semi_fixed"
        return Instruction(kind, written, line, name, first, last)
    raise InputError(
        f"line {line}: {written!r:.60} is no instruction; write a marker, or one such as l2, w, "
        "t20, !name!, [name]1:9 or (name)1:9."
    )
