"""Stratified points with ascending coordinates (Gilquin 2016, algorithm 3.2)."""

import numpy as np

from sobol_core.arrays import Floats


def subdivided_simplex(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """`count` uniform points with x1 <= x2 <= ..., no two in the same one of equal sub-simplices.

    Cut the cube into side^dimension cells and keep the ascending simplex of each. Sorting the
    coordinates carries these one to one onto the sub-simplices, so no permutations are listed.
    """
    side = int(count ** (1 / dimension))
    while side**dimension < count:
        side += 1
    # Among 2^62 cells, distinct leading digits already tell the chosen ones apart.
    distinct = min(dimension, 62 // side.bit_length())
    cells = rng.integers(side, size=(count, dimension))
    numbers = rng.choice(side**distinct, count, replace=False)
    cells[:, :distinct] = numbers[:, None] // side ** np.arange(distinct) % side
    return np.sort(cells + np.sort(rng.random((count, dimension)), axis=1), axis=1) / side
