"""Outputs in plain text: a whole file of numbers, or the matches of a pattern."""

import re
from pathlib import Path

from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text


def read_numbers(path: Path) -> float | list[float]:
    numbers = [parse_number(word) for word in read_text(path).split()]
    if not numbers:
        raise ValueError("it is empty")
    return numbers if len(numbers) > 1 else numbers[0]


def read_matches(pattern: str, which: str, path: Path) -> float | list[float]:
    words = [
        (match[1] if match.re.groups else match[0]) or ""
        for match in re.finditer(pattern, read_text(path), re.MULTILINE)
    ]
    if not words:
        raise ValueError(f"nothing matches the regex '{pattern}'")
    if which == "all":
        return [parse_number(word) for word in words]
    return parse_number(words[0 if which == "first" else -1])
