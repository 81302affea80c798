"""Writing a file so that neither a reader nor a kill ever meets half of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.errors import disk_full, is_disk_full


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A place to write, which is renamed to `path` on success and is removed otherwise."""
    # Random, since processes on different nodes may share both a folder and an id.
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        yield draft
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def write_whole(path: Path, text: str) -> None:
    """Write UTF-8, with errors in words for the user."""
    try:
        with drafted(path) as draft:
            draft.write_text(text, encoding="utf-8")
    except OSError as error:
        if is_disk_full(error):
            raise disk_full(path.parent) from None
        raise InputError(f"cannot be written: {error.strerror}.", file=path) from None
