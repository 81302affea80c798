"""From a `[model]` table to its files, its fingerprint and the recipe that workers get."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from sobol_core.errors import InputError, located
from sobol_core.inputs.derived import Derived
from sobol_tasks.files.templates import Template
from sobol_tasks.files.text import read_text
from sobol_tasks.models.command import BUILT_IN_FIELDS
from sobol_tasks.models.instruction_files import instruction_recipe
from sobol_tasks.models.listed_files import ListedFile, listed_files, missing_file, stays_inside
from sobol_tasks.models.loading import file_digest, imported_files, source_files
from sobol_tasks.models.messages import CommandRecipe, FunctionRecipe, Recipe
from sobol_tasks.models.readers.folder import DAKOTA_FILES
from sobol_tasks.models.settings import ModelSettings

# A bundle is held in memory, and travels with every task.
MAX_BUNDLE_BYTES = 256 * 2**20
# The keys of `[model]` that decide how a run is made, and how it is read.
_RUNNING = (
    "python",
    "command",
    "templates",
    "delimiters",
    "template_syntax",
    "dakota",
    "aprepro",
    "version",
)
_READING = ("outputs", "parser", "instructions")
# An argument that names a file with such a suffix is part of the model, and not its data.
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
class PreparedModel:
    """`unwatched_links` lead to folders whose files are copied, but are not in the fingerprint."""

    settings: ModelSettings
    recipe: Recipe
    fingerprint: Fingerprint
    unused_inputs: tuple[str, ...] = ()
    unwatched_links: tuple[Path, ...] = ()
    derived: Derived = field(default_factory=Derived)

    @property
    def can_run(self) -> bool:
        return bool(self.settings.python or self.settings.command)


def prepare_model(
    settings: ModelSettings,
    names: Sequence[str],
    folder: Path,
    key: str = "model",
    derived: Derived | None = None,
) -> PreparedModel:
    """Check and digest the model's files. None of the user's code runs here.

    `names` include those of the `derived` quantities, whose formulas count as part of the model.
    """
    derived = derived or Derived()
    function = command = None
    templates: list[Template] = []
    with located(key):
        with located("files"):
            private = listed_files(settings.files, folder)
        with located("shared_files"):
            shared = listed_files(settings.shared_files, folder)
        listed = [*private, *shared]
        files = {file.target: file.source for file in listed}
        # Format 1's fingerprints stop at a link to a folder inside a listed one.
        watched = {file.target: file.source for file in listed if not file.link}
        running = list(watched.values())
        if settings.python:
            function = FunctionRecipe(settings.python, settings.vectorized)
            with located("python"):
                running += source_files(settings.python, folder)
        if settings.command:
            command, files, scripts = _command(settings, files, shared, folder)
            running += [*scripts, *_templates(settings, folder)]
            templates = _parsed_templates(settings, names, folder)
        with located("parser"):
            reading = source_files(settings.parser, folder) if settings.parser else []
        reading += [folder / source for source in settings.instructions]
    copied = files.values() if command else ()
    sources = {
        str(path): file_digest(path) for path in dict.fromkeys([*running, *reading, *copied])
    }
    given = settings.model_dump(mode="json", exclude_defaults=True)

    def parts(paths: list[Path], keys: Sequence[str]) -> dict[str, str]:
        digests = {key: _digest(given[key]) for key in keys if key in given}
        return digests | {_label(path, folder): sources[str(path)] for path in paths}

    # Levels that are run by hand have nothing else to tell them apart.
    by_hand = {} if function or command else {"runs made by hand": key}
    # Only the grouping: the same table may hold values and weights, which are no part of a run.
    groups = command.instructions.groups if command and command.instructions else None
    grouping = {"observation_groups": _digest(groups)} if groups else {}
    formulas = {f"derived.{name}": _digest(text) for name, text in derived.formulas.items()}
    # Earlier releases passed these on as text, so their runs must not stand for today's.
    if any(field.format and not field.is_printf for each in templates for field in each.formulas):
        formulas["fields with arithmetic and a format"] = "evaluated"
    made_by = parts(running, _RUNNING) | by_hand | formulas
    fingerprint = Fingerprint(made_by, parts(reading, _READING) | grouping)
    recipe = Recipe(
        key,
        function,
        command,
        settings.timeout,
        settings.retries,
        tuple(names),
        str(folder),
        sources,
        {target: str(source) for target, source in files.items()},
        search_path=tuple(os.path.abspath(entry) for entry in sys.path),  # noqa: PTH100
    )
    links = {file.link for file in listed if file.link and file.target not in watched}
    unused = _unused_inputs(names, templates, derived) if command and not settings.dakota else ()
    return PreparedModel(settings, recipe, fingerprint, unused, tuple(sorted(links)), derived)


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


def _command(
    settings: ModelSettings, listed: dict[str, Path], shared: list[ListedFile], folder: Path
) -> tuple[CommandRecipe, dict[str, Path], list[Path]]:
    """The recipe, all the files that an attempt gets by target, and the study's own programs."""
    with located("command"):
        arguments, beside, elsewhere = _scripts(settings, folder)
    files, scripts = beside | listed, [*beside.values(), *elsewhere]
    places = _dakota_places(settings, files, scripts)
    targets = frozenset(file.target for file in shared)
    recipe = CommandRecipe(
        arguments,
        settings.templates,
        settings.delimiters,
        settings.template_syntax,
        targets | {place for place, target in places.items() if target in targets},
        {name: reader.source() for name, reader in settings.outputs.items()},
        settings.parser,
        settings.dakota,
        settings.aprepro,
        instruction_recipe(settings, folder),
    )
    return recipe, files | {place: files[target] for place, target in places.items()}, scripts


def _dakota_places(
    settings: ModelSettings, files: Mapping[str, Path], scripts: Iterable[Path]
) -> dict[str, str]:
    """A second place for each file of `folder/*`: at the top, where Dakota's `copy_files` puts it.

    A driver that names the folder fetches them itself, and might trip over these.
    """
    if not settings.dakota:
        return {}
    driver = b" ".join([*map(os.fsencode, settings.command or ()), *map(Path.read_bytes, scripts)])
    taken = {Path(name).parts[0] for name in (*files, *settings.templates, *DAKOTA_FILES)}
    places = {}
    for entry in (Path(e.replace("\\", "/")) for e in (*settings.files, *settings.shared_files)):
        if entry.name == "*" and os.fsencode(entry.parent.name) not in driver:
            for target in (name for name in files if Path(name).is_relative_to(entry.parent)):
                place = Path(target).relative_to(entry.parent)
                if place.parts and place.parts[0] not in taken:
                    places[str(place)] = target
    return places


def _scripts(
    settings: ModelSettings, folder: Path
) -> tuple[tuple[str, ...], dict[str, Path], list[Path]]:
    """The command with the study's own programs found: those to copy, and those to leave.

    Other files that it names are not taken along unasked, as one may be a stale output.
    """
    arguments, elsewhere = list(settings.command or ()), []
    beside: dict[str, Path] = {}
    for position, argument in enumerate(settings.command or ()):
        name = argument.replace("{study}/", "", 1)
        path = folder / name
        is_script = path.suffix.lower() in _SCRIPTS
        is_own_program = position == 0 and not Path(name).is_absolute()
        if name in settings.templates or not os.path.isfile(path):  # noqa: PTH113  Never raises.
            continue
        is_on_path = position == 0 and "/" not in name and shutil.which(name)
        if is_on_path or not (is_script or is_own_program):
            continue
        needed = [path]
        if path.suffix == ".py":
            needed = imported_files(needed, [path.parent])
        if stays_inside(name) and name == argument:
            beside |= {str(file.relative_to(folder)): file for file in needed}
            arguments[position] = f"./{Path(name)}" if position == 0 else name
        else:
            elsewhere += needed
            arguments[position] = str(path)
    return tuple(arguments), beside, elsewhere


def _templates(settings: ModelSettings, folder: Path) -> list[Path]:
    for target, source in settings.templates.items():
        key = f"templates.{target}"
        if not stays_inside(target) or not Path(target).name:
            raise InputError("name a file inside the attempt's folder, without `..`.", key)
        if not (folder / source).is_file():
            swapped = ' The form is { "file to write" = "template" }.'
            raise InputError(missing_file(source, folder) + swapped, key)
    return [folder / source for source in settings.templates.values()]


def _parsed_templates(
    settings: ModelSettings, names: Sequence[str], folder: Path
) -> list[Template]:
    """Those of the files, and the command's arguments."""
    templates = []
    for source in settings.templates.values():
        with located(file=folder / source):
            text = read_text(folder / source)
            templates.append(Template(text, names, settings.delimiters, settings.template_syntax))
    with located("command"):
        return templates + [
            Template(argument, [*names, *BUILT_IN_FIELDS]) for argument in settings.command or ()
        ]


def _unused_inputs(
    names: Sequence[str], templates: Sequence[Template], derived: Derived
) -> tuple[str, ...]:
    used = derived.sources(name for template in templates for name in template.used)
    # A quantity may be derived only to be seen in the results.
    return tuple(name for name in names if name not in used and name not in derived.expressions)
