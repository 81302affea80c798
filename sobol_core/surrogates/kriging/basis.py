"""The functions that a kriging predictor is a weighted sum of."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np
from pydantic import JsonValue, TypeAdapter

from sobol_core.arrays import Floats, Integers, plain
from sobol_core.surrogates.kriging.kernels import KERNELS

# Arrays of this many numbers stay in the processor's cache.
CACHED_NUMBERS = 32_768
# Smaller correlations count as 0, since their products would be subnormal and slow.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True)
class Hyperparameters:
    """`nugget` is the noise variance over the process variance; `trend` is a total degree,
    of powers of single inputs only unless `cross_terms`.

    With `amplitudes` w, an input's correlation is 1 - w + w k. Small ones make the process nearly
    additive, which a plain product cannot be unless it is also nearly polynomial.
    """

    kernel: str
    lengths: tuple[float, ...]
    nugget: float
    trend: int = 0
    categorical: tuple[int, ...] = ()
    amplitudes: tuple[float, ...] = ()
    cross_terms: bool = True

    def to_data(self) -> dict[str, JsonValue]:
        return plain(asdict(self))

    @staticmethod
    def from_data(data: object) -> "Hyperparameters":
        return TypeAdapter(Hyperparameters).validate_python(data)

    def factor(self, column: int, first: Floats, second: Floats) -> Floats:
        """The correlation in one input, between values that broadcast together."""
        gaps = distance(first, second, column in self.categorical)
        values = KERNELS[self.kernel](gaps / self.lengths[column])
        if self.amplitudes:
            values *= self.amplitudes[column]
            values += 1 - self.amplitudes[column]
        return values

    def correlation(self, first: Floats, second: Floats) -> Floats:
        """The matrix between two sets of points."""
        matrix = np.ones((len(first), len(second)))
        across = np.ascontiguousarray(second.T)
        for rows in row_blocks(len(first), len(second)):
            block = matrix[rows]
            for column in range(len(self.lengths)):
                block *= self.factor(column, first[rows, column, None], across[column])
            block[block < _NEGLIGIBLE] = 0
        return matrix


class Separable(ABC):
    """N functions, each a product over the inputs."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __call__(self, points: Floats) -> Floats:
        """Every function's values, (points, N)."""

    @abstractmethod
    def factors(self, column: int, values: Floats) -> Floats:
        """Every function's factor in one input, (values, N)."""

    def combine(self, points: Floats, weights: Floats) -> Floats:
        """`self(points) @ weights`, without holding the whole matrix."""
        blocks = row_blocks(len(points), len(self), 8 * CACHED_NUMBERS)
        return np.concatenate([self(points[rows]) @ weights for rows in blocks])


@dataclass(frozen=True, eq=False)
class KernelBasis(Separable):
    """A kernel at each centre, then the trend's monomials."""

    centres: Floats
    hyper: Hyperparameters

    @cached_property
    def powers(self) -> Integers:
        """The trend's exponents (terms, d), the constant first. Labels take no part in it."""
        dimension = self.centres.shape[1]
        numeric = [i for i in range(dimension) if i not in self.hyper.categorical]
        monomials: list[tuple[int, ...]] = [()]
        for degree in range(1, self.hyper.trend + 1):
            if self.hyper.cross_terms:
                monomials += combinations_with_replacement(numeric, degree)
            else:
                monomials += [(column,) * degree for column in numeric]
        return np.array([np.bincount(np.array(m, int), minlength=dimension) for m in monomials])

    def __len__(self) -> int:
        return len(self.centres) + len(self.powers)

    def __call__(self, points: Floats) -> Floats:
        return np.hstack([self.hyper.correlation(points, self.centres), self.trend(points)])

    def factors(self, column: int, values: Floats) -> Floats:
        kernels = self.hyper.factor(column, values[:, None], self.centres[:, column])
        return np.hstack([kernels, (2 * values[:, None] - 1) ** self.powers[:, column]])

    def trend(self, points: Floats) -> Floats:
        terms = np.ones((len(points), len(self.powers)))
        for term, column in zip(*np.nonzero(self.powers), strict=True):
            terms[:, term] *= (2 * points[:, column] - 1) ** self.powers[term, column]
        return terms

    def with_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        """Every function (points, N) and its gradient (points, N, d), zero along labels."""
        kernel, lengths = KERNELS[self.hyper.kernel], np.array(self.hyper.lengths)
        gaps = points[:, None, :] - self.centres
        t, direction = np.abs(gaps), np.sign(gaps)
        if labels := list(self.hyper.categorical):
            t[..., labels], direction[..., labels] = t[..., labels] > 0, 0
        t /= lengths
        factors, decay = kernel(t), kernel.decay(t)
        if self.hyper.amplitudes:
            varying = factors * self.hyper.amplitudes
            factors = varying + np.subtract(1, self.hyper.amplitudes)
            decay = decay * varying / factors
        kernels = factors.prod(axis=2)
        slopes = -kernels[..., None] * decay * direction / lengths
        trend_slopes = np.zeros((len(points), *self.powers.shape))
        for term, column in zip(*np.nonzero(self.powers), strict=True):
            lowered = self.powers[term] - (np.arange(len(lengths)) == column)
            monomial = ((2 * points - 1) ** lowered).prod(axis=1)
            trend_slopes[:, term, column] = 2 * self.powers[term, column] * monomial
        values = np.hstack([kernels, self.trend(points)])
        return values, np.concatenate([slopes, trend_slopes], axis=1)


def combine(bases: Sequence[Separable], points: Floats, weights: Floats) -> Floats:
    """The functions of several bases, end to end, times `weights`."""
    shares = np.split(weights, np.cumsum([len(basis) for basis in bases])[:-1])
    terms = (basis.combine(points, own) for basis, own in zip(bases, shares, strict=True))
    return reduce(np.add, terms)


def distance(first: Floats, second: Floats, categorical: bool) -> Floats:
    """Any two different labels are 1 apart."""
    return (first != second).astype(float) if categorical else np.abs(first - second)


def row_blocks(rows: int, width: int, numbers: int = CACHED_NUMBERS) -> list[slice]:
    """At least one slice; each covers about `numbers` entries of a (rows, width) matrix."""
    step = max(1, numbers // max(width, 1))
    return [slice(first, min(first + step, rows)) for first in range(0, max(rows, 1), step)]
