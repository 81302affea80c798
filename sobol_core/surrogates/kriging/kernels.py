"""One-dimensional correlation functions. A kernel in d inputs is their product.

Each takes t, the distance over the length scale. For the compact kernels the length scale is the
radius of the support (Svenson et al., section 2).
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np

from sobol_core.arrays import Floats, ratio_or_zero

KernelName = Literal["matern32", "matern52", "gaussian", "bohman", "cubic"]
# Subnormal numbers slow BLAS down a hundredfold, so a correlation never falls below exp(-300).
_LARGEST_DECAY = 300.0
# A Matern polynomial is below 1e9, so that a product of this many cannot overflow.
_SAFE_PRODUCT = 30


class Kernel(ABC):
    # The length scale at which the kernel is about as wide as a Gaussian one of length 1.
    width: ClassVar[float] = 1.0
    compact: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, t: Floats) -> Floats:
        """The correlation."""

    @abstractmethod
    def decay(self, t: Floats) -> Floats:
        """-d log(correlation) / dt, and 0 where the correlation is."""

    def product_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        """For t of shape (d, pairs): the product over inputs, and d log(product) / d log(length).

        This is where a fit spends its time, so it may overwrite `t`.
        """
        values, slopes = self.values_and_slopes(t)
        return values.prod(axis=0), ratio_or_zero(slopes, values)

    def values_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        """The correlation and its derivative in log(length). This too may overwrite `t`."""
        values = self(t)
        return values, values * t * self.decay(t)


class Gaussian(Kernel):
    """exp(-t^2 / 2)."""

    def __call__(self, t: Floats) -> Floats:
        return _falling(t * t / 2)

    def decay(self, t: Floats) -> Floats:
        return t

    def product_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        t *= t
        return _falling(t.sum(axis=0) / 2), t


class Matern32(Kernel):
    """(1 + s) exp(-s), with s = sqrt(3) t (Rasmussen and Williams 2006, equation 4.17)."""

    def __call__(self, t: Floats) -> Floats:
        s = math.sqrt(3) * t
        return (1 + s) * _falling(s)

    def decay(self, t: Floats) -> Floats:
        return 3 * t / (1 + math.sqrt(3) * t)

    def product_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        t *= math.sqrt(3)
        polynomial = t + 1
        product = _matern_product(polynomial, t)
        t *= t
        t /= polynomial
        return product, t


class Matern52(Kernel):
    """(1 + s + s^2 / 3) exp(-s), with s = sqrt(5) t (the same equation)."""

    def __call__(self, t: Floats) -> Floats:
        s = math.sqrt(5) * t
        return (1 + s * (1 + s / 3)) * _falling(s)

    def decay(self, t: Floats) -> Floats:
        s = math.sqrt(5) * t
        return 5 * t * (1 + s) / (3 + s * (3 + s))

    def product_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        t *= math.sqrt(5)
        linear, square = t + 1, t * t
        square *= 1 / 3
        polynomial = linear + square
        square *= linear
        square /= polynomial
        return _matern_product(polynomial, t), square

    def values_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        t *= -math.sqrt(5)
        values, square = np.exp(t), t * t
        square *= 1 / 3
        linear = np.subtract(1, t, out=t)
        slopes = square * linear
        slopes *= values
        linear += square
        values *= linear
        return values, slopes


class Compact(Kernel):
    """Zero from t = 1 on. It is written in u = 1 - t, so that it ends there exactly."""

    compact = True

    @abstractmethod
    def _inside(self, u: Floats) -> Floats: ...

    @abstractmethod
    def _rise(self, u: Floats) -> Floats:
        """The derivative of `_inside`."""

    def __call__(self, t: Floats) -> Floats:
        values, inside = np.zeros_like(t), t < 1
        values[inside] = self._inside(1 - t[inside])
        return values

    def decay(self, t: Floats) -> Floats:
        return ratio_or_zero(self._rise(np.maximum(1 - t, 0)), self(t))

    def values_and_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        u = np.maximum(1 - t, 0)
        return self._inside(u), t * self._rise(u)


class Bohman(Compact):
    """(1 - t) cos(pi t) + sin(pi t) / pi."""

    width = math.pi

    def _inside(self, u: Floats) -> Floats:
        return np.maximum(np.sin(math.pi * u) / math.pi - u * np.cos(math.pi * u), 0)

    def _rise(self, u: Floats) -> Floats:
        return math.pi * u * np.sin(math.pi * u)


class Cubic(Compact):
    """1 - 6 t^2 + 6 t^3 up to t = 1/2, then 2 (1 - t)^3."""

    width = math.sqrt(12)

    def _inside(self, u: Floats) -> Floats:
        inner = np.maximum(2 * u - 1, 0)
        return 2 * u * u * u - inner * inner * inner

    def _rise(self, u: Floats) -> Floats:
        return 6 * (u * u - np.maximum(2 * u - 1, 0) ** 2)


KERNELS: dict[str, Kernel] = {
    "matern32": Matern32(),
    "matern52": Matern52(),
    "gaussian": Gaussian(),
    "bohman": Bohman(),
    "cubic": Cubic(),
}


def _falling(exponent: Floats) -> Floats:
    return np.exp(-np.minimum(exponent, _LARGEST_DECAY))


def _matern_product(polynomial: Floats, s: Floats) -> Floats:
    """One exponential for all the inputs, not one each."""
    exponent = s.sum(axis=0)
    if len(s) <= _SAFE_PRODUCT:
        return np.where(exponent < _LARGEST_DECAY, polynomial.prod(axis=0) * _falling(exponent), 0)
    for first in range(0, len(s), _SAFE_PRODUCT):
        exponent -= np.log(polynomial[first : first + _SAFE_PRODUCT].prod(axis=0))
    return _falling(exponent)
