"""Constants that a user's function updates between rounds of EGO (Gilquin, Algorithm 6.1)."""

import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np

from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.errors import InputError, located, suggest


def updated_constants(
    update: Callable[..., object], runs: KnownRuns, best: int
) -> dict[str, float]:
    """All constants that have been updated so far, after one more call of `update`."""
    inputs = runs.inputs(best)
    outputs = {
        name: np.array(value) if np.ndim(value) else float(value)
        for name, value in runs.outputs(best).items()
    }
    with located("alternation.update"):
        try:
            returned = update(dict(inputs), outputs)
        except Exception as error:
            raise InputError(
                f"the function failed with {error!r}. It is called as f(inputs, outputs), with "
                "the best run's two mappings, and returns a mapping of constant name to number."
            ) from error
        if not isinstance(returned, Mapping) or not returned:
            raise InputError(f"return a mapping of constant name to number, not {returned!r:.60}.")
        space = runs.domain.space
        numeric = [name for name, value in space.constants.items() if _is_number(value)]
        for name, value in returned.items():
            if name not in numeric:
                advice = suggest(name, numeric) if numeric and name not in space.names else ""
                raise InputError(
                    f"it returned {name!r}, which is no numeric constant; give its starting value "
                    f"under [inputs], as in {name} = 1.0. {advice}".strip()
                )
            if not _is_number(value) or not math.isfinite(value):
                raise InputError(f"it returned {value!r:.60} for {name!r}; return a finite number.")
    return {**runs.constants, **{name: float(value) for name, value in returned.items()}}


def have_settled(old: Mapping[str, float], new: Mapping[str, float], tolerance: float) -> bool:
    return all(math.isclose(old[name], value, rel_tol=tolerance) for name, value in new.items())


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
