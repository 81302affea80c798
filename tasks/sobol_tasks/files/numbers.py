"""Numbers as solvers print them."""

import re

# Fortran drops the exponent's letter to make room for a third digit: 0.577-104.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+\.?\d*|\.\d+))(?:[edq](?P<exponent>[+-]?\d+))?"
    r"|(?P<bare_mantissa>[+-]?(?:\d+\.\d*|\.\d+))(?P<bare_exponent>[+-]\d{3})",
    re.ASCII,
)
_NOT_A_NUMBER = re.compile(r"[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan)\d*)")
_INFINITY = re.compile(r"(?P<sign>[+-]?)(?:inf|infinity|1\.#inf\d*)")


def parse_number(text: str) -> float:
    """Read `1.5`, `1.5D+03`, `0.577-104`, or any C library's NaN or infinity; else `ValueError`."""
    spelling = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    if match := _NUMBER.fullmatch(spelling):
        exponent = match["exponent"] or match["bare_exponent"] or "0"
        return float(f"{match['mantissa'] or match['bare_mantissa']}e{exponent}")
    if _NOT_A_NUMBER.fullmatch(spelling):
        return float("nan")
    if match := _INFINITY.fullmatch(spelling):
        return float(f"{match['sign']}inf")
    if set(spelling) == {"*"}:
        raise ValueError(f"{spelling!r:.40} is a number too wide for its Fortran field")
    if re.fullmatch(r"[+-]?\d+,\d+(?:e[+-]?\d+)?", spelling):
        raise ValueError(f"{spelling!r} has a comma; write numbers with a decimal point")
    raise ValueError(f"{text.strip()!r:.60} is not a number")


def is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True
