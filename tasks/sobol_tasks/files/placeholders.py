"""A template's field, whichever syntax it was written in."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sobol_core.errors import InputError

if TYPE_CHECKING:
    from sobol_core.inputs.expression import Expression


@dataclass(frozen=True)
class Placeholder:
    """It stands for the value of `name`; or for that of `formula`, which `name` then spells out.

    `format` is Python's unless it `is_printf`. The value becomes that of `assigns` for the
    fields that follow, and is written unless it `is_silent`.
    """

    name: str
    line: int
    format: str = ""
    width: int | None = None
    formula: "Expression | None" = None
    is_printf: bool = False
    assigns: str = ""
    is_silent: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.formula.names if self.formula else (self.name,)


def parse_formula(text: str, names: Collection[str], line: int, way_out: str) -> "Expression":
    # Imported here so that a host whose templates have no formula starts without NumPy.
    from sobol_core.inputs.expression import Expression

    try:
        return Expression(text, names)
    except InputError as error:
        raise InputError(f"line {line}: {error.problem} {way_out}") from None
