"""Which Sobol' columns the second of two replicated sequences takes.

Matching the two sequences on one factor pairs up their values of every other factor too. With
the columns that simply come next, some of those pairs stay in step for thousands of points, and
the other factor's effect then passes for the matched one's.
"""

from functools import cache

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.sobol import sobol_positions

# Columns are compared over their first 2^14 points.
_DIGITS = 14
# The later columns to choose from: three for each factor, at the most factors.
_CANDIDATES = 96
# The search is quadratic, and among many factors it finds little.
_MOST_FACTORS = 32
# The Walsh functions of the first four digits, and their share in a smooth function's variance.
_WAVES = np.arange(1, 16)
_SHARES = 0.25 ** np.floor(np.log2(_WAVES))


@cache
def partner_columns(factors: int) -> tuple[int, ...]:
    """For the first `factors` columns, later ones that soon fall out of step, chosen greedily."""
    if factors > _MOST_FACTORS:
        return tuple(range(factors, 2 * factors))
    positions = sobol_positions(factors + _CANDIDATES, 0, 1 << _DIGITS).T
    indices, basis = np.argsort(positions, axis=1), positions[:, 1 << np.arange(_DIGITS)]

    def cost(matched: int, its_partner: Integers, other: int, other_partner: Integers) -> Floats:
        rows = indices[its_partner[:, None], basis[matched]]
        return _time_in_step(basis[other], positions[other_partner[:, None], rows])

    chosen: list[int] = []
    for factor in range(factors):
        free = np.setdiff1d(np.arange(factors, len(positions)), chosen)
        costs = np.zeros(len(free))
        for earlier, partner in enumerate(np.array(chosen)[:, None]):
            costs += cost(earlier, partner, factor, free) + cost(factor, free, earlier, partner)
        chosen.append(int(free[costs.argmin()]))
    return tuple(chosen)


def _time_in_step(left: Integers, right: Integers) -> Floats:
    """For how many points Walsh functions of two columns agree, summed by their shares.

    A column is linear in the digits of the index, so it is given by its positions at 1, 2, 4, ...
    """

    def signs(column: Integers) -> Integers:
        parities = np.bitwise_count(column[..., None, :] & _WAVES[:, None]) & 1
        return parities @ (1 << np.arange(_DIGITS))

    differences = signs(left)[:, None] ^ signs(right)[:, None, :] | 1 << _DIGITS
    return (differences & -differences) @ _SHARES @ _SHARES
