"""Inputs that are valid, but probably not what was meant."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from sobol_core.inputs.arithmetic import operands
from sobol_core.inputs.space import InputSpace

# Dates, ranges and identifiers such as 2024-01-31, 1/31/2024, 10-20 and 2020/21.
_DATE_OR_RANGE = re.compile(r"\d+(?:-\d+)+|\d+/\d+/\d+|(?:19|20)\d\d/\d+")
# Without a space or one of these signs, text such as `mesh/fine` or `k-epsilon` may be a name.
_PLAINLY_ARITHMETIC = re.compile(r"[*^+(]|\s[-/]\s")


def input_warnings(space: InputSpace) -> Iterator[str]:
    names = {*space.names, *space.constants}
    for name, value in space.constants.items():
        if isinstance(value, str) and _is_formula(value, names - {name}):
            yield (
                f'Input {name!r} is the text "{value}", and the model gets just that: arithmetic '
                "is not evaluated. Give a number, or compute it in the model."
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


def _is_formula(text: str, names: Collection[str]) -> bool:
    """Whether this is arithmetic on numbers and `names`, perhaps with a misspelt one."""
    text = re.sub(r"[{}$]", "", text).strip().removeprefix("=")
    used = operands(text, names)
    if used is None or _DATE_OR_RANGE.fullmatch(text):
        return False
    known = {word for word in used if word in names}
    return known == used or bool(known and _PLAINLY_ARITHMETIC.search(text))
