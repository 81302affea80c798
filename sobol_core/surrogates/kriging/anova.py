"""Partial variances of sums of separable functions, from one-dimensional integrals.

For g = sum_j w_j prod_i f_ij(x_i), every partial variance is w' G w, where G is an elementwise
product over the inputs of E[f_i] E[f_i]' or E[f_i f_i'] (Svenson et al., section 3). Here G is
built from covariances, so that the squared mean is never added only to be subtracted.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate, combinations_with_replacement
from operator import mul
from typing import Any, Generic, TypeVar, cast

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.kriging.basis import Separable, row_blocks
from sobol_core.surrogates.kriging.coordinates import Measure
from sobol_core.surrogates.kriging.wide import Wide

Factor = TypeVar("Factor", bound=Any)
M = TypeVar("M", Floats, Wide)

# Matrices are made in bands of rows, of about this many numbers over all the inputs.
_BAND = 400_000
# With fewer rows than this, a band's time goes to Python and not to BLAS.
_SMALLEST_BAND = 24
# The side of a square piece of G that stays in the processor's cache.
_TILE = 120
# While the squared weights sum to less than this many variances, doubles lose under 1e-5 of one.
_LARGEST_PLAIN_WEIGHTS = 1e11


class Anova:
    """For the functions of `bases`, end to end. Weights are (N, k): k functions at once."""

    def __init__(self, bases: Sequence[Separable], measures: Sequence[Measure]) -> None:
        self.bases, self.measures = bases, measures
        self.whole = Part(tuple(range(len(measures))))
        means, self._deviations = [], []
        for column, (nodes, weights) in enumerate(measures):
            factors = self._factors(column, nodes)
            # The mean of a constant must be exact, or a large constant term would get a variance.
            means.append(factors[0] + weights @ (factors - factors[0]))
            self._deviations.append((factors - means[-1]) * np.sqrt(weights)[:, None])
        self._means = _Products(means)

    def variances(
        self, weights: Floats, parts: Sequence[Part], scale: float | None = None
    ) -> Floats:
        """Each part of each function, (parts, k).

        Their sum is right to about 1e-5 of `scale`, by default the functions' own variances.
        """
        return np.maximum(self.covariances(weights[:, :, None], parts, scale)[..., 0, 0], 0)

    def covariances(
        self, weights: Floats, parts: Sequence[Part], scale: float | None = None
    ) -> Floats:
        """The same between every two of k functions: weights (N, ..., k) to (parts, ..., k, k)."""
        shape = weights.shape[1:]
        halves = np.zeros((len(parts), *shape, shape[-1]))
        for place, left, right in self._halves(weights.reshape(len(weights), -1), parts, scale):
            if shape[-1] == 1:
                halves[place] += np.einsum("nk,nk->k", left, right).reshape(*shape, 1)
            else:
                left, right = left.reshape(-1, *shape), right.reshape(-1, *shape)
                halves[place] += np.moveaxis(left, 0, -1) @ np.moveaxis(right, 0, -2)
        return (halves + np.swapaxes(halves, -1, -2)) / 2

    def effects(self, points: Floats, weights: Floats, parts: Sequence[Part]) -> Floats:
        """Each part's values, (points, parts, k)."""
        effects = np.empty((len(points), len(parts), weights.shape[1]))
        means = [self._means.inside(part.columns) for part in parts]
        outside = [self._means.outside(part.columns) for part in parts]
        for rows in self._row_bands(len(points)):
            factors = _Products([self._factors(i, x) for i, x in enumerate(points[rows].T)])
            for place, part in enumerate(parts):
                matrix = factors.inside(part.columns) - means[place]
                matrix *= factors.outside(part.columns) if part.total else outside[place]
                effects[rows, place] = matrix @ weights
        return effects

    def _factors(self, column: int, values: Floats) -> Floats:
        return np.hstack([basis.factors(column, values) for basis in self.bases])

    def _row_bands(self, rows: int) -> list[slice]:
        size = len(self._means.factors[0])
        return row_blocks(rows, size, max(_BAND // len(self.measures), _SMALLEST_BAND * size))

    def _main_effect(self, column: int, weights: Floats) -> Floats:
        """Its values at the nodes, times the roots of their weights."""
        return self._deviations[column] @ (self._means.outside([column])[:, None] * weights)

    def _halves(
        self, weights: Floats, parts: Sequence[Part], scale: float | None
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Pairs whose products `left.T @ right` sum, once made symmetric, to a part's W' G W."""
        mains = [self._main_effect(column, weights) for column in self.whole.columns]
        banded = {}
        for place, part in enumerate(parts):
            if part.total or len(part.columns) > 1:
                banded[place] = part
            else:
                yield place, mains[part.columns[0]], mains[part.columns[0]]
        if scale is None:
            scale = sum(float((main**2).sum()) for main in mains)
        wide = (weights**2).sum() > _LARGEST_PLAIN_WEIGHTS * scale
        for rows, rest, copies in self._tiles(wide) if banded else ():
            inner: Callable[[Floats, Floats], Any] = Wide.inner if wide else _inner
            bands = self._bands(banded.values(), rows, rest, inner)
            across = copies * weights[rest]
            for place, band in zip(banded, bands, strict=True):
                yield place, weights[rows], band @ across

    def _tiles(self, wide: bool) -> list[tuple[slice, slice, int]]:
        """Pieces of G, and how often each counts: G is symmetric, so half of it will do.

        Wide arithmetic needs whole rows, since only in them do the weights cancel.
        """
        size = len(self._means.factors[0])
        if wide:
            return [(rows, slice(None), 1) for rows in self._row_bands(size)]
        pairs = combinations_with_replacement(row_blocks(size, 1, _TILE), 2)
        return [(rows, rest, 1 if rows == rest else 2) for rows, rest in pairs]

    def _bands(
        self, parts: Iterable[Part], rows: slice, rest: slice, inner: Callable[[Floats, Floats], M]
    ) -> Iterator[M]:
        """Each part's G[rows, rest]."""

        def outer(means: Floats) -> M:
            return inner(means[None, rows], means[None, rest])

        covariances = [inner(each[:, rows], each[:, rest]) for each in self._deviations]
        squares = [outer(means) for means in self._means.factors]
        seconds = _Products([c + s for c, s in zip(covariances, squares, strict=True)])
        for part in parts:
            band, square = covariances[part.columns[0]], squares[part.columns[0]]
            for i in part.columns[1:]:
                band = band * seconds.factors[i] + square * covariances[i]
                square = square * squares[i]
            if len(part.columns) == len(squares):
                yield band
            elif part.total:
                yield band * seconds.outside(part.columns)
            else:
                yield band * outer(self._means.outside(part.columns))


def _inner(left: Floats, right: Floats) -> Floats:
    return left.T * right if len(left) == 1 else left.T @ right


class _Products(Generic[Factor]):
    """Products of one array for each input. A compact kernel has zeros, so none is divided out."""

    def __init__(self, factors: list[Factor]) -> None:
        self.factors: list[Factor] = factors

    def inside(self, columns: Sequence[int]) -> Factor:
        return reduce(mul, (self.factors[i] for i in columns))

    def outside(self, columns: Sequence[int]) -> Factor:
        first, last = min(columns), max(columns)
        up_to, down_to = self._running
        between = [self.factors[i] for i in sorted(set(range(first, last)).difference(columns))]
        others = [*up_to[:first][-1:], *between, *down_to[last:][:1]]
        return reduce(mul, others) if others else cast(Factor, np.ones_like(self.factors[0]))

    @cached_property
    def _running(self) -> tuple[list[Factor], list[Factor]]:
        """At i, the product over the inputs up to i, and over those after i."""
        after = list(accumulate(self.factors[:0:-1], mul))[::-1]
        return list(accumulate(self.factors[:-1], mul)), after
