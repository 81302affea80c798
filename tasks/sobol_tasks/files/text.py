"""Text as people save it: with a byte-order mark, in UTF-16, or in a legacy code page."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

from sobol_core.errors import InputError, suggest

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "cp1252"
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950")
_CODE_PAGES = (_WESTERN, "cp1250", "cp1254", "cp1257", "mac_roman", "cp850", *_OTHER_SCRIPTS)
# UTF-16 without a mark shows in this many bytes, by a zero in every other one.
_SNIFFED_BYTES = 4096


def read_bytes(path: str | PathLike[str]) -> bytes:
    file = Path(path)
    try:
        return file.read_bytes()
    except FileNotFoundError:
        nearest = suggest(file.name, (other.name for other in file.parent.glob("*")))
        hint = nearest if nearest.endswith("?") else "Check the path."
        raise InputError(f"there is no such file. {hint}", file=file) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.", file=file) from None


def read_text(path: str | PathLike[str]) -> str:
    return decode(read_bytes(path))


def decode(data: bytes, expected: Iterable[str] = ()) -> str:
    """The text with `\\n` line ends and no byte-order mark.

    A file does not say which code page it is in. Names that are `expected` in it settle that.
    """
    encoding = _unicode_encoding(data) or _code_page(data, expected)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def folded(name: str) -> str:
    """`name` without what people do not see or mean: letter case, spaces and invisible marks."""
    return re.sub(r"[\s_\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def abridged(items: Sequence[str], most: int) -> str:
    return ", ".join([*items[:most], "..."] if len(items) > most else items)


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    # A stray byte does not make a code page of a file whose other accents are sound UTF-8.
    text = data.decode("utf-8", errors="replace")
    broken = text.count("\ufffd")
    return "utf-8" if not broken or len(re.findall(r"[^\0-\x7f]", text)) >= 3 * broken else None


def _code_page(data: bytes, expected: Iterable[str]) -> str:
    if names := [folded(name) for name in expected if not name.isascii()]:

        def found(code_page: str) -> int:
            text = folded(data.decode(code_page, errors="replace"))
            return sum(name in text for name in names)

        if found(best := max(_CODE_PAGES, key=found)):
            return best
    # Western text has its accents one or two at a time. Detection errs on so little evidence, and
    # is left for scripts in which whole words lie outside ASCII.
    if re.search(rb"[\x80-\xff]{4}", data):
        from charset_normalizer import from_bytes

        if match := from_bytes(data, cp_isolation=[_WESTERN, *_OTHER_SCRIPTS]).best():
            return match.encoding
    return _WESTERN
