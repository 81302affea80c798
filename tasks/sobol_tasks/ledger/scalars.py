"""The outputs for which a vectorized model gave one number for all points of a call."""

from typing import NamedTuple

from sobol_tasks.ledger.database import Ledger


class Scalar(NamedTuple):
    """It may differ with the constants, which `input_shape` holds. Kept among the shapes."""

    generation: int
    input_shape: int
    output: str
    value: float


def stored_scalars(ledger: Ledger, generation: int) -> list[Scalar]:
    rows = ledger.rows("SELECT data FROM shapes WHERE data LIKE '{\"scalar\":%' ORDER BY id")
    scalars = (Scalar(*ledger.parse(text)["scalar"]) for (text,) in rows)
    return [scalar for scalar in scalars if scalar.generation == generation]


class ScalarStore:
    """Keeps two values of each: enough to show that it varies."""

    def __init__(self, ledger: Ledger, generation: int) -> None:
        self._ledger, self._generation = ledger, generation
        self._values: dict[tuple[int, str], list[float]] = {}
        for scalar in stored_scalars(ledger, generation):
            self._values.setdefault((scalar.input_shape, scalar.output), []).append(scalar.value)

    def add(self, input_shape: int, output: str, value: float) -> None:
        values = self._values.setdefault((input_shape, output), [])
        if len(values) < 2 and value not in values:
            self._ledger.shape_id({"scalar": Scalar(self._generation, input_shape, output, value)})
            values.append(value)

    def varying(self) -> dict[str, list[float]]:
        return {name: values for (_, name), values in self._values.items() if len(values) > 1}
