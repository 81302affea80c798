"""A PEST control file, of version 1 or 2, as checked records. Names are put in lower case."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sobol_core.errors import InputError, suggest
from sobol_tasks.files.pest.sections import Record, Sections, existing_name
from sobol_tasks.files.text import abridged, read_text

_PARAMETER_COLUMNS = (
    "parnme",
    "partrans",
    "parchglim",
    "parval1",
    "parlbnd",
    "parubnd",
    "pargp",
    "scale",
    "offset",
    "dercom",
)
_OBSERVATION_COLUMNS = ("obsnme", "obsval", "weight", "obgnme")
_FILE_COLUMNS = ("pest_file", "model_file")
# Other names that an external table may give its columns.
_PARAMETER_ALIASES = {
    "name": "parnme",
    "transform": "partrans",
    "value": "parval1",
    "lower_bound": "parlbnd",
    "upper_bound": "parubnd",
    "group": "pargp",
    "partied": "partied",
}
_OBSERVATION_ALIASES = {"name": "obsnme", "value": "obsval", "group": "obgnme"}
_TRANSFORMS = ("none", "log", "fixed", "tied")
_INEQUALITY_GROUPS = ("l_", "g_", "less_", "greater_", "<@", ">@")
_INEQUALITY_COLUMNS = ("less_than", "greater_than")
# Columns of external tables that mean something to PEST++, and nothing to a study.
_UNUSED_COLUMNS = ("standard_deviation", "cycle", "link_to", "drop_violations", "state_par_link")
_READ_SECTIONS = (
    "control data",
    "parameter groups",
    "parameter data",
    "observation groups",
    "observation data",
    "model command line",
    "model input/output",
    "model input",
    "model output",
    "prior information",
)
# A case may have thousands of equations or observations of one kind.
_MOST_LISTED = 8


class Parameter(NamedTuple):
    """The model gets `value * scale + offset`. A tied one keeps its initial ratio to `parent`."""

    name: str
    transform: str
    initial: float
    low: float
    high: float
    group: str
    scale: float
    offset: float
    parent: str | None = None


class Observation(NamedTuple):
    """It adds (weight * residual)^2 to the objective. One that is left out has a weight of 0."""

    name: str
    value: float
    weight: float
    group: str


@dataclass(frozen=True)
class ControlFile:
    """`templates` are by the file to write, and `instructions` give the file to read.

    `commands` are run in turn. `left_out` says, a phrase each, what the other fields do not hold.
    """

    path: Path
    parameters: dict[str, Parameter]
    observations: dict[str, Observation]
    commands: list[str]
    templates: dict[str, str]
    instructions: dict[str, str]
    tables: list[Path]
    left_out: list[str]


def read_control_file(path: Path) -> ControlFile:
    sections = Sections(path)
    parameter_rows = list(
        sections.records("parameter data", _PARAMETER_COLUMNS, _PARAMETER_ALIASES)
    )
    observation_rows = _by_name(
        sections.records("observation data", _OBSERVATION_COLUMNS, _OBSERVATION_ALIASES), "obsnme"
    )
    parameters = _parameters(parameter_rows)
    observations, left_out = _observations(observation_rows, _is_regularised(sections))
    commands = [line.text for line in sections.lines.get("model command line", ())]
    if len(commands) > 1 and any(row.number("dercom", "1") > 1 for row in parameter_rows):
        # PEST has the others only for derivatives. Without DERCOM, PEST++ runs all in turn.
        left_out.append(f"the commands for derivatives (DERCOM): {'; '.join(commands[1:])}")
        commands = commands[:1]
    templates, instructions = _model_files(sections)
    for found, what in (
        (parameters, "`* parameter data`"),
        (observations, "`* observation data`"),
        (commands, "`* model command line`"),
        (templates, "template under `* model input/output`"),
        (instructions, "instruction file under `* model input/output`"),
    ):
        if not found:
            raise InputError(f"it has no {what}; add that.", file=path)
    left_out += _left_out(sections, [*parameter_rows, *observation_rows.values()])
    return ControlFile(
        path, parameters, observations, commands, templates, instructions, sections.tables, left_out
    )


def _by_name(rows: Iterable[Record], column: str) -> dict[str, Record]:
    named: dict[str, Record] = {}
    for row in rows:
        if (first := named.setdefault(name := row.text(column).lower(), row)) is not row:
            raise row.refusal(f"{name!r} is on {first.place} too, as names ignore case; keep one.")
    return named


def _parameters(rows: list[Record]) -> dict[str, Parameter]:
    # Below the parameters, a row of two words ties the first to the second.
    ties = {row.text("parnme").lower(): row for row in rows if len(row.cells) == 2}
    named = _by_name((row for row in rows if len(row.cells) != 2), "parnme")
    parameters = {name: _parameter(name, row) for name, row in named.items()}
    tied = {name for name, parameter in parameters.items() if parameter.transform == "tied"}
    for name in ties.keys() - tied:
        raise ties[name].refusal(f"{name!r} is no tied parameter; complete or remove this row.")
    for name in sorted(tied):
        row = ties.get(name, named[name])
        parent = row.text("partrans" if name in ties else "partied").lower()
        if parent not in parameters or parent in tied:
            hint = suggest(parent, (other for other in parameters if other not in tied))
            raise row.refusal(f"{name!r} needs a parent that is not tied, not {parent!r}. {hint}")
        if not parameters[parent].initial:
            raise row.refusal(f"{name!r} has no ratio to {parent!r}; start that one away from 0.")
        parameters[name] = parameters[name]._replace(parent=parent)
    return parameters


def _parameter(name: str, row: Record) -> Parameter:
    transform = row.text("partrans").lower()
    if transform not in _TRANSFORMS:
        raise row.refusal(f"{transform!r} is no transform. {suggest(transform, _TRANSFORMS)}")
    low = initial = high = row.number("parval1")
    if transform in ("none", "log"):
        low, high = row.number("parlbnd"), row.number("parubnd")
    if not low <= initial <= high:
        raise row.refusal(f"{name!r} starts at {initial:g}; put that within {low:g} to {high:g}.")
    if transform == "log" and low <= 0:
        raise row.refusal(f"{name!r} is log-transformed; give it a lower bound above 0.")
    group, scale = row.text("pargp", "").lower(), row.number("scale", "1")
    return Parameter(name, transform, initial, low, high, group, scale, row.number("offset", "0"))


def _is_regularised(sections: Sections) -> bool:
    """Whether PESTMODE says so, on the first line of the control data or as a keyword."""
    lines = sections.lines.get("control data", [])[:1]
    lines += sections.lines.get("control data keyword", [])
    mode = re.compile(r"(?:restart|pestmode)[\s=]+regul", re.IGNORECASE)
    return any(mode.search(line.text) for line in lines)


def _observations(
    rows: dict[str, Record], is_regularised: bool
) -> tuple[dict[str, Observation], list[str]]:
    observations: dict[str, Observation] = {}
    unfitted: dict[str, list[str]] = {}
    for name, row in rows.items():
        weight, group = row.number("weight"), row.text("obgnme", "observed").lower()
        if weight < 0:
            raise row.refusal(f"the weight of {name!r} is negative; give 0 or more.")
        kind = None
        if group.startswith(_INEQUALITY_GROUPS) or row.cells.keys() & _INEQUALITY_COLUMNS:
            kind = "inequalities"
        elif is_regularised and group.startswith("regul"):
            kind = "regularisation observations"
        if kind and weight:
            unfitted.setdefault(kind, []).append(name)
        observations[name] = Observation(name, row.number("obsval"), 0.0 if kind else weight, group)
    left_out = [
        f"the {kind}, which are read but not fitted: {_listed(names)}"
        for kind, names in unfitted.items()
    ]
    return observations, left_out


def _model_files(sections: Sections) -> tuple[dict[str, str], dict[str, str]]:
    """One section may hold both kinds, so each file's first word tells which it is."""
    folder = sections.path.parent
    templates: dict[str, str] = {}
    instructions: dict[str, str] = {}
    for heading in ("model input/output", "model input", "model output"):
        for row in sections.records(heading, _FILE_COLUMNS):
            source, target = (existing_name(row.text(column), folder) for column in _FILE_COLUMNS)
            if Path(target).is_absolute() or ".." in Path(target).parts or ":" in target:
                raise row.refusal(
                    f"{target} is outside the control file's folder, of which each run gets a "
                    "copy; move the control file to a folder that holds the whole model, and "
                    "give its paths from there."
                )
            kind = read_text(folder / source).lstrip()[:3].lower()
            if kind not in ("ptf", "jtf", "pif", "jif"):
                raise row.refusal(f"{source} should start with `ptf` or `pif`; name it first.")
            pairs, key, value = (
                (templates, target, source) if kind[1] == "t" else (instructions, source, target)
            )
            if pairs.setdefault(key, value) != value:
                raise row.refusal(f"{key} is already paired with {pairs[key]}; keep one.")
    return templates, instructions


def _left_out(sections: Sections, rows: list[Record]) -> Iterator[str]:
    equations = (row.text("pilbl", "?") for row in sections.records("prior information", ["pilbl"]))
    if labels := [label.lower() for label in equations if label != "&"]:
        yield f"the prior information, which is no part of the objective here: {_listed(labels)}"
    groups = [line.words for line in sections.lines.get("observation groups", ())]
    # A number after a group's name is its target for regularisation, and a word is a matrix.
    if matrices := [words[0] for words in groups if re.search(r"[^\d.eEdD+-]", "".join(words[1:]))]:
        yield f"the covariance matrices of groups, whose weights count instead: {_listed(matrices)}"
    filled = {column for row in rows for column in row.cells}
    if columns := [column for column in _UNUSED_COLUMNS if column in filled]:
        yield f"the columns {', '.join(columns)}"
    if sections.options:
        yield f"the ++ options: {', '.join(dict.fromkeys(sections.options))}"
    if keywords := [line.words[0] for line in sections.lines.get("control data keyword", ())]:
        yield f"the keywords: {', '.join(keywords)}"
    for heading in sections.lines:
        if heading.removesuffix(" external").removesuffix(" keyword") not in _READ_SECTIONS:
            yield f"the section `* {heading}`"
    yield "the settings of PEST's own search: control data, derivatives and limits on changes"


def _listed(names: list[str]) -> str:
    count = f" ({len(names):,} in all)" if len(names) > _MOST_LISTED else ""
    return abridged(names, _MOST_LISTED) + count
