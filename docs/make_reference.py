"""Rewrites the generated parts of reference.md from the code. A test fails if they differ."""

import inspect
import json
import re
from pathlib import Path

from typer.main import get_command

import sobol_core
import sobol_flows
from sobol_core.calibration.problem.settings import (
    AlternationSettings,
    CalibrationSettings,
    ObservationSettings,
)
from sobol_core.inputs.families import FAMILIES
from sobol_core.inputs.groups import Group
from sobol_core.sensitivity.base import SensitivitySettings
from sobol_core.sensitivity.registry import METHODS, method_class
from sobol_core.settings import Settings
from sobol_core.sweep.method import SweepSettings
from sobol_flows.commands.app import app
from sobol_tasks.compute.settings import ComputeSettings, TlsSettings
from sobol_tasks.models.settings import LevelSettings, ModelSettings, OutputReader

PAGE = Path(__file__).with_name("reference.md")
# Each heading, its class, and the class whose keys are listed elsewhere.
SECTIONS = [
    ("### Top level", sobol_flows.Study, Settings),
    ("### `[model]`", ModelSettings, Settings),
    ("#### `[model.outputs]`, for each output", OutputReader, Settings),
    ("### `[[levels]]`, beside the keys of `[model]`", LevelSettings, ModelSettings),
    ("### `[[groups]]`", Group, Settings),
    ("### `[sweep]`", SweepSettings, Settings),
    ("### `[sensitivity]`", SensitivitySettings, Settings),
    *(
        (f'#### With `method = "{name}"`', method_class(name).settings_class, SensitivitySettings)
        for name in METHODS
    ),
    ("### `[calibration]`", CalibrationSettings, Settings),
    ("#### `[calibration.observations]`", ObservationSettings, Settings),
    ("#### `[calibration.alternation]`", AlternationSettings, Settings),
    ("### `[compute]`", ComputeSettings, Settings),
    ("#### `[compute.tls]`", TlsSettings, Settings),
]


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    escaped = [[cell.replace("|", "\\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def key_row(name, field):
    default = field.default
    if field.is_required():
        shown = "required"
    elif isinstance(default, bool | int | float | str | tuple) and default not in ("", ()):
        shown = f"`{json.dumps(default)}`"
    else:
        shown = ""
    choices = re.findall(r"'(.+?)'", "".join(re.findall(r"Literal\[.*?\]", str(field.annotation))))
    unsaid = any(f"`{choice}`" not in field.description for choice in choices)
    listed = f" Values: {', '.join(f'`{choice}`' for choice in choices)}." if unsaid else ""
    return [f"`{name}`", shown, field.description + listed]


def keys():
    parts = []
    for heading, settings, base in SECTIONS:
        rows = [
            key_row(name, field)
            for name, field in settings.model_fields.items()
            if name not in base.model_fields
            or field.description != base.model_fields[name].description
        ]
        parts += [heading, table(["Key", "Default", "Meaning"], rows)] if rows else []
    return "\n\n".join(parts)


def parameters(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def distributions():
    rows = [
        [f"`{name}`", "; or ".join(f"`{parameters(form)[1:-1]}`" for form in forms)]
        for name, forms in FAMILIES.items()
    ]
    return table(["`dist`", "Parameters"], rows)


def commands():
    def usage(parameter):
        flag = parameter.opts[0] if parameter.param_type_name == "option" else None
        words = " ".join(filter(None, [flag, parameter.metavar]))
        return words if parameter.required else f"[{words}]"

    rows = [
        [f"`sobol {name} {' '.join(map(usage, command.params))}`", command.help.rstrip(".")]
        for name, command in get_command(app).commands.items()
    ]
    return table(["Command", "Purpose"], rows)


def python():
    rows = []
    for package in (sobol_core, sobol_flows):
        for name in package.__all__:
            exported = getattr(getattr(package, name), "fn", getattr(package, name))
            call = "" if inspect.isclass(exported) else parameters(exported)
            purpose = " ".join(inspect.getdoc(exported).split("\n\n")[0].split())
            rows.append([f"`{package.__name__}.{name}{call}`", purpose])
    return table(["Name", "Purpose"], rows)


def regenerated(text):
    for part in (keys, distributions, commands, python):
        start, end = f"<!-- generated: {part.__name__} -->\n", "\n<!-- end -->"
        before, rest = text.split(start)
        text = before + start + part() + rest[rest.index(end) :]
    return text


if __name__ == "__main__":
    PAGE.write_text(regenerated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
