"""The one reader and writer of tables: CSV, TSV, whitespace columns, xlsx and Parquet."""

import csv
import io
import json
import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located, suggest
from sobol_tasks.files import cells
from sobol_tasks.files.grids.body import Body, headless_body, named_body
from sobol_tasks.files.grids.grid import Grid, Row, match_names
from sobol_tasks.files.grids.sheets import sheet_grid
from sobol_tasks.files.grids.text import text_grid
from sobol_tasks.files.packed import unpacked
from sobol_tasks.files.text import abridged, decode, read_bytes
from sobol_tasks.files.writing import drafted

METADATA_KEY = "sobol_flows"
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
_SUFFIXES = (*_SEPARATORS, ".xlsx", ".parquet")
# Excel's rows below the header, and its columns.
_LARGEST_SHEET = (1_048_575, 16_384)
# Of each column. Looking at all would cost more than reading the table.
_CELLS_SHOWING_MARKS = 500
_MOST_LISTED = 5
_LOG = logging.getLogger(__name__)


def read_table(
    path: str | os.PathLike[str],
    expected: Iterable[str] = (),
    *,
    labels: Collection[str] | Mapping[str, Collection[str]] = (),
    marked: float = math.nan,
    needs_header: bool = True,
    warn: Callable[[str], object] = _LOG.warning,
) -> pd.DataFrame:
    """The file's table, whose format is told by its content.

    A column that matches an `expected` name, up to case, spaces and a unit in brackets, takes that
    name. A column of numbers or dates that can be read in two ways is refused; if it is not among
    the expected ones, it stays text instead. Among numbers an empty cell is NaN, and a word such
    as `NA` or `failed` is `marked`. Without `needs_header`, unnamed columns are numbered from 0.
    The columns in `labels` stay text, so that `01` is not 1; where it maps them to their labels, a
    row that starts with one is no comment. `warn` hears of rows that are as wide as the data and
    were passed over.
    """
    data, names = read_bytes(path), list(dict.fromkeys(expected))
    with located(file=path):
        data = unpacked(data)
        if data.startswith(b"PAR1"):
            frame = _read_parquet(data, marked)
            return frame.set_axis(_column_names(list(map(str, frame.columns)), names), axis=1)
        grid = _grid(data, names)
        is_named = needs_header or grid.has_header(names)
        known = labels if isinstance(labels, Mapping) else {}
        body = named_body(grid, names, known) if is_named else headless_body(grid)
        if body.skipped:
            warn(_skipped_rows(Path(path), body.skipped))
        if is_named:
            return _converted(_named_columns(body, names), grid.separator, names, labels, marked)
        columns = zip(*(row.cells for row in body.rows), strict=True)
        return _converted(dict(enumerate(columns)), grid.separator, (), (), marked)


def number_column(frame: pd.DataFrame, name: Any) -> Floats:
    """A column as floats, NaN where it is empty; or an error that names the cell at fault."""
    if name not in frame.columns:
        raise InputError(f"there is no column {name!r}. {suggest(name, map(str, frame.columns))}")
    column = frame[name]
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    texts = ["" if pd.isna(value) else str(value) for value in column]
    with located(f"column {name!r}"):
        for row, text in enumerate(texts, 1):
            if not cells.is_missing(text) and not cells.is_numeric(text):
                raise InputError(
                    f"{text!r:.60} in data row {row} is not a number; correct it, or leave the "
                    "cell empty."
                )
        known = ["" if cells.is_missing(text) else text for text in texts]
        return np.asarray(cells.convert(known, set()), dtype=float)


def axis_column(frame: pd.DataFrame, name: str, date_format: str | None) -> list[object]:
    """The cells of a column that was read among `labels`: numbers, or else dates as written."""
    if name not in frame.columns:
        raise InputError(f"there is no column {name!r}. {suggest(name, map(str, frame.columns))}")
    if not date_format:
        with suppress(InputError):
            return list(number_column(frame, name).tolist())
    return frame[name].tolist()


def numbers_or_marks(column: pd.Series) -> Floats:
    """A column as floats: NaN where it is empty, and infinite where it holds no number."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    texts = ["" if pd.isna(value) else str(value) for value in column]
    words = np.array([bool(text) and not cells.is_numeric(text) for text in texts])
    try:
        numbers = cells.convert(np.where(words, "", texts).tolist(), set())
    except InputError:
        return np.full(len(texts), np.inf)
    return np.where(words, np.inf, np.asarray(numbers, dtype=float))


def write_table(
    frame: pd.DataFrame, path: str | os.PathLike[str], metadata: Mapping[str, object] | None = None
) -> None:
    """Write in the format of the suffix, with every digit. Only Parquet keeps `metadata`."""
    file = Path(path)
    suffix = file.suffix.lower()
    with located(file=file):
        if suffix not in _SUFFIXES:
            raise InputError(f"end the file's name in one of {', '.join(_SUFFIXES)}.")
        if suffix == ".parquet":
            data = _parquet_bytes(frame, metadata)
        elif suffix == ".xlsx":
            data = _workbook_bytes(frame)
        else:
            data = _text_bytes(frame, _SEPARATORS[suffix])
        try:
            with drafted(file) as draft:
                draft.write_bytes(data)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}.") from None


def _grid(data: bytes, expected: Collection[str]) -> Grid:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or an encrypted workbook; save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return sheet_grid(data, expected)
    return text_grid(decode(data, expected), expected)


def _skipped_rows(path: Path, rows: Sequence[Row]) -> str:
    lines = abridged([str(row.line) for row in rows], _MOST_LISTED)
    which = f"line {lines} was" if len(rows) == 1 else f"{len(rows):,} rows (lines {lines}) were"
    advice = " If that is data, remove the mark at its start." if rows[0].is_comment else ""
    return (
        f"In {path.name}, {which} passed over as a comment or as units, though as wide as the "
        f"data: {' '.join(rows[0].cells)!r:.60}.{advice}"
    )


def _named_columns(body: Body, expected: Collection[str]) -> dict[str, Sequence[str]]:
    names = _column_names(body.names, expected)
    columns = list(zip(*(row.cells for row in body.rows), strict=True)) or [()] * len(names)
    # A column without a name is a margin, or the row numbers that pandas and R add.
    named = zip(names, columns, strict=True)
    return {name: column for name, column in named if name}


def _converted(
    columns: Mapping[Any, Sequence[str]],
    separator: str,
    expected: Collection[str],
    labels: Collection[str],
    marked: float,
) -> pd.DataFrame:
    marks: set[str] = set()
    if any("," in "".join(column) for column in columns.values()):
        marks = cells.decimal_marks_shown(
            cell
            for name in columns
            if name not in labels
            for cell in columns[name][:_CELLS_SHOWING_MARKS]
        )
        # Spreadsheets separate by semicolons just where the comma is the decimal mark.
        marks = marks or ({","} if separator == ";" else set())
    converted = {}
    for name, column in columns.items():
        try:
            with located(f"column {name!r}"):
                converted[name] = (
                    cells.labels(column) if name in labels else cells.convert(column, marks, marked)
                )
        except InputError:
            if name in expected or not expected:
                raise
            converted[name] = cells.labels(column)
    return pd.DataFrame(converted)


def _column_names(found: Sequence[str], expected: Collection[str]) -> list[str]:
    matched = match_names(found, expected)
    names = [matched.get(position, name) for position, name in enumerate(found)]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}; rename or delete all but one.")
    return names


def _read_parquet(data: bytes, marked: float) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(data))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"this Parquet file is damaged: {error}") from None
    frame = table.to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in frame and pyarrow.types.is_floating(column.type):
            frame.loc[column.is_nan().fill_null(False).to_numpy(), name] = marked
    return frame


def _parquet_bytes(frame: pd.DataFrame, metadata: Mapping[str, object] | None) -> bytes:
    import pyarrow
    import pyarrow.parquet

    # A Parquet column has one type, and a categorical input's labels may have several.
    mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
    frame = frame.assign(
        **{
            name: frame[name].map(str, na_action="ignore")
            for name in mixed
            if frame[name].map(np.isscalar).any()
        }
    )
    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    if metadata is not None:
        stored = {METADATA_KEY: json.dumps(metadata)}
        table = table.replace_schema_metadata(table.schema.metadata | stored)
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table, buffer)
    return buffer.getvalue()


def _rows(frame: pd.DataFrame) -> list[Sequence[Any]]:
    """The header and the rows in built-in values, with None for what is missing."""
    columns = [frame[name].astype(object).where(frame[name].notna(), None) for name in frame]
    return [list(map(str, frame.columns)), *zip(*(c.tolist() for c in columns), strict=True)]


def _text_bytes(frame: pd.DataFrame, separator: str) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n").writerows(
        [cells.escaped(value) if isinstance(value, str) else value for value in row]
        for row in _rows(frame)
    )
    text = buffer.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which plainer tools are better without.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _workbook_bytes(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if any(size > most for size, most in zip(frame.shape, _LARGEST_SHEET, strict=True)):
        raise InputError(f"a sheet cannot hold a table of {frame.shape}; write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        text = cells.escaped(str(value)) if str(value).startswith("'") else str(value)
        # Left to itself, openpyxl rounds to 16 digits and makes a formula of text with `=`.
        written = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", text))
        written.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        return written

    for row in _rows(frame):
        sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
