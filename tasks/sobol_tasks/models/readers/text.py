"""Outputs in plain text: a whole file of numbers, or the matches of a pattern."""

import re
from pathlib import Path

from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text
from sobol_tasks.models.readers.axes import AxisSource, chosen


def read_numbers(path: Path) -> float | list[float]:
    numbers = [parse_number(word) for word in read_text(path).split()]
    if not numbers:
        raise ValueError("it is empty")
    return numbers if len(numbers) > 1 else numbers[0]


def read_matches(pattern: str, which: str, date_format: str | None, path: Path) -> object:
    regex = re.compile(pattern, re.MULTILINE)
    matches = chosen(list(regex.finditer(read_text(path))), which, f"the regex '{pattern}'")
    group = "value" if has_axis(regex) else min(regex.groups, 1)
    numbers = [parse_number(match[group] or "") for match in matches]
    if which != "all":
        return numbers[0]
    if not has_axis(regex):
        return numbers
    return AxisSource((), date_format).series([[match["axis"] for match in matches]], numbers)


def has_axis(regex: re.Pattern[str]) -> bool:
    return {"axis", "value"} <= regex.groupindex.keys()
