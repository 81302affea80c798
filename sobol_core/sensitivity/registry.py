"""The sensitivity methods by name. Each is imported when it is first asked for."""

from collections.abc import Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

from sobol_core.errors import InputError, suggest
from sobol_core.inputs.space import InputSpace
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sensitivity.settings import SensitivitySettings

DEFAULT_METHOD = "auto"
METHODS = {
    "auto": "sobol_core.sensitivity.surrogate.auto:Auto",
    "replicated": "sobol_core.sensitivity.model_free.replicated:Replicated",
    "saltelli": "sobol_core.sensitivity.model_free.saltelli:Saltelli",
    "morris": "sobol_core.sensitivity.model_free.morris:Morris",
    "gp": "sobol_core.sensitivity.surrogate.gp:GaussianProcess",
    "cokriging": "sobol_core.sensitivity.surrogate.cokriging:Cokriging",
    "pce": "sobol_core.sensitivity.surrogate.pce:Pce",
    "kl": "sobol_core.sensitivity.surrogate.kl:KarhunenLoeve",
}


def method_class(name: object) -> type[SensitivityMethod[Any]]:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}. {suggest(name, METHODS)}", "method")
    return resolve_name(METHODS[name])


def parse_settings(values: Mapping[str, Any]) -> SensitivitySettings:
    """The `[sensitivity]` table, checked against the keys of the method that it names."""
    name = values.get("method", DEFAULT_METHOD)
    return method_class(name).settings_class.parse({**values, "method": name})


def build_method(
    settings: SensitivitySettings, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
) -> SensitivityMethod[Any]:
    return method_class(settings.method)(settings, space, seed, costs)
