"""The error bound of a digital net from its Walsh coefficients.

After Hickernell and Jimenez Rugama (2016), with the constants of Gilquin (2016), section 5.9.
"""

import numpy as np

from sobol_core.arrays import Floats

# The smallest net: 2^(l + r) rows, with the thesis's l = 5.
FIRST_ROWS = 512
# r: how many halvings below the net's size the coefficients are read.
_LAG = 4
# The bound's factor (5.19) is this over the rows.
_INFLATION = 10.0


def walsh_transform(values: Floats) -> Floats:
    """Of the columns of 2^m rows in natural order, scaled so that the first row is the mean."""
    coefficients, half = values / len(values), 1
    while half < len(values):
        pairs = coefficients.reshape(-1, 2, half * values[0].size)
        pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
        coefficients, half = pairs.reshape(values.shape), 2 * half
    return coefficients


def walsh_bound(values: Floats) -> Floats:
    """How far the means of `values` (2^m, ...) may lie from their integrals, given steady decay:
    10 / 2^m times the summed sizes of the ordered coefficients 2^(m - r - 1) to 2^(m - r)."""
    count = len(values)
    sizes = np.abs(walsh_transform(values)).reshape(count, -1)
    half = count // 2
    while half > 1:
        # Of two wavenumbers that a smaller net confuses, the larger coefficient is the coarser.
        pairs = sizes.reshape(-1, 2, half, sizes.shape[1])
        swap = pairs[0, 1] > pairs[0, 0]
        swap[0] = False
        sizes, half = np.where(swap, pairs[:, ::-1], pairs).reshape(sizes.shape), half // 2
    band = sizes[count >> _LAG + 1 : count >> _LAG]
    return _INFLATION / count * band.sum(axis=0).reshape(values.shape[1:])


def ratio_bounds(numerators: Floats, squares: Floats, mean_error: Floats) -> Floats:
    """Estimate, low and high of mean(numerators) / variance, stacked: (5.20) and (5.21).

    `numerators` is (n, terms, columns). The variance is the mean of `squares`, (n, columns), less
    the error of the mean that they were centred on, whose square is at most `mean_error`.
    """
    top, top_error = numerators.mean(axis=0), walsh_bound(numerators)
    bottom, bottom_error = squares.mean(axis=0), walsh_bound(squares)
    least = bottom - bottom_error - mean_error
    high = np.where(least > 0, (top + top_error) / least, 1.0)
    low = (top - top_error) / (bottom + bottom_error)
    # An estimate outside [0, 1] shows an error that clipping must not hide.
    estimate = top / bottom
    inside = np.clip(estimate, 0, 1)
    return np.clip(np.stack([estimate, low, high]) + inside - estimate, 0, 1)
