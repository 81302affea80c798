"""What identifies a run: its model's generation and the exact value of every input."""

from hashlib import blake2b
from typing import NotRequired, TypedDict

import numpy as np

from sobol_core.arrays import Floats
from sobol_tasks.files.templates import InputValue

DOUBLE = np.dtype("<f8")
_BITS = np.dtype("<u8")


class InputShape(TypedDict):
    """What gives meaning to stored points: their columns, and the inputs that do not vary.

    A column in `labels` holds places among those, and one in `integers` whole numbers. `derived`
    has the formulas that the runs were made with. They belong to the generation, not to the key.
    """

    names: list[str]
    labels: dict[str, list[InputValue]]
    integers: list[str]
    constants: dict[str, InputValue]
    derived: NotRequired[dict[str, str]]


def run_keys(salt: str, shape: InputShape, points: Floats) -> list[bytes]:
    """Equal for equal values, in any order of the inputs, whether each varies or is a constant."""
    columns = {
        name: np.full(len(points), _bits(value)) for name, value in shape["constants"].items()
    }
    for name, values in zip(shape["names"], points.T, strict=True):
        if labels := shape["labels"].get(name):
            columns[name] = np.array([_bits(label) for label in labels])[values.astype(int)]
        else:
            columns[name] = (values + 0.0).astype(DOUBLE).view(_BITS)  # -0.0 + 0.0 is 0.0.
    names = sorted(columns)
    table = np.column_stack([columns[name] for name in names]).astype(_BITS)
    secret = blake2b("\0".join([salt, *names]).encode(), digest_size=16).digest()
    return [blake2b(secret + row, digest_size=16).digest() for row in row_bytes(table)]


def run_name(key: bytes) -> str:
    """The letter keeps a spreadsheet from reading the name as a number."""
    return "r" + key[:8].hex()


def row_bytes(table: np.ndarray) -> list[bytes]:
    data, width = table.tobytes(), table.shape[1] * table.itemsize
    return [data[start : start + width] for start in range(0, len(data), width)]


def _bits(value: InputValue) -> np.uint64:
    if isinstance(value, bool | str) or float(value) != value:
        return np.frombuffer(blake2b(repr(value).encode(), digest_size=8).digest(), _BITS)[0]
    return np.array([value + 0.0], DOUBLE).view(_BITS)[0]
