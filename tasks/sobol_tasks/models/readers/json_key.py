"""An output under a key of a JSON file."""

import json
from pathlib import Path

from sobol_core.errors import suggest
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text


def read_key(key: str, path: Path) -> object:
    data = json.loads(read_text(path))
    for part in [key] if isinstance(data, dict) and key in data else key.split("."):
        try:
            data = data[int(part) if isinstance(data, list) else part]
        except (KeyError, IndexError, TypeError, ValueError):
            hint = suggest(part, data) if isinstance(data, dict) else ""
            raise ValueError(f"there is no key {key!r}. {hint}".strip()) from None
    if isinstance(data, list):
        return [parse_number(item) if isinstance(item, str) else item for item in data]
    return parse_number(data) if isinstance(data, str) else data
