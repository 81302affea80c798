"""Numbers that stand for a failed run or a missing value, such as -9999 or 1e30."""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers

# A code stored in single precision comes back changed by less than this share.
_SINGLE_PRECISION = 1e-7
# The largest floats and netCDF's fill value are printed with three digits or more.
_THREE_DIGITS = 3e-3
# With fewer levels than this, the rest may be a step function's, and the value one more level.
_MANY_LEVELS = 8
# A row of nines is far from the rest beyond this many of their ranges.
_FAR = 3
# A round number may be a real level, so it must be this many times larger than the rest.
_PENALTY_RATIO = 1e3
# No quantity leaps by this factor from one value to the next.
_ABSURD_RATIO = 1e10
# Below this size a number beside nothing but zeros may be real, as a density of 1e20 is.
_ABSURD_SIZE = 1e25
# A value stands out by occurring at least this many times as often as any other.
_OUTNUMBERS = 3

# 99, 99.9, 99.99 and so on.
_NINES = [10.0**whole - 10.0**-decimals for whole in range(2, 11) for decimals in range(5)]
# Those of surveys, well logs, data loggers and seismograms.
_CUSTOMARY = [777, 888, 998, 999.25, 6999, 7777, 7999, 8888, 9998, 9999.25, 12345, 77777, 88888]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
_FILLS = np.sort(np.array([*_NINES, *_CUSTOMARY, *_INTEGER_LIMITS], dtype=np.float64))
# netCDF's fill value, SCPI's infinity, Surfer's blank, and the largest single and double floats.
_LIMITS = np.array([9.96921e36, 9.9e37, 1.70141e38, 3.40282e38, 1.79769e308])
_POWERS = np.array([10.0**power for power in range(2, 309)])
_SMALL_FLAGS = (-1.0, -9.0, -9.9, -9.99)


def suspected_codes(values: Floats) -> list[float]:
    """The values of one column that look like codes, in rising order.

    A code is a number that people choose, and that has no relation to the column's other values.
    Zero, a saturation that the others reach up to, and the levels of a count or step are none.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 2:
        return []
    sizes = np.abs(levels)
    rounds = _among(sizes, _POWERS, _SINGLE_PRECISION) | _among(sizes, _LIMITS, _THREE_DIGITS)
    fills = _among(sizes, _FILLS, _SINGLE_PRECISION) & ~rounds
    rounds[[0, -1]] |= ((counts > 1) & (sizes >= _POWERS[0]) & (levels % 1 == 0))[[0, -1]]
    # Results that were printed with four digits look typed too, so these must lie absurdly far.
    for end, inner in ((0, slice(1, None)), (-1, slice(-1))):
        is_far = sizes[end] / _ABSURD_RATIO >= sizes[inner][~rounds[inner]].max(initial=0) > 0
        rounds[end] |= is_far and _looks_typed(sizes[end])
    flags = np.isin(levels, _SMALL_FLAGS)
    rest, found = ~(fills | rounds | flags), []
    # The smallest come first: each that is cleared joins the values that the next is held against.
    for place in sorted(np.flatnonzero(~rest), key=lambda place: sizes[place]):
        value, count, others = float(levels[place]), int(counts[place]), levels[rest]
        if not len(others):
            suspect = False
        elif fills[place] or flags[place]:
            suspect = _is_stray(value, count, others, counts[rest])
        else:
            suspect = _is_penalty(value, others)
        if suspect:
            found.append(value)
        else:
            rest[place] = True
    return sorted(found)


def is_code(values: Floats, codes: Sequence[float]) -> Booleans:
    """Where `values` hold one of the declared `codes`, also after a trip through float32."""
    found = np.zeros(np.shape(values), dtype=bool)
    for code in codes:
        found |= values == code
        with np.errstate(over="ignore"):
            single = float(np.float32(code))
            if abs(code) >= _ABSURD_SIZE:
                found |= np.abs(values / code - 1) <= _THREE_DIGITS
        if np.isfinite(single):
            found |= values == single
    return found


def spelt(code: float) -> str:
    """As a user would type it, and exact enough for `is_code` to find it."""
    short = f"{code:.7g}"
    exact = is_code(np.array([code]), [float(short)])[0]
    return (short if exact else repr(code).removesuffix(".0")).replace("e+", "e")


def _looks_typed(size: float) -> bool:
    """As 9.999e20 and -9.99e33 do, with fewer digits than a result would have."""
    return bool(abs(float(f"{size:.4g}") / size - 1) <= _SINGLE_PRECISION)


def _among(sizes: Floats, table: Floats, tolerance: float) -> Booleans:
    above = np.searchsorted(table, sizes).clip(1, len(table) - 1)
    gaps = np.minimum(np.abs(sizes / table[above] - 1), np.abs(sizes / table[above - 1] - 1))
    return np.asarray(gaps <= tolerance)


def _is_stray(value: float, count: int, others: Floats, other_counts: Integers) -> bool:
    """For a row of nines or a small negative flag. `others` are distinct and sorted."""
    low, high = float(others[0]), float(others[-1])
    many, whole = len(others) >= _MANY_LEVELS, not (others % 1).any()
    stands_out = count >= _OUTNUMBERS * other_counts[others != 0].max(initial=1)
    if low < value < high:
        return bool(many and stands_out)
    gap = max(low - value, value - high)
    wrong_sign = value < 0 <= low
    if abs(value) >= _FILLS[0]:
        far = gap > _FAR * (high - low)
        if abs(value) < _POWERS[0] and value > 0:  # 99 and 99.9 are ordinary percentages.
            return far and many and gap > high
        if many and stands_out and gap > high - low:
            return True
        return wrong_sign or (far and (many or gap > _FAR * max(-low, high)))
    if not many:
        return False
    if not wrong_sign:
        return bool(stands_out and gap > high - low)
    # Among whole numbers, -1 may be just the level below 0.
    step = float(np.diff(others[:_MANY_LEVELS]).max())
    return not whole or (count > 1 and bool(gap > step or stands_out))


def _is_penalty(value: float, others: Floats) -> bool:
    """For a power of ten, a format's limit, or a repeated whole number at one end."""
    largest = float(np.abs(others).max())
    if abs(value) >= _ABSURD_SIZE and abs(value) / _ABSURD_RATIO >= largest:
        return True
    if len(others) < _MANY_LEVELS:
        return largest > 0 and abs(value) / _ABSURD_RATIO >= largest
    wrong_sign = value < 0 <= others[0] and -value > _FAR * largest
    return bool(wrong_sign) or abs(value) / _PENALTY_RATIO >= largest
