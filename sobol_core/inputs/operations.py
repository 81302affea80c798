"""What the operators and functions of a formula do to columns.

Numbers are held as doubles, so no operation can take long or much memory. NaN marks a row that has
no value, and spreads to whatever depends on it: a comparison with it is neither true nor false.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Literal, NamedTuple, Self

import numpy as np

from sobol_core.errors import InputError

Kind = Literal["real", "whole", "truth", "text"]
# A double holds every whole number below this one, and only some beyond.
_EXACT = 2.0**53
_KINDS: dict[str, Kind] = {"b": "truth", "i": "whole", "u": "whole", "f": "real"}


@dataclass(frozen=True, eq=False)
class Operand:
    """A column (n,), or a literal (). Text is an array of objects, with None for no value.

    The `kind` follows from the operands' kinds, so it is the same in blocks of any size.
    """

    values: np.ndarray
    kind: Kind

    @classmethod
    def of(cls, given: object) -> Self:
        values = np.asarray(given)
        if values.dtype == object and all(isinstance(v, int | float) for v in values.flat):
            return cls(values.astype(float), "real")
        kind = _KINDS.get(values.dtype.kind, "text")
        return cls(values.astype(object if kind == "text" else float), kind)

    @property
    def undefined(self) -> np.ndarray:
        if self.kind == "text":
            return np.asarray(self.values == np.array(None))
        return ~np.isfinite(self.values)

    @property
    def numbers(self) -> np.ndarray:
        if self.kind == "text":
            raise InputError(
                'it computes with text. Text can only be compared, as in 2 if wood == "oak" else 1.'
            )
        return self.values

    def column(self, size: int) -> np.ndarray:
        """As a model gets it. With a row that has no value, numbers of any kind are floats."""
        values = np.broadcast_to(self.values, size).copy()
        if self.kind == "whole":
            values[np.abs(values) >= _EXACT] = np.nan
        if self.kind == "text":
            return values.astype(str) if all(isinstance(v, str) for v in values) else values
        if self.kind == "real" or np.isnan(values).any():
            return values
        return values.astype(np.int64 if self.kind == "whole" else bool)


Operation = Callable[..., Operand]


class Function(NamedTuple):
    """It takes from `fewest` to `most` arguments."""

    apply: Operation
    fewest: int = 1
    most: float = 1


def _result(values: np.ndarray, kind: Kind, *operands: Operand) -> Operand:
    lost = reduce(np.logical_or, (each.undefined for each in operands), ~np.isfinite(values))
    return Operand(np.where(lost, np.nan, values), kind)


def _common_kind(*operands: Operand) -> Kind:
    return "real" if any(each.kind == "real" for each in operands) else "whole"


def _numeric(function: Callable[..., np.ndarray], kind: Kind | None = None) -> Operation:
    """Without a `kind`, whole numbers give a whole number."""

    def apply(*operands: Operand) -> Operand:
        values = function(*(each.numbers for each in operands))
        return _result(values, kind or _common_kind(*operands), *operands)

    return apply


def _dividing(function: np.ufunc) -> Operation:
    """A remainder depends on the last digits, which too large a whole number has lost."""

    def apply(left: Operand, right: Operand) -> Operand:
        inexact = (left.kind == "whole") & (np.abs(left.numbers) >= _EXACT)
        return _numeric(function)(Operand(np.where(inexact, np.nan, left.values), left.kind), right)

    return apply


def _power(base: Operand, exponent: Operand) -> Operand:
    # `np.power` takes shortcuts for a single row, which may round differently.
    values = np.float_power(base.numbers, exponent.numbers)
    repeats = exponent.values.ndim == 0 and exponent.values >= 0
    is_scale = values.ndim == 0 and not np.abs(values) < _EXACT  # Such as 10**20.
    kind = _common_kind(base, exponent) if repeats and not is_scale else "real"
    return _result(values, kind, base, exponent)


def _round(number: Operand, digits: Operand | None = None) -> Operand:
    if digits is None:
        return _result(np.round(number.numbers), "whole", number)
    # Python's own rounding, since scaling by a power of ten first would move some halves.
    rounded = np.vectorize(lambda x, n: round(x, int(n)) if abs(n) < 300 else math.nan, [float])
    return _result(rounded(number.numbers, digits.numbers), number.kind, number, digits)


def _equality(function: np.ufunc) -> Operation:
    def apply(left: Operand, right: Operand) -> Operand:
        return _result(np.asarray(function(left.values, right.values), float), "truth", left, right)

    return apply


def choose(condition: Operand, then: Operand, otherwise: Operand) -> Operand:
    """A branch that is not taken may have no value, as in `log(x) if x > 0 else 0`."""
    if (then.kind == "text") != (otherwise.kind == "text"):
        raise InputError("one branch is text and the other a number; make them alike.")
    kind = then.kind if then.kind == otherwise.kind else _common_kind(then, otherwise)
    values = np.where(condition.numbers != 0, then.values, otherwise.values)
    nothing = np.array(None if kind == "text" else np.nan)
    return Operand(np.where(condition.undefined, nothing, values), kind)


_truth = _numeric(lambda values: values != 0, "truth")


def both(first: Operand, second: Operand) -> Operand:
    return choose(first, _truth(second), Operand.of(False))


def either(first: Operand, second: Operand) -> Operand:
    return choose(first, Operand.of(True), _truth(second))


OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: _numeric(np.add),
    ast.Sub: _numeric(np.subtract),
    ast.Mult: _numeric(np.multiply),
    ast.Div: _numeric(np.divide, "real"),
    ast.FloorDiv: _dividing(np.floor_divide),
    ast.Mod: _dividing(np.mod),
    ast.Pow: _power,
    ast.USub: _numeric(np.negative),
    ast.UAdd: _numeric(np.positive),
    ast.Not: _numeric(np.logical_not, "truth"),
    ast.Eq: _equality(np.equal),
    ast.NotEq: _equality(np.not_equal),
    ast.Lt: _numeric(np.less, "truth"),
    ast.LtE: _numeric(np.less_equal, "truth"),
    ast.Gt: _numeric(np.greater, "truth"),
    ast.GtE: _numeric(np.greater_equal, "truth"),
}

_AS_IN_NUMPY = (
    *("sqrt", "cbrt", "exp", "expm1", "log", "log2", "log10", "log1p", "degrees", "radians"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh"),
)
FUNCTIONS: dict[str, Function] = {
    "abs": Function(_numeric(np.abs)),
    "sign": Function(_numeric(np.sign, "whole")),
    "min": Function(_numeric(lambda *each: reduce(np.minimum, each)), 2, math.inf),
    "max": Function(_numeric(lambda *each: reduce(np.maximum, each)), 2, math.inf),
    "round": Function(_round, 1, 2),
    "floor": Function(_numeric(np.floor, "whole")),
    "ceil": Function(_numeric(np.ceil, "whole")),
    "int": Function(_numeric(np.trunc, "whole")),
    "float": Function(_numeric(np.positive, "real")),
    "pow": Function(_power, 2, 2),
    "hypot": Function(_numeric(np.hypot, "real"), 2, 2),
    "atan2": Function(_numeric(np.atan2, "real"), 2, 2),
    "ln": Function(_numeric(np.log, "real")),
    **{name: Function(_numeric(getattr(np, name), "real")) for name in _AS_IN_NUMPY},
}
