"""Sobol' points under Owen's (1995) nested uniform scrambling, by seed and index range.

SciPy supplies the direction numbers. Its own scrambled points come in Gray-code order and cannot
share a scrambling between columns, which the Walsh bound and replicated designs need.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from sobol_core.arrays import Floats, Integers

Words = NDArray[np.uint64]
Seed = int | np.random.Generator
# The random stream of a purpose and a number: a fresh generator at every call.
Streams = Callable[[str, int], np.random.Generator]
# The binary digits of a coordinate: with the half that centres it, all that a double holds.
_DIGITS = 52


def sobol_points(seed: Seed, dimension: int, start: int, stop: int) -> Floats:
    """Points `start` to `stop` of one scrambled sequence, strictly inside the unit cube.

    A point's coordinate depends only on the seed, its index and its column: asking for more
    points or more columns extends the same design. A generator is drawn from, so give a fresh one.
    """
    values = nested_strata(seed, dimension, stop)
    return np.take_along_axis(values, sobol_positions(dimension, start, stop), axis=0)


def sobol_positions(dimension: int, start: int, stop: int) -> Integers:
    """Which row of `nested_strata` each coordinate of each point takes.

    Every column permutes 0 .. 2^k - 1, for every k, because the generating matrices are triangular.
    """
    index = np.arange(start, stop)
    positions = np.zeros((len(index), dimension), dtype=np.int64)
    for digit, column in enumerate(_generating_columns(dimension, _digits_for(stop))):
        positions ^= (index >> digit & 1)[:, None] * column
    return positions


def nested_strata(seed: Seed, dimension: int, count: int) -> Floats:
    """Independently scrambled van der Corput sequences, as columns of at least `count` values.

    The first 2^k values of a column hold one in each of 2^k equal strata. A doubling puts each new
    value, uniformly, in the empty half of an old value's stratum.
    """
    key = np.random.default_rng(seed).integers(2**64, dtype=np.uint64)
    digits = _digits_for(count)
    streams = _mix(key, np.arange(dimension, dtype=np.uint64))
    words = _mix(streams, np.arange(1 << digits, dtype=np.uint64)[:, None]) >> (64 - _DIGITS)
    for digit in range(digits):
        size, half = 1 << digit, np.uint64(1 << (_DIGITS - 1 - digit))
        words[size : 2 * size] &= half - 1
        words[size : 2 * size] |= (words[:size] ^ half) & ~(half - 1)
    return (words + 0.5) / 2.0**_DIGITS


def _digits_for(count: int) -> int:
    return max(int(count) - 1, 0).bit_length()


def _mix(stream: Words | np.uint64, counter: Words) -> Words:
    """Word number `counter` of a SplitMix64 stream, which needs none of the words before it."""
    word = stream + (counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> 27) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> 31


@lru_cache(maxsize=64)
def _generating_columns(dimension: int, digits: int) -> Integers:
    """(digits, dimension): the generating matrices' columns, the first digit in the lowest bit."""
    engine = qmc.Sobol(dimension, scramble=False)
    directions = np.empty((digits, dimension))
    for digit in range(digits):
        # In Gray-code order, point 2^(k+1) - 1 is direction number k by itself.
        engine.fast_forward((2 << digit) - 1 - engine.num_generated)
        directions[digit] = engine.random(1)[0]
    columns = np.zeros((digits, dimension), dtype=np.int64)
    for digit in range(digits):
        columns |= ((directions * (2 << digit)).astype(np.int64) & 1) << digit
    return columns
