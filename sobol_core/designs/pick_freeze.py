"""Points that take some inputs from one sample and the rest from another."""

from collections.abc import Sequence

from sobol_core.arrays import Floats


def hybrid(base: Floats, other: Floats, columns: Sequence[int]) -> Floats:
    """`base` (n, d) with the given columns of `other`."""
    mixed = base.copy()
    mixed[:, columns] = other[:, columns]
    return mixed
