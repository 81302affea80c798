"""Inputs that are valid, but probably not what was meant."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from sobol_core.errors import suggest
from sobol_core.inputs.arithmetic import operands
from sobol_core.inputs.space import InputSpace

# Dates, ranges and identifiers such as 2024-01-31, 1/31/2024, 10-20 and 2020/21.
_DATE_OR_RANGE = re.compile(r"\d+(?:-\d+)+|\d+/\d+/\d+|(?:19|20)\d\d/\d+")
# Without a space or one of these signs, text such as `mesh/fine` or `k-epsilon` may be a name.
_PLAINLY_ARITHMETIC = re.compile(r"[*^+(]|\s[-/]\s")
# Formulas are tried at so many random points, which finds a gap of 1% nine times in ten.
_TRIAL_POINTS = 256


def input_warnings(space: InputSpace) -> Iterator[str]:
    yield from _about_formulas(space)
    names = set(space.model_names)
    for name, value in space.constants.items():
        if isinstance(value, str) and _is_formula(value, names - {name}):
            yield (
                f'Input {name!r} is the text "{value}", and the model gets just that: arithmetic '
                "is not evaluated here. Give a number, or move the line to [derived]."
            )
    for name, distribution in space.by_name.items():
        alike = defaultdict(list)
        for label in distribution.labels or ():
            if isinstance(label, str):
                alike[label.strip().casefold()].append(repr(label))
        for labels in alike.values():
            if len(labels) > 1:
                yield (
                    f"The values {' and '.join(labels)} of input {name!r} differ only in case or "
                    "spaces, and count as different ones. If they mean the same, keep one."
                )


def _about_formulas(space: InputSpace) -> Iterator[str]:
    if not space.derived.expressions:
        return
    unit = np.random.default_rng(0).random((_TRIAL_POINTS, space.dimension))
    for fault, count in Counter(space.faults(space.from_unit(unit)).values()).items():
        yield (
            f"At {count} of {_TRIAL_POINTS} random points, {fault}. Such runs fail without being "
            "made; narrow the inputs, or guard the formula with `if`."
        )
    for quantity, expression in space.derived.expressions.items():
        for name, label in expression.labels:
            labels = space.by_name[name].labels if name in space.by_name else None
            if labels and label not in labels:
                yield (
                    f"The formula of {quantity!r} compares {name!r} with {label!r}, which is none "
                    f"of its values. {suggest(label, map(str, labels))}"
                )


def _is_formula(text: str, names: Collection[str]) -> bool:
    """Whether this is arithmetic on numbers and `names`, perhaps with a misspelt one."""
    text = re.sub(r"[{}$]", "", text).strip().removeprefix("=")
    used = operands(text, names)
    if used is None or _DATE_OR_RANGE.fullmatch(text):
        return False
    known = {word for word in used if word in names}
    return known == used or bool(known and _PLAINLY_ARITHMETIC.search(text))
