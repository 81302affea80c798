"""Reading a study's TOML, with hints for the slips that TOML's own messages leave unexplained."""

import re
import tomllib
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.files.text import read_text

MAX_BYTES = 16 * 2**20  # A larger file is surely a table, given by mistake.
# The first pattern that is found in the faulty line gives the hint.
_HINTS = (
    ("^```", "Remove the lines of backticks, which belong to the page that this came from."),
    ("[\u201c\u201d\u2018\u2019]", "Use straight quotes, not a word processor's."),
    (r'"[^"]*\\', "Put a regex or a Windows path in single quotes, where \\ is just a character."),
    (r"= *(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"= *-?\d+,\d", "Write decimals with a point."),
    (r"[=\[,] *-?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of the point, as in 0.5."),
    (r"= *\(", "Lists take square brackets."),
    (r"^[^=]*:|\{[^=]*:", "Write key = value, not key: value."),
    (r"\{[^}]*$", "Keep a { ... } table on one line."),
    (r"^[^\"'=]*[^\x00-\x7f][^=]*=", "Put quotes around a name with accents."),
    (r"= *(?!true|false|inf)[A-Za-z]", "Put text in quotes."),
)


def read_study_file(path: Path) -> dict[str, object]:
    if path.is_dir():
        raise InputError("this is a folder; give the study's .toml file.", file=path)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"a study has at most {MAX_BYTES >> 20} MB; is this one?", file=path)
    # Text copied from a page or a document brings no-break spaces that nobody can see.
    text = read_text(path).replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.split("\n") if place else text.rstrip().split("\n")
        line = lines[int(place[1]) - 1 if place else -1].strip()
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct it.")
        if re.search("overwrite|twice|Duplicate", str(error)):
            hint = "This is given twice; keep one."
        raise InputError(f"not valid TOML: {error}: `{line:.120}`. {hint}", file=path) from None
