"""An output under a key of a JSON file."""

import json
from pathlib import Path
from typing import Any

from sobol_core.errors import suggest
from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_text
from sobol_tasks.models.readers.axes import AxisSource


def read_key(key: str, axis: AxisSource | None, path: Path) -> object:
    document = json.loads(read_text(path))
    data = _under(key, document)
    if isinstance(data, list):
        data = [parse_number(item) if isinstance(item, str) else item for item in data]
    if not axis:
        return parse_number(data) if isinstance(data, str) else data
    columns = [_under(str(name), document) for name in axis.names]
    for name, found in zip((key, *axis.names), (data, *columns), strict=True):
        if not isinstance(found, list) or any(isinstance(item, list | dict) for item in found):
            raise ValueError(f"key {name!r} holds no plain list, which a series with an axis needs")
    return axis.series(columns, data)


def _under(key: str, data: Any) -> Any:
    for part in [key] if isinstance(data, dict) and key in data else key.split("."):
        try:
            data = data[int(part) if isinstance(data, list) else part]
        except (KeyError, IndexError, TypeError, ValueError):
            hint = suggest(part, data) if isinstance(data, dict) else ""
            raise ValueError(f"there is no key {key!r}. {hint}".strip()) from None
    return data
