"""Two rules of the command line that Typer lacks: short forms of options, and forgotten values."""

from collections.abc import Sequence

from typer import TyperException
from typer.core import TyperGroup, TyperOption

_END_OF_OPTIONS = "--"


def spelt_out(words: Sequence[str], group: TyperGroup) -> list[str]:
    """The words with each option in full: `--output` is `--outputs`, since no other begins so.

    An option is never another's value. `--dir $UNSET --json` would otherwise begin a new campaign
    in a folder called `--json`, and pay for every run again.
    """
    command = group.commands.get(words[0], group) if words else group
    options = [each for each in command.params if isinstance(each, TyperOption)]
    takes_value = {name: not option.is_flag for option in options for name in option.opts}
    takes_value["--help"] = False
    spelt = list(words)
    for place, word in enumerate(words):
        if place and takes_value.get(spelt[place - 1]) and (word.startswith("--") or word == "-h"):
            raise TyperException(f"Option {spelt[place - 1]!r} requires an argument.")
        if word == _END_OF_OPTIONS:
            break
        start, equals, value = word.partition("=")
        names = [name for name in takes_value if name.startswith(start)]
        if start.startswith("--") and len(names) == 1:
            spelt[place] = f"{names[0]}{equals}{value}"
    return spelt
