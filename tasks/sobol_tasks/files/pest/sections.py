"""The sections of a PEST control file, with their rows written in place or in external tables."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.tables import read_table
from sobol_tasks.files.text import read_text

# About 500,000 observations. A larger file is surely something else, given by mistake.
MAX_BYTES = 32 * 2**20
_WORD = re.compile(r"""\"([^"]*)"|'([^']*)'|(\S+)""")
_COMMENT = re.compile(r"(?:^|\s)#.*")
_OPTION = re.compile(r"(\w+)\s*\(")


class Line(NamedTuple):
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """Quotes keep a file's name with spaces together."""
        return ["".join(parts) for parts in _WORD.findall(self.text)]


class Record(NamedTuple):
    """A row's filled cells by PEST's names for the columns, and where it stands."""

    cells: Mapping[str, str]
    place: str
    file: Path

    def text(self, column: str, default: str | None = None) -> str:
        if (text := self.cells.get(column, default)) is None:
            raise self.refusal(f"{column.upper()} is missing; add it.")
        return text

    def number(self, column: str, default: str | None = None) -> float:
        text = self.text(column, default)
        try:
            if math.isfinite(number := parse_number(text)):
                return number
        except ValueError:
            pass
        raise self.refusal(f"{column.upper()} is {text!r:.40}; write a number, such as 1.5.")

    def refusal(self, problem: str) -> InputError:
        return InputError(problem, self.place, self.file)


class Sections:
    """`lines` are each section's, by its heading in lower case. `options` name the `++` options.

    `tables` collects the external tables as they are read.
    """

    def __init__(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size > MAX_BYTES:
            raise InputError(f"a control file may have at most {MAX_BYTES >> 20} MB.", file=path)
        self.path = path
        self.lines: dict[str, list[Line]] = {}
        self.options: list[str] = []
        self.tables: list[Path] = []
        texts = (_COMMENT.sub("", text).strip() for text in read_text(path).split("\n"))
        lines = [Line(number, text) for number, text in enumerate(texts, 1) if text]
        if not lines or not lines[0].text.lower().startswith("pcf"):
            raise InputError("this is no PEST control file, which starts with `pcf`.", file=path)
        section: list[Line] = []
        for line in lines[1:]:
            if line.text.startswith("++"):
                self.options += [] if line.text[2:3] == "#" else _OPTION.findall(line.text.lower())
            elif line.text.startswith("*"):
                section = self.lines.setdefault(" ".join(line.text[1:].lower().split()), [])
            else:
                section.append(line)

    def records(
        self, heading: str, columns: Sequence[str], aliases: Mapping[str, str] | None = None
    ) -> Iterator[Record]:
        """`columns` are in the order of a row that is written in place."""
        for line in self.lines.get(heading, ()):
            cells = dict(zip(columns, line.words, strict=False))
            yield Record(cells, f"line {line.number}", self.path)
        for line in self.lines.get(f"{heading} external", ()):
            yield from self._external(line, columns, aliases or {})

    def _external(
        self, line: Line, columns: Sequence[str], aliases: Mapping[str, str]
    ) -> Iterator[Record]:
        """Of the options after the file's name, `sep` is not needed: the content shows it."""
        path = self.path.parent / existing_name(line.words[0], self.path.parent)
        self.tables.append(path)
        code = re.search(r"\smissing_values[\s=]+(\S+)", line.text, re.IGNORECASE)
        names = [*columns, *aliases]
        table = read_table(path, names, labels=dict.fromkeys(names, ())).astype(object)
        found = [aliases.get(name, name) for name in table.columns.str.lower()]
        gaps = ("", "nan", code[1].lower() if code else "")
        for row, values in enumerate(table.fillna("").itertuples(index=False), 1):
            texts = zip(found, map(str, values), strict=True)
            cells = {column: text for column, text in texts if text.lower() not in gaps}
            yield Record(cells, f"data row {row}", path)


def existing_name(written: str, folder: Path) -> str:
    """A path with `/`, in the letter case of what exists: most cases are made on Windows."""
    path = Path()
    for part in Path(written.replace("\\", "/")).parts:
        if not (folder / path / part).exists() and (folder / path).is_dir():
            names = sorted(entry.name for entry in (folder / path).iterdir())
            path /= next((name for name in names if name.lower() == part.lower()), part)
        else:
            path /= part
    return str(path)
