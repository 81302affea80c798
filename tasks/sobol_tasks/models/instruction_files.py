"""Checking `instructions` and `observation_groups` against each other, before any run."""

from collections.abc import Mapping
from pathlib import Path

from sobol_core.errors import InputError, located, suggest
from sobol_tasks.files.pest.instructions import InstructionFile
from sobol_tasks.files.text import read_text
from sobol_tasks.models.listed_files import missing_file, stays_inside
from sobol_tasks.models.messages import InstructionRecipe
from sobol_tasks.models.settings import ModelSettings

_COLUMNS = ("name", "group")


def instruction_recipe(settings: ModelSettings, folder: Path) -> InstructionRecipe | None:
    if not settings.instructions:
        return None
    with located("instructions"):
        sources = observation_sources(settings.instructions, folder)
    groups: dict[str, tuple[str, ...]] = {}
    if settings.observation_groups:
        with located(file=folder / settings.observation_groups):
            groups = _groups(folder / settings.observation_groups, sources)
    lone = sources.keys() - {name for members in groups.values() for name in members}
    if shared := lone & groups.keys():
        raise InputError(
            f"{min(shared)!r} names a group and an observation outside any group; rename one.",
            "observation_groups",
        )
    if shared := settings.outputs.keys() & {*lone, *groups}:
        raise InputError(
            "the instruction files give an output of this name too; rename one.",
            f"outputs.{min(shared)}",
        )
    return InstructionRecipe(settings.instructions, groups)


def observation_sources(instructions: Mapping[str, str], folder: Path) -> dict[str, str]:
    """Each observation, with the instruction file that reads it."""
    sources: dict[str, str] = {}
    for source, output in instructions.items():
        if not (folder / source).is_file():
            form = ' The form is { "instruction file" = "file to read" }.'
            raise InputError(missing_file(source, folder) + form, source)
        if not stays_inside(output) or not Path(output).name:
            raise InputError("name a file inside the attempt's folder, without `..`.", source)
        with located(file=folder / source):
            for name in InstructionFile(read_text(folder / source)).names:
                if sources.setdefault(name, source) != source:
                    raise InputError(f"{sources[name]} reads {name!r} too; rename one.")
    return sources


def _groups(path: Path, sources: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    from sobol_tasks.files.tables import read_table  # Most models need no pandas.

    table = read_table(path, _COLUMNS, labels={"name": sources, "group": ()})
    for column in _COLUMNS:
        if column not in table:
            raise InputError(f"it has no column {column!r}; it needs `name` and `group`.")
    groups: dict[str, list[str]] = {}
    listed: set[str] = set()
    for written, group in table[list(_COLUMNS)].fillna("").itertuples(index=False):
        name = str(written).lower()
        if name not in sources:
            raise InputError(f"no instruction file reads {written!r}. {suggest(name, sources)}")
        if name in listed:
            raise InputError(f"{written!r} is listed twice; keep one row.")
        listed.add(name)
        if group:
            groups.setdefault(str(group), []).append(name)
    return {group: tuple(members) for group, members in groups.items()}
