"""The base of every study section: validation that ends in one readable message."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from sobol_core.errors import InputError, suggest

_TOP_LEVEL_KEYS = ("seed", "inputs")


class Settings(BaseModel):
    """A table of a study file. Each field's `description` becomes its line in the reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key, value in values.items():
                if key in _TOP_LEVEL_KEYS and key not in cls.model_fields:
                    raise InputError("move this key above the study's first [section].", key)
                if key not in cls.model_fields:
                    raise InputError(f"unknown key. {suggest(key, cls.model_fields)}", str(key))
                if isinstance(value, bool) and cls.model_fields[key].annotation in (int, float):
                    raise InputError("give a number, not true or false.", key)
        return values

    @classmethod
    def parse(cls, values: Any) -> Self:
        """Validate `values`, raising `InputError` for the first thing wrong with them."""
        with one_problem():
            return cls.model_validate(values)


@contextmanager
def one_problem() -> Iterator[None]:
    """Turn pydantic's list of errors into an `InputError` about the first."""
    try:
        yield
    except ValidationError as failure:
        raise _first_problem(failure) from None


def _first_problem(failure: ValidationError) -> InputError:
    error = failure.errors()[0]
    # Pydantic also lists the member of a union that it tried, which is no key of the user's.
    path = [
        str(part)
        for part in error["loc"]
        if "[" not in str(part) and part not in ("str", "int", "float", "bool", "callable")
    ]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        key = cause.key if cause.file else ".".join(filter(None, [*path, cause.key]))
        return InputError(cause.problem, key, cause.file)
    if cause is not None:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "this key is required; add it."
    else:
        wanted = {
            "tuple_type": "should be a list, in square brackets",
            "model_type": "should be a table of keys",
            "dict_type": "should be a table of keys",
        }.get(error["type"], error["msg"].removeprefix("Input "))
        problem = f"{wanted}, not {error['input']!r:.80}."
        if error["type"] == "tuple_type" and isinstance(error["input"], Mapping):
            problem = f"write [[{path[-1]}]], with double brackets, above each one."
        elif error["type"] == "less_than" and error["ctx"]["lt"] == 1:
            problem += " Write a share, such as 0.05 or 0.95, and not a percentage."
    return InputError(problem, ".".join(path))
