"""From a column's cells, as text, to numbers, dates or labels."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sobol_core.errors import InputError
from sobol_core.series.dates import is_date, parse_dates
from sobol_tasks.files.numbers import is_number, parse_number

_MISSING = re.compile(
    r"|n/?a|n\.[ad]\.?|n/?d|-?nan(?:\(ind\))?|nat|null|none|nil|missing|fail(?:ed)?|<na>|\(blank\)|\\n"
    # The last are a spreadsheet's errors in any language, such as #N/A, #NV and #DIV/0!.
    r"|[-\u2013\u2014]+|[.?]|\*+|#(?:\w/\w|n[av]|[\w/¡¿]+[!?])",
    re.IGNORECASE,
)
_GROUP_SPACES = " \u00a0\u202f\u2009'\u2019"
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+\u2212]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_GROUP_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?<=[\d{mark}])(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# A spreadsheet takes text that starts so for a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[-=+@\t\r]")


def escaped(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_numeric(cell: str) -> bool:
    return bool(_decimal_marks(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, and so unlikely to be a column's name."""
    return is_numeric(cell) or is_date(cell)


def decimal_marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    return {marks for cell in cells if len(marks := _decimal_marks(cell)) == 1}


def convert(cells: Sequence[str], table_marks: set[str], marked: float = np.nan) -> Any:
    """The column as an array of one type. `table_marks` are the decimal marks used around it."""
    absent = {cell for cell in cells if not cell[-1:].isdigit() and is_missing(cell)}
    present = [cell for cell in cells if cell not in absent]
    if (present or not _are_labels(cells)) and (
        numbers := _numbers(present, table_marks)
    ) is not None:
        if not absent:
            return numbers
        column = np.array([marked if cell else np.nan for cell in cells])
        column[[cell not in absent for cell in cells]] = numbers
        return column
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in cells])
    if present and all(map(is_date, present)):
        return _dates(cells, present)
    return labels(cells)


def labels(cells: Sequence[str]) -> Any:
    """Among labels only an empty cell is missing: `none` and `NA` may well be categories."""
    return np.array([unescaped(cell) or None for cell in cells], dtype=object)


def _are_labels(cells: Sequence[str]) -> bool:
    return any(cell.lower() in ("none", "nil") for cell in cells)


def _numbers(cells: Sequence[str], table_marks: set[str]) -> Any:
    """None unless every cell is a number. Most columns are spared a look at each cell."""
    if "," not in table_marks:
        numbers = _plain_numbers(cells)
    elif table_marks == {","} and "." not in "".join(cells):
        numbers = _plain_numbers([cell.replace(",", ".") for cell in cells])
    else:
        numbers = None
    if numbers is not None or not all(map(is_numeric, cells)):
        return numbers
    mark = _decimal_mark(cells, table_marks)
    table = str.maketrans(mark, ".", _GROUP_SPACES + ("," if mark == "." else "."))
    spelt = [cell.translate(table) for cell in cells]
    numbers = _plain_numbers(spelt)
    return np.array([parse_number(cell) for cell in spelt]) if numbers is None else numbers


def _plain_numbers(cells: Sequence[str]) -> Any:
    if "".join(cells).encode().translate(None, b"0123456789+-.eE"):
        return None
    for kind in (np.int64, np.float64):
        try:
            return np.array(cells, dtype=kind)
        except (ValueError, OverflowError):
            continue
    return None


def _decimal_marks(cell: str) -> str:
    """The decimal marks under which the cell is a number: both for `12` and for `1,234`."""
    if not any(map(str.isdigit, cell)):
        return ".," if is_number(cell) else ""
    marks = "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell))
    return marks or ("." if is_number(cell) else "")


def _decimal_mark(cells: Sequence[str], table_marks: set[str]) -> str:
    shown = decimal_marks_shown(cells)
    if len(shown) == 2:
        point, comma = (next(c for c in cells if _decimal_marks(c) == mark) for mark in ".,")
        raise InputError(f"{point!r} and {comma!r} have different decimal marks; use one of them.")
    if shown:
        return shown.pop()
    doubtful = next((cell for cell in cells if "," in cell or "." in cell), None)
    if doubtful is None:
        return "."
    mark = "," if "," in doubtful else "."
    if table_marks == {mark} or (mark == "." and "," not in table_marks):
        return mark
    raise InputError(
        f"{doubtful!r} may be {doubtful.replace(mark, '')} or a number near "
        f"{doubtful.partition(mark)[0]}; save the table without thousands separators, and with "
        "decimal points."
    )


def _dates(cells: Sequence[str], present: Sequence[str]) -> Any:
    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    dates[[not is_missing(cell) for cell in cells]] = parse_dates(present).to_numpy()
    return dates
