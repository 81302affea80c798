"""SALib's parameter files."""

import math
import re
from itertools import takewhile
from os import PathLike
from typing import Any

from sobol_core.errors import InputError, located
from sobol_core.inputs.salib import SALIB_DISTRIBUTIONS, from_problem
from sobol_tasks.files.grids.text import split_line
from sobol_tasks.files.numbers import is_number, parse_number
from sobol_tasks.files.text import read_text

_FORM = "write `name low high`, then optionally a group (NA for none) and a distribution"


def read_parameters(path: str | PathLike[str]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The `[inputs]` and `[[groups]]` tables that the file describes."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    rows = [(line, fields) for line, text in numbered if (fields := _fields(text))]
    # SALib takes no header, but a file kept in a spreadsheet often has one.
    if rows and re.search(r"(?i)(low|min)\D*(up|high|max)\D*$", " ".join(rows[0][1][1:])):
        del rows[0]
    with located(file=path):
        if not rows:
            raise InputError(f"the file names no input; for each one, {_FORM}.")
        parsed = []
        for line, fields in rows:
            with located(f"line {line}"):
                parsed.append(_parameter(fields))
        keys = ("names", "bounds", "groups", "dists")
        return from_problem(dict(zip(keys, zip(*parsed, strict=True), strict=True)))


def _fields(text: str) -> list[str]:
    text = re.sub(r'(?:^\s*"?|\s)#.*', "", text).strip()
    if re.fullmatch(r"sep=.|[,;\s]*", text):
        return []
    splits = [split_line(text, separator) for separator in ("\t", ";", ",", " ")]
    # A comma or a space may also stand within a name, so the bounds decide.
    return max(splits, key=lambda cells: (_has_bounds(cells), len(cells) > 2))


def _has_bounds(fields: list[str]) -> bool:
    return len(fields) > 2 and all(is_number(field.replace(",", ".")) for field in fields[1:3])


def _parameter(fields: list[str]) -> tuple[str, list[float], str | None, str | None]:
    name, *others = fields
    if not name or not _has_bounds(fields):
        raise InputError(f"{' '.join(fields)!r:.60} is no name with two numbers; {_FORM}.")
    count = _count_numbers(others)
    texts, rest = others[:count], others[count:]
    if any(rest[2:]):
        raise InputError(f"there are {len(fields)} fields; {_FORM}. Numbers take a decimal point.")
    for text in texts:
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise InputError(f"the comma in {text!r} can be read in two ways; use a decimal point.")
    group, distribution = [*rest, "", ""][:2]
    if not distribution and group in SALIB_DISTRIBUTIONS:
        raise InputError(f"{group!r} stands where the group belongs; write NA before it.")
    bounds = [parse_number(text.replace(",", ".")) for text in texts]
    if not all(map(math.isfinite, bounds)):
        raise InputError(f"give finite numbers for {name}.")
    if distribution.lower() == "triang" and count == 2:
        # SALib's older form, the only one that its own reader takes: the end and the peak.
        if bounds[0] <= 0 or not 0 <= bounds[1] <= 1:
            raise InputError(
                f"write `{name} low high peak NA triang`, with the peak as a fraction of the "
                "width. Two numbers are high and peak, with low = 0."
            )
        bounds.insert(0, 0.0)
    return name, bounds, group or None, distribution.lower() or None


def _count_numbers(fields: list[str]) -> int:
    """Two, or as many as the row's distribution takes. A group's name may be a number too."""
    *before, distribution = (field for field in fields if field)
    if distribution.lower() not in SALIB_DISTRIBUTIONS:
        return 2
    most = min(len(SALIB_DISTRIBUTIONS[distribution.lower()][1]), fields.index(distribution) - 1)
    numbers = takewhile(lambda field: is_number(field.replace(",", ".")), before[:most])
    return max(2, len(list(numbers)))
