"""The files that `files` and `shared_files` name, and their places in an attempt's folder."""

import glob
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from sobol_core.errors import InputError, suggest

# Each is copied for every attempt, so a pattern that matches more is most likely a mistake.
MAX_FILES = 10_000


class ListedFile(NamedTuple):
    """`link` is the link to a folder, inside a listed folder, through which `source` was found."""

    target: str
    source: Path
    link: Path | None = None


def listed_files(entries: Sequence[str], folder: Path) -> list[ListedFile]:
    found: list[ListedFile] = []
    for entry in (entry.replace("\\", "/") for entry in entries):
        pattern = glob.escape(entry) if (folder / entry).exists() else entry
        matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(missing_file(entry, folder))
        for match in matches:
            source = folder / match
            base = folder if stays_inside(match) else source.parent
            for path, link in _walk(source, None, (folder.resolve(),)):
                target = path.relative_to(base)
                if not any(map(_is_generated, target.parts)):
                    if not stays_inside(str(target)):
                        raise InputError(f"{entry!r} ends in `..`; give that folder's name.")
                    found.append(ListedFile(str(target), path, link))
                    if len(found) > MAX_FILES:
                        raise InputError(f"list at most {MAX_FILES:,} files.")
    return found


def stays_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def missing_file(name: str, folder: Path) -> str:
    hint = suggest(name, (path.name for path in folder.iterdir()))
    hint = hint if hint.endswith("?") else "Paths are relative to the study."
    return f"there is no file {folder / name}. {hint}"


def _walk(
    path: Path, link: Path | None, above: tuple[Path, ...]
) -> Iterator[tuple[Path, Path | None]]:
    """The files at or below `path`. A link back to a folder `above` is not followed."""
    if path.is_file():
        yield path, link
    elif path.is_dir() and not _is_generated(path.name):
        above = (*above, path.resolve())
        for child in sorted(path.glob("*")):
            if not (child.is_symlink() and child.is_dir()):
                yield from _walk(child, link, above)
            elif not any(place.is_relative_to(child.resolve()) for place in above):
                yield from _walk(child, link or child, above)


def _is_generated(name: str) -> bool:
    return name == "__pycache__" or name.endswith(".campaign")
