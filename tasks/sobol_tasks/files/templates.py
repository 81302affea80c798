"""A solver's input file with fields for the inputs, in Dakota's manner or in PEST's."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from sobol_core.errors import InputError, suggest
from sobol_core.inputs.arithmetic import operands
from sobol_tasks.files import dprepro
from sobol_tasks.files.placeholders import Placeholder, parse_formula

# What a model gets for one input: a number, a label or a truth value.
InputValue = float | str
Syntax = Literal["plain", "dprepro"]
_BRACES = ("{", "}")
_PEST_HEADER = re.compile(r"\s*[pj]tf[ \t]+([^\w\s])[ \t]*\r?\n", re.IGNORECASE)
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+]?z?#?0?(?P<width>\d*)(?:\.\d+)?[deEfFgGs]?")
# No commas and no `<` or `>`: braces around those are lists or code in the solver's own language.
_ARITHMETIC = re.compile(r"[\w .)]*[-+*/^=(][-+*/^=\w .()]*")
# In a template of a Python script, `{2 * x:.3f}` may be the script's own.
_F_STRING = re.compile(r"""(?<![\w"'%.])(?:fr?|rf)(?:("{3}|'{3})(?s:.*?)\1|".*?"|'.*?')""", re.I)
_OTHER_DELIMITERS = 'If it is plain text, set other delimiters, as in delimiters = ["<<", ">>"].'
_IDENTIFIER = re.compile(r"[^\W\d]\w*")
# A value that a field would cut to fewer significant digits is refused.
_FEWEST_DIGITS = 3
_ASSIGNMENT = re.compile(r"(?P<name>[^\W\d]\w*)\s*[-+*/]?=(?!=)\s*(?P<value>[^;=]+)")
_QUOTED = re.compile(r"""(["'])[^"']*\1""")
# The statements of dprepro and pyprepro, and the directives of APREPRO.
_STATEMENT = re.compile(r"%.*%|(?:include|if|ifdef|ifndef|loop|ECHO|NOECHO)\s*\(.*\)")


@dataclass(frozen=True)
class Unevaluated:
    """Text between delimiters that a preprocessor such as dprepro would evaluate."""

    text: str
    line: int


class UndefinedField(ValueError):
    """A field's formula has no value at this point, which fails the one run."""


class Template:
    """Text in which `{P}` or `{P:.6e}` stands for an input, or `~P    ~` after a line `ptf ~`.

    A field may hold arithmetic on inputs, as in `{500 * P:.1f}`. Braces around anything else stay
    as they are, as do a shell's `${NAME}` and, less its backslash, `\\{word}`; `expressions` lists
    those that look as if they should be evaluated. In dprepro's `syntax`, all braces are fields.
    """

    def __init__(
        self,
        text: str,
        names: Iterable[str],
        delimiters: Sequence[str] = _BRACES,
        syntax: Syntax = "plain",
    ) -> None:
        if len(delimiters) != 2 or not all(mark.strip() for mark in delimiters):
            raise InputError('give an opening and a closing one, as in ["<<", ">>"].', "delimiters")
        header = _PEST_HEADER.match(text)
        self._is_pest = header is not None
        names, parts = list(names), list[str | Placeholder | Unevaluated]()
        if header:
            parts += _pest_parts(text, header, names)
        elif syntax == "dprepro":
            parts += dprepro.dprepro_parts(text, names, *delimiters)
        else:
            parts += _delimited_parts(text, names, *delimiters)
        self._constants = dprepro.CONSTANTS if syntax == "dprepro" else {}
        self.expressions = [part for part in parts if isinstance(part, Unevaluated)]
        self._parts = [part for part in parts if not isinstance(part, Unevaluated)]
        self._fields = [part for part in self._parts if isinstance(part, Placeholder)]
        self.used = {name for field in self._fields for name in field.names}.intersection(names)
        self.formulas = [field for field in self._fields if field.formula]

    def render(self, values: Mapping[str, InputValue]) -> str:
        if not self._is_pest:
            return "".join(self._pieces({**self._constants, **values}))
        # As in PEST, an input is written for its narrowest field, so that all its fields agree.
        widest_first = sorted(self._fields, key=lambda field: -(field.width or 0))
        narrowest = {field.name: field for field in widest_first}
        texts = {name: _fitted(values[name], field) for name, field in narrowest.items()}
        return "".join(
            part if isinstance(part, str) else texts[part.name].rjust(part.width or 0)
            for part in self._parts
        )

    def _pieces(self, values: dict[str, InputValue]) -> Iterator[str]:
        for part in self._parts:
            if isinstance(part, str):
                yield part
                continue
            value = _value(part, values)
            if part.assigns:
                values[part.assigns] = value
            if not part.is_silent:
                yield _formatted(value, part)


def _value(field: Placeholder, values: Mapping[str, InputValue]) -> InputValue:
    if field.formula is None:
        return values[field.name]
    from sobol_core.inputs.expression import WHY_UNDEFINED  # Loaded with the formula.

    try:
        value = field.formula.value(values)
    except InputError as error:
        raise InputError(f"line {field.line}: {field.name}: {error.problem}") from None
    if value is None:
        raise UndefinedField(f"line {field.line}: {field.name} has no value: {WHY_UNDEFINED}")
    return value


def _delimited_parts(
    text: str, names: list[str], opening: str, closing: str
) -> Iterator[str | Placeholder | Unevaluated]:
    """The text and its fields in order. An expression is noted, and is in the text too."""
    left, right = re.escape(opening), re.escape(closing)
    pattern = re.compile(rf"{left}((?:(?!{left}|{right})[^\n]){{1,200}}){right}")
    position, line, counted = 0, 1, 0
    scripted = {place for found in _F_STRING.finditer(text) for place in range(*found.span())}
    while match := pattern.search(text, position):
        start = match.start()
        line, counted = line + text.count("\n", counted, start), start
        before, content = text[position:start], match[1].strip()
        if before.endswith("\\") and content not in names and _IDENTIFIER.fullmatch(content):
            yield before[:-1] + match[0]
        elif before.endswith("$") and opening == "{":
            yield before + match[0]
        elif field := _field(content, names, line, match[0]) or (
            None if start in scripted else _formatted_formula(content, names, line)
        ):
            yield from (before, field)
        else:
            if not before.endswith("\\") and _is_expression(content, names):
                yield Unevaluated(match[0], line)
            # Where both delimiters are the same mark, this closing one may open the next field.
            yield text[position : match.end(1)]
            position = match.end(1)
            continue
        position = match.end()
    yield text[position:]


def _field(content: str, names: list[str], line: int, written: str) -> Placeholder | None:
    if content in names:
        return Placeholder(content, line)
    name, colon, spec = content.rpartition(":")
    parsed = _FORMAT.fullmatch(spec) if colon else None
    if parsed and name in names:
        return Placeholder(name, line, spec, _width(parsed))
    if name in names and re.fullmatch(r"[\w.%+-]+", spec):
        raise InputError(
            f"line {line}: {written} has no valid format; write one such as .6e, 12.4f or d. "
            + _OTHER_DELIMITERS
        )
    word = name if parsed and not spec.isdigit() else content
    if _IDENTIFIER.fullmatch(word):
        advice = f"{suggest(word, names)} {_OTHER_DELIMITERS}"
        raise InputError(f"line {line}: {written} names no input. {advice}")
    if not _is_arithmetic(content, names):
        return None
    if _ASSIGNMENT.fullmatch(content):
        raise InputError(
            f"line {line}: {written} is an assignment. For dprepro's defaults, set template_syntax "
            f'= "dprepro". {_OTHER_DELIMITERS}'
        )
    return Placeholder(
        content, line, formula=parse_formula(content, names, line, _OTHER_DELIMITERS)
    )


def _formatted_formula(content: str, names: list[str], line: int) -> Placeholder | None:
    """None for what may be the solver's own, such as the slice or the mapping `{n-1:2}`."""
    text, _, spec = content.rpartition(":")
    parsed = _FORMAT.fullmatch(spec)
    if not (parsed and re.search(r"\.\d|[deEfFgG]$", spec) and _is_arithmetic(text, names)):
        return None
    try:
        formula = parse_formula(text, names, line, "")
    except InputError:
        return None
    return Placeholder(formula.text, line, spec, _width(parsed), formula) if formula.names else None


def _is_arithmetic(text: str, names: list[str]) -> bool:
    return bool(_ARITHMETIC.fullmatch(text) and set(_IDENTIFIER.findall(text)) & set(names))


def _width(parsed_format: re.Match[str]) -> int | None:
    return int(parsed_format["width"]) if parsed_format["width"] else None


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


def _pest_parts(text: str, header: re.Match[str], names: list[str]) -> Iterator[str | Placeholder]:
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
                yield Placeholder(name, line, width=len(piece) + 2)
            else:
                raise InputError(f"line {line}: {word!r} names no input. {suggest(word, names)}")


def plain_text(value: InputValue) -> str:
    """A value with all its digits, and a truth value as a study file spells it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _formatted(value: InputValue, field: Placeholder) -> str:
    if not field.format:
        return plain_text(value)
    if field.format == dprepro.DEFAULT_FORMAT and isinstance(value, str | bool):
        return str(value)
    if field.format.endswith("d") and isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        text = field.format % value if field.is_printf else format(value, field.format)
    except (ValueError, TypeError):
        raise InputError(
            f"line {field.line}: the format {field.format!r} cannot write {field.name} = "
            f"{value!r}; use d for integers, e, f or g for real numbers, and s for text."
        ) from None
    if field.width is not None and len(text) > field.width:
        raise _too_narrow(value, field)
    return text


def _fitted(value: InputValue, field: Placeholder) -> str:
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


def _too_narrow(value: InputValue, field: Placeholder) -> InputError:
    return InputError(
        f"line {field.line}: {field.name} = {value!r} does not fit its field of {field.width} "
        "characters; widen the field."
    )
