"""A fitted surrogate as plain data, and back."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, Protocol

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace

# Stored data names only its type: a campaign from elsewhere must not choose what is imported.
_LOADERS = {
    "auto": "sobol_core.sensitivity.surrogate.auto:load_surrogate",
    "cokriging": "sobol_core.sensitivity.surrogate.cokriging:load_surrogate",
    "gp": "sobol_core.sensitivity.surrogate.gp:load_surrogate",
    "kl": "sobol_core.sensitivity.surrogate.kl:load_surrogate",
    "pce": "sobol_core.sensitivity.surrogate.pce:load_surrogate",
}


class Surrogate(Protocol):
    def predict(self, points: Floats) -> Floats:
        """The analysed outputs (n, m) at physical points (n, d)."""

    def to_data(self) -> dict[str, Any]:
        """Plain data, whose `type` is the name of the method that can load it."""


def load_surrogate(data: Mapping[str, Any], space: InputSpace) -> Surrogate:
    if data.get("type") not in _LOADERS:
        raise InputError(f"unknown kind of surrogate {data.get('type')!r}; upgrade sobol-flows.")
    return resolve_name(_LOADERS[data["type"]])(data, space)
