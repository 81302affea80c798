"""The surrogate of all the analysed outputs, as plain data and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, plain
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.coordinates import IndependentCoordinates
from sobol_core.surrogates.common.fitted import Surrogate
from sobol_core.surrogates.common.reduced import OutputBasis
from sobol_core.surrogates.expansions.bayesian import load_field
from sobol_core.surrogates.expansions.polynomial_chaos import load_polynomial_chaos
from sobol_core.surrogates.kriging.fitted import load_kernel_sum
from sobol_core.surrogates.selection import load_selected

# How each method's fits are loaded.
_LOADERS: dict[str, Callable[[Any, InputSpace], Surrogate]] = {
    "auto": load_selected,
    "cokriging": load_kernel_sum,
    "gp": load_kernel_sum,
    "kl": load_field,
    "pce": load_polynomial_chaos,
}


@dataclass(frozen=True, eq=False)
class ReducedSurrogate:
    """`constant` (m,) holds the values of the columns that no fit covers."""

    method: str
    coordinates: IndependentCoordinates
    constant: Floats
    fits: Sequence[tuple[OutputBasis, Surrogate]]

    def predict(self, points: Floats) -> Floats:
        """The analysed outputs (n, m) at physical points (n, d)."""
        encoded = self.coordinates.encode(points)
        outputs = np.tile(self.constant, (len(points), 1))
        for basis, fit in self.fits:
            outputs[:, basis.columns] = basis.outputs(fit.predict(encoded))
        return outputs

    def to_data(self) -> dict[str, JsonValue]:
        fits = [{"basis": vars(basis), "fit": fit.to_data()} for basis, fit in self.fits]
        return plain({"type": self.method, "constant": self.constant, "fits": fits})


def load_surrogate(data: Mapping[str, Any], space: InputSpace) -> ReducedSurrogate:
    if data.get("type") not in _LOADERS:
        raise InputError(f"unknown kind of surrogate {data.get('type')!r}; upgrade sobol-flows.")
    coordinates, load_fit, fits = (
        IndependentCoordinates(space.uncoupled),
        _LOADERS[data["type"]],
        [],
    )
    for stored in data["fits"]:
        columns, mean, scale, loadings = (
            np.array(stored["basis"][key]) for key in ("columns", "mean", "scale", "loadings")
        )
        basis = OutputBasis(columns, mean, scale, loadings, stored["basis"]["loss"])
        fits.append((basis, load_fit(stored["fit"], coordinates.independent)))
    return ReducedSurrogate(data["type"], coordinates, np.array(data["constant"], float), fits)
