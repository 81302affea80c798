"""A study: the sections of its file, checked and put together."""

import json
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import (
    Field,
    TypeAdapter,
    create_model,
    field_serializer,
    field_validator,
    model_validator,
)

from sobol_core.arrays import plain
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.parsing import parse_input
from sobol_core.inputs.space import InputSpace
from sobol_core.series.summaries import parse_summaries
from sobol_core.settings import Settings, one_problem
from sobol_flows.study.file import read_study_file
from sobol_flows.study.stages import DEFAULT_STAGE, STAGES
from sobol_flows.study.stages.base import Section, Stage, StudyCase
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.files.salib import read_parameters
from sobol_tasks.models.settings import LevelSettings, ModelSettings

_CASE_SECTIONS = ("inputs", *(kind.name for kind in STAGES))


class _BeforeStages(Settings):
    seed: int = Field(0, ge=0, description="Decides every design.")
    model: ModelSettings = Field(ModelSettings(), description="The simulator.")
    levels: tuple[LevelSettings, ...] = Field(
        (), description="Cheaper stand-ins for `cokriging`, the best first."
    )
    inputs: dict[str, Any] | str = Field(
        description="Each input's distribution or constant value; or the name of a SALib "
        "parameter file."
    )
    derived: dict[str, Any] = Field(
        {}, description="Formulas on the inputs, which the model gets like inputs."
    )
    groups: tuple[dict[str, Any], ...] = Field((), description="Inputs that are taken together.")


if TYPE_CHECKING:
    _WithStages = _BeforeStages
else:
    _WithStages = create_model(
        "_WithStages",
        __base__=_BeforeStages,
        **{
            kind.name: (kind.section_type | None, Field(None, description=kind.description))
            for kind in STAGES
        },
    )


class Study(_WithStages):
    """The top level of a study file. `Study.load` reads one; keywords build one in Python."""

    compute: ComputeSettings = Field(ComputeSettings(), description="Where runs are made.")
    cases: dict[str, dict[str, Any]] = Field(
        {}, description="Repeats of the study by name, each changing keys of `inputs` or of stages."
    )
    path: Path = Field(
        default_factory=lambda: Path("study.toml"),
        validate_default=True,
        description="In Python only: the file that other paths are relative to. It need not exist.",
    )

    def __init__(self, **sections: Any) -> None:
        with one_problem():
            super().__init__(**sections)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        sections = read_study_file(Path(path).expanduser())
        with located(file=path):
            if "path" in sections:
                raise InputError("unknown key; remove it.", "path")
            return cls.parse({**sections, "path": Path(path).expanduser()})

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def title(self) -> str:
        """The file's name; or its folder's, for the many that are called `study.toml`."""
        return self.folder.name if self.path.stem == "study" else self.path.stem

    @property
    def campaign_folder(self) -> Path:
        return self.path.with_suffix(".campaign")

    @cached_property
    def space_data(self) -> str:
        """The inputs and groups as JSON, from which a ledger can rebuild the space."""
        inputs, groups = self._inputs_and_groups()
        derived = {"derived": self.derived} if self.derived else {}
        return json.dumps({"inputs": inputs, "groups": groups, **derived}, default=_input_data)

    @cached_property
    def space(self) -> InputSpace:
        return InputSpace.parse(*self._inputs_and_groups(), self.derived)

    @cached_property
    def variants(self) -> dict[str, "Study"]:
        """Each case as a study of its own; without cases, this study under the name ""."""
        variants = {name: self._case(name, changes) for name, changes in self.cases.items()}
        for name, variant in variants.items():
            if odd := set(variant.input_names) ^ set(next(iter(variants.values())).input_names):
                problem = (
                    "the model gets the same inputs in every case; give it under [inputs] too."
                )
                raise InputError(problem, f"cases.{name}.inputs.{min(odd)}")
        return variants or {"": self}

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.space.model_names

    def section(self, kind: type[Stage[Section, Any]]) -> Section | None:
        return getattr(self, kind.name)

    def build_stages(self) -> list[Stage]:
        """The stages of every case, with the files that they name read and checked."""
        stages: list[Stage] = []
        for name, variant in self.variants.items():
            with located(f"cases.{name}" if name else ""):
                stages += variant._own_stages(name)
        return stages

    @field_validator("path")
    @classmethod
    def _anchor(cls, path: Path) -> Path:
        return path.parent.resolve() / path.name

    @field_serializer("inputs", when_used="json")
    def _plain_inputs(self, inputs: Any) -> Any:
        return json.loads(json.dumps(inputs, default=_input_data))

    @model_validator(mode="after")
    def _check(self) -> Self:
        for variant in self.variants.values():
            _ = variant.space
        return self

    def _own_stages(self, name: str) -> list[Stage]:
        costs = [1.0, *(level.cost for level in self.levels)]
        summaries = parse_summaries(self.model.summaries)
        case = StudyCase(
            name, self.seed, self.space, self.space_data, self.folder, costs, summaries
        )
        sections = {kind: section for kind in STAGES if (section := self.section(kind))}
        if not sections:
            sections[DEFAULT_STAGE] = TypeAdapter(DEFAULT_STAGE.section_type).validate_python({})
        stages: dict[str, Stage] = {}
        for kind, section in sections.items():
            stages[kind.name] = stage = kind(section, case)
            stage.follow({need: stages[need] for need in kind.needs if need in stages})
        return list(stages.values())

    def _inputs_and_groups(self) -> tuple[dict[str, object], list[Any]]:
        if not isinstance(self.inputs, str):
            return self.inputs, list(self.groups)
        inputs, groups = read_parameters(self.folder / self.inputs)
        return inputs, [*groups, *self.groups]

    def _case(self, name: str, changes: Mapping[str, object]) -> "Study":
        inputs, groups = self._inputs_and_groups()
        with located(f"cases.{name}"):
            if not name.strip():
                raise InputError("give the case a name.")
            for key, value in changes.items():
                if key not in _CASE_SECTIONS:
                    raise InputError(
                        f"a case cannot change this. {suggest(key, _CASE_SECTIONS)}", key
                    )
                if not isinstance(value, Mapping):
                    raise InputError("should be a table of keys.", key)
            base = self.model_dump(exclude_unset=True, exclude={"cases", "inputs"})
            merged = _merged(base, changes) | {"groups": groups, "path": self.path}
            return Study.parse(
                merged | {"inputs": _merged_inputs(inputs, changes.get("inputs", {}))}
            )


def _merged(base: Any, changes: Any) -> Any:
    if not isinstance(base, Mapping) or not isinstance(changes, Mapping):
        return changes
    return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}


def _merged_inputs(inputs: dict[str, object], changes: Any) -> dict[str, object]:
    """A table with `dist` replaces the study's, whose other keys would not fit it."""

    def merged(name: str, given: object) -> object:
        is_whole = isinstance(given, Mapping) and "dist" in given
        return given if is_whole else _merged(inputs.get(name), given)

    return inputs | {name: merged(name, given) for name, given in changes.items()}


def _input_data(given: Any) -> Any:
    """What JSON cannot write of inputs given in Python: NumPy values and SciPy's distributions."""
    if hasattr(given, "tolist"):
        return plain(given)
    distribution = parse_input(given)
    return dict(distribution.spec) if isinstance(distribution, Distribution) else distribution
