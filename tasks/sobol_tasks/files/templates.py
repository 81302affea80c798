"""A solver's input file with fields for the inputs, in Dakota's manner or in PEST's."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sobol_core.errors import InputError, suggest
from sobol_core.inputs.arithmetic import operands

# What a model gets for one input: a number, a label or a truth value.
InputValue = float | str
_BRACES = ("{", "}")
_PEST_HEADER = re.compile(r"\s*[pj]tf[ \t]+([^\w\s])[ \t]*\r?\n", re.IGNORECASE)
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+]?z?#?0?(?P<width>\d*)(?:\.\d+)?[deEfFgGs]?")
_ARITHMETIC = re.compile(r"[\w .()]*(?:[-+*/^=(][\w .()]*)+")
_IDENTIFIER = re.compile(r"[^\W\d]\w*")
# A value that a field would cut to fewer significant digits is refused.
_FEWEST_DIGITS = 3
_ASSIGNMENT = re.compile(r"(?P<name>[^\W\d]\w*)\s*[-+*/]?=(?!=)\s*(?P<value>[^;=]+)")
_QUOTED = re.compile(r"""(["'])[^"']*\1""")
# The statements of dprepro and pyprepro, and the directives of APREPRO.
_STATEMENT = re.compile(r"%.*%|(?:include|if|ifdef|ifndef|loop|ECHO|NOECHO)\s*\(.*\)")


@dataclass(frozen=True)
class Expression:
    """Text between delimiters that a preprocessor such as dprepro would evaluate."""

    text: str
    line: int


@dataclass(frozen=True)
class _Placeholder:
    name: str
    line: int
    format: str = ""
    width: int | None = None


class Template:
    """Text in which `{P}` or `{P:.6e}` stands for an input, or `~P    ~` after a line `ptf ~`.

    Braces around anything but a name stay as they are, as do a shell's `${NAME}` and, less its
    backslash, `\\{word}`. Nothing in a template is ever evaluated: `expressions` lists what looks
    as if it should be.
    """

    def __init__(
        self, text: str, names: Iterable[str], delimiters: Sequence[str] = _BRACES
    ) -> None:
        if len(delimiters) != 2 or not all(mark.strip() for mark in delimiters):
            raise InputError('give an opening and a closing one, as in ["<<", ">>"].', "delimiters")
        header = _PEST_HEADER.match(text)
        self._is_pest = header is not None
        parts = list(
            _pest_parts(text, header, list(names))
            if header
            else _delimited_parts(text, list(names), *delimiters)
        )
        self.expressions = [part for part in parts if isinstance(part, Expression)]
        self._parts = [part for part in parts if not isinstance(part, Expression)]
        self._fields = [part for part in self._parts if isinstance(part, _Placeholder)]
        self.used = {field.name for field in self._fields}

    def render(self, values: Mapping[str, InputValue]) -> str:
        if not self._is_pest:
            return "".join(
                part if isinstance(part, str) else _formatted(values[part.name], part)
                for part in self._parts
            )
        # As in PEST, an input is written for its narrowest field, so that all its fields agree.
        widest_first = sorted(self._fields, key=lambda field: -(field.width or 0))
        narrowest = {field.name: field for field in widest_first}
        texts = {name: _fitted(values[name], field) for name, field in narrowest.items()}
        return "".join(
            part if isinstance(part, str) else texts[part.name].rjust(part.width or 0)
            for part in self._parts
        )


def _delimited_parts(
    text: str, names: list[str], opening: str, closing: str
) -> Iterator[str | _Placeholder | Expression]:
    """The text and its fields in order. An expression is noted, and is in the text too."""
    left, right = re.escape(opening), re.escape(closing)
    pattern = re.compile(rf"{left}((?:(?!{left}|{right})[^\n]){{1,200}}){right}")
    position, line, counted = 0, 1, 0
    while match := pattern.search(text, position):
        start = match.start()
        line, counted = line + text.count("\n", counted, start), start
        before, content = text[position:start], match[1].strip()
        if before.endswith("\\") and content not in names and _IDENTIFIER.fullmatch(content):
            yield before[:-1] + match[0]
        elif before.endswith("$") and opening == "{":
            yield before + match[0]
        elif field := _field(content, names, line, match[0]):
            yield from (before, field)
        else:
            if not before.endswith("\\") and _is_expression(content, names):
                yield Expression(match[0], line)
            # Where both delimiters are the same mark, this closing one may open the next field.
            yield text[position : match.end(1)]
            position = match.end(1)
            continue
        position = match.end()
    yield text[position:]


def _field(content: str, names: list[str], line: int, written: str) -> _Placeholder | None:
    if content in names:
        return _Placeholder(content, line)
    name, colon, spec = content.rpartition(":")
    parsed = _FORMAT.fullmatch(spec) if colon else None
    way_out = 'If it is plain text, set other delimiters, as in delimiters = ["<<", ">>"].'
    if parsed and name in names:
        return _Placeholder(name, line, spec, int(parsed["width"]) if parsed["width"] else None)
    if name in names and re.fullmatch(r"[\w.%+-]+", spec):
        raise InputError(
            f"line {line}: {written} has no valid format; write one such as .6e, 12.4f or d. "
            + way_out
        )
    word = name if parsed and not spec.isdigit() else content
    if _IDENTIFIER.fullmatch(word):
        raise InputError(f"line {line}: {written} names no input. {suggest(word, names)} {way_out}")
    if _ARITHMETIC.fullmatch(content) and set(_IDENTIFIER.findall(content)) & set(names):
        raise InputError(
            f"line {line}: {written} is an expression, and templates evaluate none; write the "
            f"input's name alone, and do the arithmetic in the solver or a wrapper. {way_out}"
        )
    return None


def _is_expression(content: str, names: list[str]) -> bool:
    if assignment := _ASSIGNMENT.fullmatch(content):
        value = assignment["value"]
        # The sum makes a formula of a lone number or name.
        is_formula = operands(f"0 + {value}") is not None
        return is_formula or bool(_QUOTED.fullmatch(value) or re.fullmatch(r"\[.*\]", value))
    formula = content.partition(":")[0]
    if _STATEMENT.fullmatch(content) or operands(formula, names) is not None:
        return True
    # Such as `x if x > 0 else 0` or `"%.3f" % x`. Statements of C and entries of JSON are not.
    code = _QUOTED.sub("", content)
    uses_input = not set(_IDENTIFIER.findall(code)).isdisjoint(names)
    return uses_input and not re.search("[;:]", code) and bool(re.search(r"[-+*/^%<>(\[]", code))


def _pest_parts(text: str, header: re.Match[str], names: list[str]) -> Iterator[str | _Placeholder]:
    mark = header[1]
    known = {name.casefold(): name for name in names}
    first_line = header[0].count("\n") + 1
    for line, content in enumerate(re.split(r"(?<=\n)", text[header.end() :]), first_line):
        pieces = content.split(mark)
        if len(pieces) % 2 == 0:
            raise InputError(f"line {line}: a field opened by {mark} is not closed on its line.")
        for position, piece in enumerate(pieces):
            word = piece.strip()
            if position % 2 == 0:
                yield piece
            elif name := word if word in names else known.get(word.casefold()):
                yield _Placeholder(name, line, width=len(piece) + 2)
            else:
                raise InputError(f"line {line}: {word!r} names no input. {suggest(word, names)}")


def plain_text(value: InputValue) -> str:
    """A value with all its digits, and a truth value as a study file spells it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _formatted(value: InputValue, field: _Placeholder) -> str:
    if not field.format:
        return plain_text(value)
    if field.format.endswith("d") and isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        text = format(value, field.format)
    except ValueError:
        raise InputError(
            f"line {field.line}: the format {field.format!r} cannot write {field.name} = "
            f"{value!r}; use d for integers, e, f or g for real numbers, and s for text."
        ) from None
    if field.width is not None and len(text) > field.width:
        raise _too_narrow(value, field)
    return text


def _fitted(value: InputValue, field: _Placeholder) -> str:
    """The most precise spelling that fits the field."""
    width = field.width or 0
    if not isinstance(value, float):
        if len(text := plain_text(value)) > width:
            raise _too_narrow(value, field)
        return text
    best = None
    for digits in range(1, 18):
        exact = float(f"{value:.{digits}g}") == value
        fitting = [text for text in _spellings(value, digits) if len(text) <= width]
        if fitting and (exact or digits >= _FEWEST_DIGITS):
            best = fitting[0]
        if exact:
            break
    if best is None:
        raise _too_narrow(value, field)
    return best


def _spellings(value: float, digits: int) -> list[str]:
    """`value` to so many significant digits, the usual spelling first.

    Each has a decimal point: without one, Fortran's F and E formats would put in their own.
    """
    mantissa, power = f"{value:#.{digits - 1}e}".split("e")
    fixed = f"{value:#.{max(digits - 1 - int(power), 0)}f}"
    return [fixed, re.sub(r"^(-?)0(?=\.\d)", r"\1", fixed), f"{mantissa}E{int(power)}"]


def _too_narrow(value: InputValue, field: _Placeholder) -> InputError:
    return InputError(
        f"line {field.line}: {field.name} = {value!r} does not fit its field of {field.width} "
        "characters; widen the field."
    )
