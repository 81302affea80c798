"""From a `[model]` table to its files, its fingerprint and the recipe that workers get."""

import glob
import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from sobol_core.errors import InputError, located, suggest
from sobol_tasks.files.templates import Template
from sobol_tasks.files.text import read_text
from sobol_tasks.models.command import BUILT_IN_FIELDS
from sobol_tasks.models.loading import file_digest, imported_files, source_files
from sobol_tasks.models.messages import Recipe
from sobol_tasks.models.settings import ModelSettings

MAX_FILES = 10_000
MAX_BUNDLE_BYTES = 256 * 2**20
_SCRIPTS = {".awk", ".bash", ".jar", ".jl", ".js", ".m", ".pl", ".py", ".r", ".rb", ".sh", ".tcl"}


@dataclass(frozen=True)
class Fingerprint:
    """A digest for each named part of a model: those that make a run, and those that read it."""

    running: Mapping[str, str]
    reading: Mapping[str, str]

    @cached_property
    def digest(self) -> str:
        return _digest([self.running, self.reading])[:16]

    def changes_from(self, earlier: "Fingerprint") -> list[str]:
        now, then = {**self.reading, **self.running}, {**earlier.reading, **earlier.running}
        return [part for part in {**now, **then} if now.get(part) != then.get(part)]


@dataclass(frozen=True)
class Model:
    settings: ModelSettings
    recipe: Recipe
    fingerprint: Fingerprint
    unused_inputs: tuple[str, ...] = ()

    @property
    def can_run(self) -> bool:
        return bool(self.settings.python or self.settings.command)


def prepare_model(
    settings: ModelSettings, names: Sequence[str], folder: Path, key: str = "model"
) -> Model:
    """Check and digest the model's files. None of the user's code runs here."""
    with located(key):
        files = dict(_provided_files(settings, folder))
        command = settings.command
        running = list(files.values())
        if settings.python:
            with located("python"):
                running += source_files(settings.python, folder)
        if command:
            with located("command"):
                command, scripts, elsewhere = _scripts(command, settings, folder)
            files = scripts | files
            running += [*scripts.values(), *elsewhere, *_templates(settings, folder)]
        unused = _unused_inputs(settings, names, folder) if command else ()
        with located("parser"):
            reading = source_files(settings.parser, folder) if settings.parser else []
    sources = {str(path): file_digest(path) for path in [*running, *reading]}

    def parts(paths: list[Path], *keys: str) -> dict[str, str]:
        given = settings.model_dump(mode="json", exclude_defaults=True)
        return {key: _digest(given[key]) for key in keys if key in given} | {
            _label(path, folder): sources[str(path)] for path in paths
        }

    # Levels that are run by hand have nothing else to tell them apart.
    by_hand = {} if settings.python or command else {"runs made by hand": key}
    keys = ("python", "command", "templates", "delimiters", "dakota", "version")
    fingerprint = Fingerprint(
        parts(running, *keys) | by_hand,
        parts(reading, "outputs", "parser"),
    )
    recipe = Recipe(
        key,
        settings.model_dump(mode="json") | {"command": command},
        tuple(names),
        str(folder),
        sources,
        {target: str(source) for target, source in files.items()},
        search_path=tuple(os.path.abspath(entry) for entry in sys.path),  # noqa: PTH100
    )
    return Model(settings, recipe, fingerprint, unused)


def bundled(recipe: Recipe) -> Recipe:
    """The recipe with the bytes of its files, for workers on another file system."""
    if sum(Path(path).stat().st_size for path in recipe.sources) > MAX_BUNDLE_BYTES:
        raise InputError(
            f"the workers do not see these files, and over {MAX_BUNDLE_BYTES >> 20} MB cannot be "
            "sent to them; put the study on a file system that they share.",
            f"{recipe.key}.files",
        )
    return replace(recipe, bundle={path: Path(path).read_bytes() for path in recipe.sources})


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _label(path: Path, folder: Path) -> str:
    """A file's name in the fingerprint, which moving the study or reinstalling must not change."""
    return f"file {path.relative_to(folder) if path.is_relative_to(folder) else path.name}"


def _stays_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _provided_files(settings: ModelSettings, folder: Path) -> Iterator[tuple[str, Path]]:
    count = 0
    for entry in (entry.replace("\\", "/") for entry in settings.files):
        pattern = glob.escape(entry) if (folder / entry).exists() else entry
        matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(_missing(entry, folder), "files")
        for match in matches:
            source = folder / match
            base = folder if _stays_inside(match) else source.parent
            for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
                target = path.relative_to(base)
                generated = any(p == "__pycache__" or p.endswith(".campaign") for p in target.parts)
                if path.is_file() and not generated:
                    if (count := count + 1) > MAX_FILES:
                        raise InputError(f"list at most {MAX_FILES:,} files.", "files")
                    yield str(target), path


def _missing(name: str, folder: Path) -> str:
    hint = suggest(name, (path.name for path in folder.iterdir()))
    hint = hint if hint.endswith("?") else "Paths are relative to the study."
    return f"there is no file {folder / name}. {hint}"


def _scripts(
    command: tuple[str, ...], settings: ModelSettings, folder: Path
) -> tuple[tuple[str, ...], dict[str, Path], list[Path]]:
    """The command with the study's own programs found: those to copy, and those to leave.

    Other files that it names are not taken along unasked, as one may be a stale output.
    """
    arguments, elsewhere = list(command), []
    beside: dict[str, Path] = {}
    for position, argument in enumerate(command):
        name = argument.replace("{study}/", "", 1)
        path = folder / name
        is_script = path.suffix.lower() in _SCRIPTS
        is_own_program = position == 0 and not Path(name).is_absolute()
        if name in settings.templates or not os.path.isfile(path):  # noqa: PTH113  Never raises.
            continue
        if not (is_script or is_own_program) or ("/" not in name and _on_path(position, name)):
            continue
        needed = [path]
        if path.suffix == ".py":
            needed = imported_files(needed, [path.parent])
        if _stays_inside(name) and name == argument:
            beside |= {str(file.relative_to(folder)): file for file in needed}
            arguments[position] = f"./{Path(name)}" if position == 0 else name
        else:
            elsewhere += needed
            arguments[position] = str(path)
    return tuple(arguments), beside, elsewhere


def _on_path(position: int, name: str) -> bool:
    return position == 0 and shutil.which(name) is not None


def _templates(settings: ModelSettings, folder: Path) -> list[Path]:
    for target, source in settings.templates.items():
        key = f"templates.{target}"
        if not _stays_inside(target) or not Path(target).name:
            raise InputError("name a file inside the attempt's folder, without `..`.", key)
        if not (folder / source).is_file():
            swapped = ' The form is { "file to write" = "template" }.'
            raise InputError(_missing(source, folder) + swapped, key)
    return [folder / source for source in settings.templates.values()]


def _unused_inputs(settings: ModelSettings, names: Sequence[str], folder: Path) -> tuple[str, ...]:
    used: set[str] = set()
    for source in settings.templates.values():
        with located(file=folder / source):
            used |= Template(read_text(folder / source), names, settings.delimiters).used
    with located("command"):
        for argument in settings.command or ():
            used |= Template(argument, [*names, *BUILT_IN_FIELDS]).used
    return () if settings.dakota else tuple(name for name in names if name not in used)
