"""Choosing among too many runs: a fit's cost grows with the cube of their number."""

import numpy as np

from sobol_core.arrays import Integers


def thinned(rows: Integers, wanted: Integers, most: int) -> Integers:
    """At most `most` of the `rows`, in order: those `wanted`, and an even pick of the rest."""
    if len(rows) <= most:
        return rows
    is_kept = np.isin(rows, wanted)
    others = np.flatnonzero(~is_kept)
    is_kept[others[np.linspace(0, len(others) - 1, most - is_kept.sum()).astype(int)]] = True
    return rows[is_kept]
