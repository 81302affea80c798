"""Quantities that follow from the inputs: a study's `[derived]`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from sobol_core.errors import InputError, located
from sobol_core.inputs.expression import WHY_UNDEFINED, Expression, undefined

# As many as there may be inputs.
MAX_DERIVED = 2000


@dataclass(frozen=True, eq=False)
class Derived:
    """Each formula may use the inputs and the quantities before it."""

    expressions: Mapping[str, Expression] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: object, inputs: Collection[str]) -> Self:
        if not isinstance(given, Mapping):
            raise InputError('give each name with its formula, as in C = "ratio * C0".')
        if len(given) > MAX_DERIVED:
            raise InputError(f"at most {MAX_DERIVED} derived quantities are supported.")
        known = dict.fromkeys([*inputs, *given])
        waiting, expressions = set(given), {}
        for name, text in given.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a quantity's name must be text, not {name!r}.")
            with located(name):
                if name in inputs:
                    raise InputError("an input has this name too; rename or remove one.")
                if not isinstance(text, str):
                    raise InputError(
                        'give a formula in quotes, as in "ratio * C0"; a constant or a '
                        "distribution belongs under [inputs]."
                    )
                expressions[name] = Expression(text, known)
                if later := waiting.intersection(expressions[name].names):
                    raise InputError(
                        f"it uses {min(later)!r}, which is not derived yet; a formula may use "
                        "only the inputs and the lines above it."
                    )
            waiting.remove(name)
        return cls(expressions)

    @property
    def formulas(self) -> dict[str, str]:
        """Plain data that `parse` reads, and that spacing does not change."""
        return {name: expression.canonical for name, expression in self.expressions.items()}

    def columns(self, inputs: Mapping[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
        """A column for each quantity, from one for each input and constant."""
        columns = dict(inputs)
        for name, expression in self.expressions.items():
            with located(f"derived.{name}"):
                columns[name] = expression.evaluate(columns, size)
        return {name: columns[name] for name in self.expressions}

    def faults(self, columns: Mapping[str, np.ndarray]) -> dict[int, str]:
        """Each row at which a quantity has no value, with the error of the run that it fails."""
        faults: dict[int, str] = {}
        for name, expression in self.expressions.items():
            error = f"derived {name} = {expression.canonical:.200} has no value: {WHY_UNDEFINED}"
            for row in np.flatnonzero(undefined(columns[name])).tolist():
                faults.setdefault(row, error)
        return faults

    def sources(self, names: Iterable[str]) -> set[str]:
        """`names`, and all that they are derived from."""
        sources = set(names)
        for name, expression in reversed(list(self.expressions.items())):
            if name in sources:
                sources.update(expression.names)
        return sources
