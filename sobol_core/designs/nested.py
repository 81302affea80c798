"""The nested design that surrogates learn from and are tested on.

In many dimensions, some columns of a short Sobol' sequence nearly copy another column, or the
product of two, whatever the scrambling. A surrogate then credits the wrong input, and held-out
runs of the same sequence agree with it. So one sequence serves only a few inputs, and the others
get copies of it with scramblings and row orders of their own (Latin supercube sampling, with a
shuffle that keeps the design nested).
"""

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.sobol import Streams, sobol_points

# The inputs that one sequence serves; further columns start to copy each other.
_WIDEST_SEQUENCE = 10


def design_points(rng: Streams, dimension: int, start: int, stop: int, sample: int = 0) -> Floats:
    """Rows of the design in the unit cube; with `sample` 1, of a second that pairs with it."""
    # Dealt at random, so that what likeness remains does not always mislead on the same input.
    dealt = rng("columns", 0).permutation(dimension)
    unit = np.empty((stop - start, dimension))
    for number, columns in enumerate(np.array_split(dealt, -(-dimension // _WIDEST_SEQUENCE))):
        rows = np.arange(start, stop)
        rows = _shuffled(rows, rng, f"order {number}") if number else rows
        width = (sample + 1) * len(columns)
        points = sobol_points(rng("design", number), width, rows.min(), rows.max() + 1)
        unit[:, columns] = points[rows - rows.min(), -len(columns) :]
    return unit


def _shuffled(rows: Integers, rng: Streams, purpose: str) -> Integers:
    """Swap at random the halves of each aligned block but the first, so that nets stay whole."""
    shuffled = rows.copy()
    for digit in range(int(rows.max()).bit_length()):
        blocks = rows >> (digit + 1)
        swapped = rng(purpose, digit).random(blocks.max() + 1) < 0.5
        shuffled ^= (swapped[blocks] & (blocks > 0)).astype(np.int64) << digit
    return shuffled
