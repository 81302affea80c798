"""The two errors that users are meant to read."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# What other tools call our keys.
_OTHER_NAMES = {
    "low": ("min", "lower", "lb"),
    "high": ("max", "upper", "ub"),
    "mean": ("mu", "loc"),
    "sd": ("sigma", "scale", "stdev"),
    "max_runs": ("n", "runs", "samples", "budget"),
    "inputs": ("parameters", "variables"),
}


class InputError(ValueError):
    """Something that the user gave is wrong. The message says what, and how to fix it."""

    def __init__(self, problem: str, key: str = "", file: object = "") -> None:
        super().__init__(problem, key, str(file))
        self.problem, self.key, self.file = problem, key, str(file)

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)


class ModelError(RuntimeError):
    """The model's runs fail so widely that the analysis cannot go on."""


@contextmanager
def located(key: str = "", file: object = "") -> Iterator[None]:
    """Prefix the key of an `InputError` raised inside, and name the file.

    An error that already names its file is complete, and passes unchanged.
    """
    try:
        yield
    except InputError as error:
        if error.file:
            raise
        full_key = ".".join(part for part in (key, error.key) if part)
        raise type(error)(error.problem, full_key, file) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, or else listing the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    typed = str(word).casefold()
    nearest = (
        [meant for meant, others in _OTHER_NAMES.items() if typed in others and meant in by_folded]
        or difflib.get_close_matches(typed, by_folded, n=1)
        or [choice for choice in by_folded if len(typed) > 2 and choice.startswith(typed)]
    )
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    listed = list(by_folded.values())
    return f"Choose from: {', '.join(listed[:30])}{', ...' if len(listed) > 30 else ''}."
