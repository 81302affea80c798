"""The `[model]` and `[[levels]]` tables."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from sobol_core.errors import InputError
from sobol_core.series.summaries import parse_summaries
from sobol_core.settings import Settings
from sobol_tasks.files.templates import Syntax
from sobol_tasks.models.readers.settings import OutputReader

_COMMAND_KEYS = (
    "templates",
    "outputs",
    "parser",
    "instructions",
    "dakota",
    "delimiters",
    "template_syntax",
    "keep_folders",
    "shared_files",
)
_SHELL_OPERATORS = ("<", ">", ">>", "|", "&&", "2>&1")


class ModelSettings(Settings):
    """The simulator: a Python function, or a command. With neither, runs come by `sobol tell`."""

    python: str | None = Field(
        None, description="`model.py:simulate`, or `package.module:function`."
    )
    vectorized: bool = Field(False, description="The function takes a column for each input.")
    command: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="An argument list, run in the attempt's own folder and never by a shell.",
    )
    templates: dict[str, str] = Field(
        {}, description="Each file to write in that folder, with its template."
    )
    delimiters: tuple[str, str] = Field(("{", "}"), description="What encloses a template's field.")
    template_syntax: Syntax = Field(
        "plain", description="`dprepro` reads Dakota's defaults, such as `{x = 1.5}`, and formats."
    )
    files: tuple[str, ...] = Field(
        (), description="Files, folders or glob patterns that the model needs."
    )
    shared_files: tuple[str, ...] = Field(
        (),
        description="As `files`, for large ones that the command only reads: all attempts link "
        "to one read-only copy.",
    )
    outputs: dict[str, OutputReader] = Field({}, description="Each output, with its reader.")
    parser: str | None = Field(
        None, description="`parse.py:read`: a function that gets the folder and returns outputs."
    )
    instructions: dict[str, str] = Field(
        {}, description="Each PEST instruction file, with the file that it reads."
    )
    observation_groups: str | None = Field(
        None,
        description="A table with columns `name` and `group`. What `instructions` read for one "
        "group becomes one series, in the order of the rows.",
    )
    dakota: tuple[str, ...] | None = Field(
        None, min_length=1, description="The responses of a Dakota-style driver."
    )
    aprepro: bool = Field(False, description="That driver reads parameters in APREPRO's format.")
    summaries: dict[str, str] = Field(
        {},
        description='Further outputs, as in `peak_flow = "peak(flow)"`: the `peak`, '
        "`time_of_peak`, `mean`, `integral` or `last` of a series.",
    )
    timeout: float | None = Field(None, gt=0, description="Seconds that an attempt may take.")
    retries: int = Field(0, ge=0, le=100, description="Further attempts after a failed one.")
    missing: tuple[float, ...] = Field(
        (), description="The solver's failure codes, as in `[-9999, 1e30]`; each fails its output."
    )
    give_up_after: int = Field(
        8,
        ge=1,
        description="Stop if this many first runs all fail, or from then on if most runs do, and "
        "show why. Set it above the budget to go on regardless.",
    )
    keep_folders: Literal["all", "failed", "none"] = Field(
        "all", description="Which attempts' folders stay once their run is stored."
    )
    version: str | int | float | None = Field(
        None, description="Change it when the model changes in a way that no file shows."
    )
    on_change: Literal["refuse", "keep", "restart"] = Field(
        "refuse",
        description="When the model has changed: stop, keep the stored runs, or start beside them.",
    )

    @property
    def names_all_outputs(self) -> bool:
        """Whether `outputs` is the only reader, so that the names are known before any run."""
        return bool(self.outputs) and not (self.parser or self.instructions)

    @field_validator("summaries")
    @classmethod
    def _check_summaries(cls, summaries: dict[str, str]) -> dict[str, str]:
        parse_summaries(summaries)
        return summaries

    @field_validator("command", mode="before")
    @classmethod
    def _check_command(cls, command: object) -> object:
        if isinstance(command, str):
            raise InputError(
                'give a list of arguments, as in ["solver", "deck.inp"]; no shell splits it.'
            )
        if isinstance(command, list):
            for word in command:
                if word in _SHELL_OPERATORS:
                    raise InputError(
                        f"no shell runs the command, so {word} would be a plain argument; call a "
                        'script, or write ["sh", "-c", "solver < deck.inp"].'
                    )
            return [str(word) if type(word) in (int, float) else word for word in command]
        return command

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.python and self.command:
            raise InputError("give python or command, not both.", "command")
        if self.vectorized and not self.python:
            raise InputError("only a python model can be vectorized; remove this.", "vectorized")
        for key in _COMMAND_KEYS:
            if not self.command and getattr(self, key) != type(self).model_fields[key].default:
                raise InputError("this key goes with command; add that, or remove it.", key)
        for key, needed in (("observation_groups", "instructions"), ("aprepro", "dakota")):
            if getattr(self, key) and not getattr(self, needed):
                raise InputError(f"this key goes with {needed}; add that, or remove it.", key)
        has_readers = bool(self.outputs or self.instructions or self.parser)
        if self.command and has_readers == bool(self.dakota):
            raise InputError(
                "say how the command's outputs are read: by a [model.outputs] table, as in "
                "y = { regex = 'y = (\\S+)' }, by parser = \"parse.py:read\", or by dakota alone.",
                "outputs",
            )
        return self


class LevelSettings(ModelSettings):
    """A cheaper stand-in for the model. It takes the keys of `[model]` too."""

    cost: float = Field(gt=0, le=1, description="What a run costs, as a share of a model run.")
    name: str = Field("", description="A label for the reader of the study.")
