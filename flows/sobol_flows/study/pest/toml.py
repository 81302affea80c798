"""Keys and values as a person would write them in a study file."""

import json
import re
import textwrap
from collections.abc import Sequence

_WIDTH = 100


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else string(name)


def string(text: str) -> str:
    """JSON's escapes are TOML's too. Single quotes spare them where they can."""
    is_literal = re.search(r'["\\]', text) and "'" not in text and text.isprintable()
    return f"'{text}'" if is_literal else json.dumps(text, ensure_ascii=False)


def array(name: str, texts: Sequence[str]) -> str:
    line = f"{name} = [{', '.join(map(string, texts))}]"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name} = [", *(f"    {string(text)}," for text in texts), "]"])


def comment(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent="# ",
        subsequent_indent=f"# {indent}",
        break_long_words=False,
        break_on_hyphens=False,
    )
