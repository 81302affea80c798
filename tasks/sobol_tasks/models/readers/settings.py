"""One entry of `[model.outputs]`, and the reader that it picks."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sobol_core.errors import InputError
from sobol_core.settings import Settings
from sobol_tasks.models.messages import OutputSource
from sobol_tasks.models.readers.axes import AxisSource
from sobol_tasks.models.readers.column import read_column
from sobol_tasks.models.readers.json_key import read_key
from sobol_tasks.models.readers.listing import read_listed
from sobol_tasks.models.readers.text import has_axis, read_matches, read_numbers
from sobol_tasks.models.readers.variables import parse_variable, read_variable
from sobol_tasks.models.readers.xml_path import check_xpath, read_xpath

_WAYS = ("regex", "key", "column", "xpath", "variable")
# Each key, with those of which it needs one.
_GOES_WITH = {
    "row": ("column",),
    "after": ("column",),
    "match": ("regex", "after", "xpath"),
    "axis": ("column", "key", "xpath", "variable"),
    "date_format": ("axis", "regex"),
}


class OutputReader(Settings):
    """Where a command leaves one output. With no `regex`, `key`, `column`, `xpath` or `variable`,
    the whole file is read as one number or a series."""

    file: str | None = Field(
        None, description="A file in the attempt's folder; standard output by default."
    )
    regex: str | None = Field(
        None,
        description="A pattern whose first group is the number. Groups named `axis` and `value` "
        "give a series with an axis.",
    )
    match: Literal["first", "last", "all"] | None = Field(
        None,
        description="Which match of `regex`, `after` or `xpath` to take; `all` gives a series. "
        "By default a regex's last, and otherwise the only one.",
    )
    key: str | None = Field(None, description="A key of a JSON file; dots reach into nested ones.")
    column: str | int | None = Field(
        None, description="A column of a table, read as a series; with `after`, also a position."
    )
    row: int | str | None = Field(
        None,
        description="One row of that column, from 0; -1 is the last. With `after`, also a label.",
    )
    after: str | None = Field(
        None, description="Text in a line of a long report. The table is the next one below it."
    )
    xpath: str | None = Field(None, description="A path in an XML file: `//trip/@duration`.")
    variable: str | None = Field(
        None, description="A variable of a NumPy, NetCDF or HDF5 file, or a part: `head[:, 3]`."
    )
    axis: str | int | tuple[str | int, str | int] | None = Field(
        None,
        description="The column, key, path or variable of the series' numbers or dates; or two, "
        "with the date and the time.",
    )
    date_format: str | None = Field(
        None, description="As in `%m/%d/%Y %H:%M:%S`, for dates that could be read in two ways."
    )

    def source(self) -> OutputSource:
        return OutputSource(self.file, self._reader())

    def _reader(self) -> Callable[[Path], object]:
        axis = AxisSource(self._axis_names, self.date_format) if self._axis_names else None
        if self.after is not None and self.column is not None:
            return partial(read_listed, self.after, self.match, self.column, self.row, axis)
        if isinstance(self.column, str) and not isinstance(self.row, str):
            return partial(read_column, self.column, self.row, axis)
        if self.regex is not None:
            return partial(read_matches, self.regex, self.match or "last", self.date_format)
        if self.key is not None:
            return partial(read_key, self.key, axis)
        if self.xpath is not None:
            return partial(read_xpath, self.xpath, self.match, axis)
        if self.variable is not None:
            return partial(read_variable, self.variable, axis)
        return read_numbers

    @property
    def _axis_names(self) -> tuple[str | int, ...]:
        return (self.axis,) if isinstance(self.axis, str | int) else self.axis or ()

    @model_validator(mode="before")
    @classmethod
    def _without_default_match(cls, given: Any) -> Any:
        """Spelling out a default must not change the model's fingerprint."""
        is_default = isinstance(given, dict) and not (given.get("after") or given.get("xpath"))
        return given | {"match": None} if is_default and given.get("match") == "last" else given

    @model_validator(mode="before")
    @classmethod
    def _quoted_position(cls, given: Any) -> Any:
        """With `after`, "7" is a label, since nodes have numbers. Other tables have no labels."""
        row = given.get("row") if isinstance(given, dict) and not given.get("after") else None
        is_position = isinstance(row, str) and re.fullmatch(r"\s*[-+]?\d+\s*", row)
        return given | {"row": int(given["row"])} if is_position else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, way) is not None for way in _WAYS) > 1:
            raise InputError("give only one of regex, key, column, xpath and variable.")
        for key, needed in _GOES_WITH.items():
            if getattr(self, key) is not None and all(getattr(self, n) is None for n in needed):
                advice = f"this key goes with {' or '.join(needed)}; add that, or remove it."
                raise InputError(advice, key)
        self._check_table()
        self._check_syntax()
        return self

    def _check_table(self) -> None:
        if self.after is None:
            if any(isinstance(name, int) for name in (self.column, *self._axis_names)):
                key = "column" if isinstance(self.column, int) else "axis"
                raise InputError("give a name; a position goes only with after.", key)
            if isinstance(self.row, str):
                raise InputError("give the row's number; a label goes only with after.", "row")
        elif not self.after.strip():
            raise InputError("give some text of a line above the table.", "after")
        if self.row is not None and self._axis_names and self.match != "all":
            raise InputError("one row makes no series; remove row or axis.", "axis")
        if self.xpath and self._axis_names and self.match in ("first", "last"):
            raise InputError("with an axis, all matches are read; remove this.", "match")

    def _check_syntax(self) -> None:
        try:
            is_dated = has_axis(re.compile(self.regex or ""))
        except re.error as error:
            raise InputError(f"this is no regular expression: {error}.", "regex") from None
        if self.regex and self.date_format and not is_dated:
            raise InputError("name the regex's groups (?P<axis>...) and (?P<value>...).", "regex")
        for way, check in (("xpath", check_xpath), ("variable", parse_variable)):
            if (text := getattr(self, way)) is not None:
                for key, each in [(way, text), *(("axis", name) for name in self._axis_names)]:
                    try:
                        check(str(each))
                    except ValueError as error:
                        raise InputError(f"{error}.", key) from None
