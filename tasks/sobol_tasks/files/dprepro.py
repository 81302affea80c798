"""Templates of Dakota's dprepro: its defaults, arithmetic and formats, but not its Python."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sobol_core.errors import InputError
from sobol_tasks.files.placeholders import Placeholder, parse_formula

# How dprepro writes a number unless told otherwise.
DEFAULT_FORMAT = "%0.10g"
# Its names for numbers, which an input or an assignment overrides.
CONSTANTS = {
    "e": math.e,
    "E": math.e,
    "PI": math.pi,
    "tau": math.tau,
    "deg": 180 / math.pi,
    "rad": math.pi / 180,
    "phi": (1 + math.sqrt(5)) / 2,
}
_ASSIGNMENT = re.compile(r"(?P<name>[^\W\d]\w*)\s*(?P<sign>\*\*|//|[-+*/%])?=(?!=)(?P<value>.*)")
# `%` binds like `*`, so only a single operand after it is surely what gets formatted.
_PRINTF = re.compile(
    r"""(["'])(?P<format>%[-+ #0]*\d{0,3}(?:\.\d{1,3})?[diseEfFgG])\1\s*%\s*"""
    r"(?P<value>\w+|\w*\(.*\))"
)
_WAY_OUT = (
    "Of dprepro's syntax, only assignments, formulas and formats such as {'%.3e' % x} are read; "
    "put a backslash before a brace or a leading % that is plain text."
)


def dprepro_parts(
    text: str, inputs: Sequence[str], opening: str, closing: str
) -> Iterator[str | Placeholder]:
    """The text and its fields in order."""
    left, right = re.escape(opening), re.escape(closing)
    marks = re.compile(
        rf"\\(?P<escaped>{left}|{right})|{left}(?P<field>(?:(?!{left}).)*?){right}|{left}"
    )
    known = dict.fromkeys([*inputs, *CONSTANTS])
    for number, line in enumerate(re.split(r"(?<=\n)", text), 1):
        if line.lstrip().startswith("%") and opening != "%":
            if not _ASSIGNMENT.fullmatch(code := line.strip()[1:].strip()):
                raise InputError(f"line {number}: {line.strip():.80} is Python. {_WAY_OUT}")
            yield replace(_field(code, number, inputs, known), is_silent=True)
            continue
        line, position = re.sub(r"^(\s*)\\%", r"\1%", line), 0
        for mark in marks.finditer(line):
            yield line[position : mark.start()]
            position = mark.end()
            if mark["escaped"]:
                yield mark["escaped"]
            elif mark["field"] is None:
                raise InputError(f"line {number}: {opening} is not closed on its line. {_WAY_OUT}")
            else:
                yield _field(mark["field"].strip(), number, inputs, known)
        yield line[position:]


def _field(content: str, line: int, inputs: Sequence[str], known: dict[str, None]) -> Placeholder:
    """A name that it assigns to is added to the `known` ones."""
    name, spec = "", DEFAULT_FORMAT
    if assignment := _ASSIGNMENT.fullmatch(content):
        name, sign, content = assignment["name"], assignment["sign"], assignment["value"].strip()
        if name in inputs:  # A parameter of the study is never overwritten: this was its default.
            return Placeholder(name, line, spec, is_printf=True)
        content = f"{name} {sign} ({content})" if sign else content
    elif printed := _PRINTF.fullmatch(content):
        spec, content = printed["format"], printed["value"]
    formula = None if content in known else parse_formula(content, known, line, _WAY_OUT)
    if name:
        known[name] = None
    return Placeholder(content, line, spec, formula=formula, is_printf=True, assigns=name)
