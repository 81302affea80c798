"""Partial variances of sums of separable functions, from one-dimensional integrals.

For g = sum_j w_j prod_i f_ij(x_i), every partial variance is w' G w, where G is an elementwise
product over the inputs of E[f_i] E[f_i]' or E[f_i f_i'] (Svenson et al., section 3). Here G is
built from covariances, so that the squared mean is never added only to be subtracted.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.kriging.basis import Basis, row_blocks
from sobol_core.surrogates.kriging.coordinates import Measure

# G is made in bands of rows, of about this many numbers over all the inputs.
_BAND = 2_000_000
_SMALLEST_BAND = 16


class Part(NamedTuple):
    """Var E[g | x_u] if `closed`, E Var[g | x_-u] if `total`, for the inputs u in `columns`."""

    kind: Literal["closed", "total"]
    columns: tuple[int, ...]


class Anova:
    """For one basis, or several end to end. Weights are (N, k): k functions at once."""

    def __init__(self, bases: Basis | Sequence[Basis], measures: Sequence[Measure]) -> None:
        self.bases = [bases] if isinstance(bases, Basis) else list(bases)
        self.measures = measures
        self._measure_of = {c: i for i, measure in enumerate(measures) for c in measure.columns}
        self.whole = Part("closed", tuple(sorted(self._measure_of)))
        means, self._deviations = [], []
        for measure in measures:
            factors = self._factors(measure.nodes, measure)
            means.append(measure.weights @ factors)
            self._deviations.append((factors - means[-1]) * np.sqrt(measure.weights)[:, None])
        self._means = np.array(means)

    def mean(self, weights: Floats) -> Floats:
        return self._means.prod(axis=0) @ weights

    def variances(self, weights: Floats, parts: Sequence[Part]) -> Floats:
        """Each part of each function, (parts, k)."""
        variances = np.zeros((len(parts), weights.shape[1]))
        for place, left, right in self._products(weights, parts):
            variances[place] += np.einsum("nk,nk->k", left, right)
        return np.maximum(variances, 0)

    def covariances(self, weights: Floats, parts: Sequence[Part]) -> Floats:
        """The same between every two functions, (parts, k, k)."""
        halves = np.zeros((len(parts), weights.shape[1], weights.shape[1]))
        for place, left, right in self._products(weights, parts):
            halves[place] += left.T @ right
        return (halves + halves.transpose(0, 2, 1)) / 2

    def traces(self, matrix: Floats, parts: Sequence[Part]) -> Floats:
        """tr(matrix G) for each part, of a symmetric (N, N) matrix."""
        traces = np.zeros(len(parts))
        for place, rows, band in self._bands(dict(enumerate(parts))):
            traces[place] += np.einsum("ij,ij->", band, matrix[rows, rows.start :])
        return traces

    def effects(self, points: Floats, parts: Sequence[Part]) -> Iterator[Floats]:
        """For each part, the matrix (points, N) that maps weights to the function whose variance
        the part is: E[g | x_u] - E[g] if closed, g - E[g | x_-u] if total.
        """
        everything: Floats | None = None
        for part in parts:
            members = self._members(part)
            own = self._product(points, members) - self._means[members].prod(axis=0)
            if part.kind == "closed":
                yield own * self._mean_outside(members)
                continue
            if everything is None:
                everything = self._product(points, range(len(self.measures)))
            yield own * self._product_outside(points, members, everything)

    def _factors(self, points: Floats, measure: Measure) -> Floats:
        return np.hstack([basis(points, measure.columns) for basis in self.bases])

    def _product(self, points: Floats, members: Iterable[int]) -> Floats:
        columns = [column for i in members for column in self.measures[i].columns]
        return np.hstack([basis(points, columns) for basis in self.bases])

    def _product_outside(self, points: Floats, members: list[int], everything: Floats) -> Floats:
        """Dividing the members out is d times cheaper, but only possible where none vanishes."""
        inside = self._product(points, members)
        if np.abs(inside).min(initial=1.0) > 1e-60:
            return everything / inside
        return self._product(points, (i for i in range(len(self.measures)) if i not in members))

    def _members(self, part: Part) -> list[int]:
        members = sorted({self._measure_of[column] for column in part.columns})
        if sum(len(self.measures[i].columns) for i in members) != len(part.columns):
            raise ValueError(f"{part} splits a group of dependent inputs")
        return members

    def _mean_outside(self, members: list[int]) -> Floats:
        return np.delete(self._means, members, axis=0).prod(axis=0)

    def _products(
        self, weights: Floats, parts: Sequence[Part]
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Pairs whose products `left.T @ right` sum, once made symmetric, to a part's W' G W."""
        banded = {}
        for place, part in enumerate(parts):
            members = self._members(part)
            if part.kind == "closed" and len(members) == 1:
                effect = (self._deviations[members[0]] * self._mean_outside(members)) @ weights
                yield place, effect, effect
            else:
                banded[place] = part
        for place, rows, band in self._bands(banded):
            yield place, weights[rows], band @ weights[rows.start :]

    def _bands(self, parts: dict[int, Part]) -> Iterator[tuple[int, slice, Floats]]:
        """Each part's G[rows, rows.start:], doubled right of the diagonal block for symmetry."""
        if not parts:
            return
        count, size = self._means.shape
        members = {place: self._members(part) for place, part in parts.items()}
        outside = {place: self._mean_outside(inside) for place, inside in members.items()}
        numbers = max(_BAND // count, _SMALLEST_BAND * size)
        for rows in row_blocks(size, size, numbers):
            rest = slice(rows.start, size)
            moments = _Moments(
                [deviations[:, rows].T @ deviations[:, rest] for deviations in self._deviations],
                [np.outer(means[rows], means[rest]) for means in self._means],
            )
            for place, part in parts.items():
                if part.kind == "closed":
                    others = np.outer(outside[place][rows], outside[place][rest])
                else:
                    others = moments.second_outside(members[place])
                band = moments.covariance(members[place]) * others
                band[:, rows.stop - rows.start :] *= 2
                yield place, rows, band


class _Moments:
    """One band of each input's covariances and products of means."""

    def __init__(self, covariances: list[Floats], squares: list[Floats]) -> None:
        self._covariances, self._squares = covariances, squares
        self._seconds = [c + s for c, s in zip(covariances, squares, strict=True)]
        self._before: list[Floats] = []
        self._after: list[Floats] = []

    def covariance(self, members: list[int]) -> Floats:
        """The covariance of the products over `members`."""
        covariance, square = self._covariances[members[0]], self._squares[members[0]]
        for i in members[1:]:
            covariance = covariance * self._seconds[i] + square * self._covariances[i]
            square = square * self._squares[i]
        return covariance

    def second_outside(self, members: list[int]) -> Floats:
        """The second moment of the products over all other inputs."""
        if not self._before:
            self._before = _running_products(self._seconds)
            self._after = _running_products(self._seconds[::-1])[::-1]
        product = self._before[members[0]] * self._after[members[-1]]
        for i in range(members[0] + 1, members[-1]):
            if i not in members:
                product *= self._seconds[i]
        return product


def _running_products(factors: list[Floats]) -> list[Floats]:
    """For each factor, the product of those before it."""
    products = [np.ones_like(factors[0])]
    for factor in factors[:-1]:
        products.append(products[-1] * factor)
    return products
