"""The keys of a study's table, listed for `help()` and for the reference from the same fields."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple, TypeVar

from pydantic.fields import FieldInfo

from sobol_core.sensitivity.registry import method_class
from sobol_core.sensitivity.settings import SensitivitySettings
from sobol_core.settings import Settings

Function = TypeVar("Function", bound=Callable[..., object])
# `help` indents by four more, and the lines then fit a terminal of 100 columns.
_WIDTH = 96


class Keywords(NamedTuple):
    """The keys of `settings` under a heading, but for `omitted` and those that `base` has alike."""

    heading: str
    settings: type[Settings]
    base: type[Settings] = Settings
    omitted: Collection[str] = ()

    def fields(self) -> dict[str, FieldInfo]:
        inherited = {name: field.description for name, field in self.base.model_fields.items()}
        return {
            name: field
            for name, field in self.settings.model_fields.items()
            if name not in self.omitted and field.description != inherited.get(name, "")
        }


def method_keywords(methods: Iterable[str]) -> list[Keywords]:
    """The keys of `[sensitivity]` that each of these methods adds."""
    return [
        Keywords(
            f'With `method = "{name}"`', method_class(name).settings_class, SensitivitySettings
        )
        for name in methods
    ]


def meaning(field: FieldInfo) -> str:
    """The field's description, with the values that it takes unless it names them all."""
    text = field.description or ""
    literals = "".join(re.findall(r"Literal\[.*?\]", str(field.annotation)))
    choices = [f"`{choice}`" for choice in re.findall(r"'(.+?)'", literals)]
    if all(choice in text for choice in choices):
        return text
    return f"{text} Values: {', '.join(choices)}."


def lists_keywords(*groups: Keywords) -> Callable[[Function], Function]:
    """A decorator that ends a docstring with these keywords, each with default and meaning."""

    def decorate(function: Function) -> Function:
        lists = ["\n".join(_lines(group)) for group in groups if group.fields()]
        function.__doc__ = "\n\n".join([inspect.getdoc(function) or "", *lists])
        return function

    return decorate


def _lines(group: Keywords) -> Iterator[str]:
    yield f"{group.heading}:"
    for name, field in group.fields().items():
        default = field.get_default(call_default_factory=True)
        yield f"  {name} (required)" if field.is_required() else f"  {name} = {default!r}"
        text = textwrap.fill(meaning(field), _WIDTH - 6, break_on_hyphens=False)
        yield textwrap.indent(text, " " * 6)
