"""The layout of a pick-freeze row, for k factors (Saltelli 2002).

    slot   0   1   2 .. k + 1                        k + 2 .. 2k + 1
    point  A   B   hybrids: A with a factor from B   mirrors: B with a factor from another sample

A group changes as a whole, so mixing physical values keeps its dependence.
"""

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace

# The samples' numbers, which for the first two are also their slots.
A = 0
B = 1
THIRD = 2


def slot_sources(space: InputSpace, mirror: int | None) -> Integers:
    """(slots, d): the sample that gives each coordinate. Mirrors take a factor from `mirror`."""
    own = space.factor_of_column == np.arange(len(space.factors))[:, None]
    mirrors = [] if mirror is None else [np.where(own, mirror, B)]
    bases = np.repeat([[A], [B]], space.dimension, axis=1)
    return np.vstack([bases, np.where(own, B, A), *mirrors])


def mix(samples: Floats, sources: Integers) -> Floats:
    """The points (rows, ..., d) that `sources` (..., d) picks from `samples` (samples, rows, d)."""
    dimension = samples.shape[2]
    return np.hstack(list(samples)).take(sources * dimension + np.arange(dimension), axis=1)


def split_slots(values: Floats, factors: int) -> list[Floats]:
    """Values (rows, slots, ...) as those of A, of B, of the hybrids and of the mirrors."""
    return np.split(values, [1, 2, 2 + factors], axis=1)
