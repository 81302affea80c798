"""OpenFOAM's tables, whose cells are vectors in brackets, as plain columns."""

import re
from collections.abc import Iterator

from sobol_core.errors import InputError
from sobol_tasks.files.numbers import is_number

_Item = str | list["_Item"]
_ROW_WITH_VECTOR = re.compile(r"[-+.\deE]+\s[^,;\"]*\(\s*[^\s()]+\s+[^\s()]+")
_TOKEN = re.compile(r"[()]|[^\s()]+")
_NAME = re.compile(r"([^\s()]*)(?:\(([^()]*)\))?")
_COMPONENTS = {
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}
# OpenFOAM nests two deep: the parts of a force, and each part's components.
_DEEPEST = 4


def flattened(text: str) -> str:
    """Tab-separated, with names such as `forces_pressure_x`. Any other text comes back as it is."""
    first = re.search(r"^[ \t]*([^#\s].*)", text, re.MULTILINE)
    if not first or not _ROW_WITH_VECTOR.match(first[1]):
        return text
    items = _nested(first[1])
    if items is None or not all(map(is_number, _words(first[1]))):
        return text
    above = text[: first.start()].rstrip().split("\n")
    names = _names(above, items)
    lines = [""] * (text.count("\n", 0, first.start()) - 1) + ["\t".join(names)]
    for number, line in enumerate(text[first.start() :].split("\n"), len(lines) + 1):
        words = [] if line.lstrip().startswith("#") else _words(line)
        if words and (len(words) != len(names) or line.count("(") != line.count(")")):
            raise InputError(
                f"line {number} is cut short, or has other vectors than the first row; was the "
                "solver stopped while it wrote?"
            )
        lines.append("\t".join(words))
    return "\n".join(lines)


def _words(line: str) -> list[str]:
    return line.replace("(", " ").replace(")", " ").split()


def _nested(line: str) -> list[_Item] | None:
    stack: list[list[_Item]] = [[]]
    for token in _TOKEN.findall(line):
        if token == "(":
            stack.append([])
        elif token != ")":
            stack[-1].append(token)
        elif len(stack) > 1:
            closed = stack.pop()
            stack[-1].append(closed)
        if len(stack) > _DEEPEST:
            return None
    return stack[0] if len(stack) == 1 else None


def _names(comments: list[str], items: list[_Item]) -> list[str]:
    """From the last comment. Probes are named on the line before it, or on lines of their own."""
    heads = [(found[1], found[2]) for found in _NAME.finditer(comments[-1].lstrip("# \t"))]
    heads = [head for head in heads if any(head)]
    if len(heads) != len(items):
        stem = "probe" if any("Probe" in line for line in comments) else "column"
        heads = [("Time", None), *((f"{stem}{i}", None) for i in range(len(items) - 1))]
    names: list[str] = []
    for (name, inside), item in zip(heads, items, strict=True):
        parts = (inside or "").replace(",", " ").split()
        if isinstance(item, list) and len(parts) == len(item) > 1:
            for part, member in zip(parts, item, strict=True):
                names += _components(f"{name}_{part}" if name else part, member)
        else:
            names += _components(f"{name}({inside})" if inside else name, item)
    return names


def _components(name: str, item: _Item) -> Iterator[str]:
    if isinstance(item, str):
        yield name
        return
    is_flat = all(isinstance(member, str) for member in item)
    suffixes = (is_flat and _COMPONENTS.get(len(item))) or map(str, range(len(item)))
    for suffix, member in zip(suffixes, item, strict=True):
        yield from _components(f"{name}_{suffix}", member)
