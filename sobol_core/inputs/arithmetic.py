"""Recognising arithmetic in text. Nothing is evaluated."""

import ast
import re
from collections.abc import Collection

_CONSTANTS = frozenset({"pi", "e"})
_FUNCTIONS = frozenset(
    {"abs", "ceil", "exp", "float", "floor", "int", "ln", "log", "log2", "log10", "max", "min"}
    | {"pow", "round", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh"}
)
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Call)
_OTHER_NODES = (ast.Name, ast.Constant, ast.operator, ast.unaryop, ast.Load)
_LONGEST = 500  # Characters; longer text could exhaust the parser's stack.
_CHARACTERS = re.compile(r"[\w\s.,+\-*/^%()]+")
_NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?(?![\w.])", re.IGNORECASE)
_MODULE = re.compile(r"\b(?:math|np|numpy)\.")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


def operands(text: str, names: Collection[str] = ()) -> set[str] | None:
    """The variables of `text` if it is a formula with an operation; otherwise None.

    `pi`, `e` and the usual functions are no variables, unless they are among `names`.
    """
    if len(text) > _LONGEST or not _CHARACTERS.fullmatch(text):
        return None
    plain = _NUMBER.sub("1", _MODULE.sub("", text)).strip()
    if re.search(r"(?<!\w)\d+[^\W\d]|\.", plain) or re.fullmatch(r"[-+]?1", plain):
        return None
    try:
        # The prefix keeps an input named `lambda` from being a keyword.
        nodes = list(ast.walk(ast.parse(_WORD.sub(r"_\g<0>", plain), mode="eval").body))
    except (SyntaxError, RecursionError, MemoryError):
        return None
    if not isinstance(nodes[0], _OPERATIONS) or not all(
        isinstance(node, _OPERATIONS + _OTHER_NODES) for node in nodes
    ):
        return None
    words = set(_WORD.findall(plain))
    return {word for word in words if word in names or word not in _CONSTANTS | _FUNCTIONS}
