"""Arithmetic with 22 more bits than a double, for matrices whose entries are about 1 or less.

A smooth model gives kriging weights of 1e7 standard deviations that cancel. A variance squares
them, and in doubles nothing of it is left. `np.longdouble` has no BLAS, and on some processors
no more bits. So each number is split into a multiple of 2^-22, whose sums and products a double
holds exactly, and a remainder, whose rounding no longer matters.
"""

from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats

# Doubles near this are 2^-22 apart.
_ROUNDER = 1.5 * 2.0**30
# Columns of weights are scaled to at most this sum of magnitudes, so that their sums stay exact.
_WEIGHT_BITS = 6


@dataclass(frozen=True, eq=False)
class Wide:
    coarse: Floats
    fine: Floats

    @classmethod
    def of(cls, exact: Floats, small: Floats | float = 0.0) -> "Wide":
        coarse = exact + _ROUNDER
        coarse -= _ROUNDER
        fine = exact - coarse
        fine += small
        return cls(coarse, fine)

    @classmethod
    def inner(cls, left: Floats, right: Floats) -> "Wide":
        """`left.T @ right`."""
        a, b = cls.of(left), cls.of(right)
        return cls.of(a.coarse.T @ b.coarse, a.coarse.T @ b.fine + a.fine.T @ right)

    def __add__(self, other: "Wide") -> "Wide":
        return Wide(self.coarse + other.coarse, self.fine + other.fine)

    def __mul__(self, other: "Wide") -> "Wide":
        small = other.coarse + other.fine
        small *= self.fine
        small += self.coarse * other.fine
        return Wide.of(self.coarse * other.coarse, small)

    def __matmul__(self, weights: Floats) -> Floats:
        """In doubles again: once the weights have cancelled, those are enough."""
        scale = np.ldexp(1.0, np.frexp(np.abs(weights).sum(axis=0))[1] - _WEIGHT_BITS)
        scaled = weights / scale
        split = Wide.of(scaled)
        small = self.coarse @ split.fine + self.fine @ scaled
        return (self.coarse @ split.coarse + small) * scale
