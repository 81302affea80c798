"""Reading outputs from the folder that a solver left."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError, located, suggest
from sobol_tasks.files.dakota import read_results
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text
from sobol_tasks.models.loading import load_function
from sobol_tasks.models.messages import Unreadable
from sobol_tasks.models.workplace import Workplace

STDOUT, STDERR = "stdout.log", "stderr.log"
DAKOTA_FILES = ("params.in", "results.out")
# Enough for three vectors, or two tensors.
_MOST_LISTED = 18


class FolderReader:
    def __init__(self, workplace: Workplace) -> None:
        self.workplace, self.settings = workplace, workplace.recipe.settings
        with located("parser"):
            reference = self.settings["parser"]
            self.parser = load_function(reference, workplace.folder) if reference else None

    def read(self, folder: Path) -> Any:
        """The outputs, or a `ValueError` that says why none could be read.

        One of `[model.outputs]` that cannot be read is `Unreadable`, and spoils no other.
        """
        if self.parser:
            try:
                return self.parser(folder)
            except (Exception, SystemExit) as error:
                raise ValueError(f"the parser raised {type(error).__name__}: {error}") from None
        if responses := self.settings["dakota"]:
            return read_results(read_text(self._written(folder, DAKOTA_FILES[1])), responses)
        outputs = {}
        for name, reader in self.settings["outputs"].items():
            try:
                outputs[name] = _read_output(
                    self._written(folder, reader["file"] or STDOUT), reader
                )
            except ValueError as error:
                problem = error.problem if isinstance(error, InputError) else error
                place = reader["file"] or "standard output"
                outputs[name] = Unreadable(f"output {name!r}, from {place}: {problem}")
        return outputs

    def _written(self, folder: Path, name: str) -> Path:
        path, provided = folder / name, self.workplace.recipe.files.get(name)
        if not path.is_file():
            raise ValueError(f"the command wrote no {name}")
        if provided and path.stat().st_mtime == self.workplace.locate(provided).stat().st_mtime:
            raise ValueError(f"{name} is the study's own copy, which the command did not rewrite")
        return path


def _read_output(path: Path, reader: Mapping[str, Any]) -> Any:
    if reader["column"] is not None:
        return _column(path, reader["column"], reader["row"])
    text = read_text(path)
    if reader["regex"] is not None:
        return _matches(text, reader["regex"], reader["match"])
    if reader["key"] is not None:
        return _json_value(json.loads(text), reader["key"])
    numbers = [parse_number(word) for word in text.split()]
    if not numbers:
        raise ValueError("it is empty")
    return numbers if len(numbers) > 1 else numbers[0]


def _matches(text: str, pattern: str, which: str) -> Any:
    words = [
        (match[1] if match.re.groups else match[0]) or ""
        for match in re.finditer(pattern, text, re.MULTILINE)
    ]
    if not words:
        raise ValueError(f"nothing matches the regex '{pattern}'")
    if which == "all":
        return [parse_number(word) for word in words]
    return parse_number(words[0 if which == "first" else -1])


def _json_value(data: Any, key: str) -> Any:
    for part in [key] if isinstance(data, dict) and key in data else key.split("."):
        try:
            data = data[int(part) if isinstance(data, list) else part]
        except (KeyError, IndexError, TypeError, ValueError):
            hint = suggest(part, data) if isinstance(data, dict) else ""
            raise ValueError(f"there is no key {key!r}. {hint}".strip()) from None
    if isinstance(data, list):
        return [parse_number(item) if isinstance(item, str) else item for item in data]
    return parse_number(data) if isinstance(data, str) else data


def _column(path: Path, name: str, row: int | None) -> Any:
    from sobol_tasks.files.tables import read_table  # Only this reader needs pandas.

    table = read_table(path, expected=[name])
    if name not in table:
        stem = f"{name.casefold()}_"
        if parts := [part for part in table if part.casefold().startswith(stem)]:
            listed = ", ".join(parts[:_MOST_LISTED])
            raise ValueError(f"there is no column {name!r}. Name one of its components: {listed}.")
        raise ValueError(f"there is no column {name!r}. {suggest(name, map(str, table.columns))}")
    cells = table[name].tolist()
    if not cells or (row is not None and not -len(cells) <= row < len(cells)):
        raise ValueError(f"the table has only {len(cells)} rows")
    cells = cells if row is None else [cells[row]]
    numbers = [parse_number(cell) if isinstance(cell, str) else cell for cell in cells]
    return numbers if len(numbers) > 1 else numbers[0]
