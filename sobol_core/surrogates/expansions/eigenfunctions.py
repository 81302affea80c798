"""The Karhunen-Loeve basis of a random field in each input (Pronzato 2017, sections 3 and 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.polynomials import Polynomials, by_quadrature
from sobol_core.surrogates.expansions.tensor import BasisValues, TensorBasis
from sobol_core.surrogates.kriging.basis import distance
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.kernels import KERNELS

# A canonical extension is orthonormal under the distribution only while the quadrature resolves it.
_MOST_FUNCTIONS = 48
# It also divides by its eigenvalue, which for a kernel of variance 1 is known to about 1e-16.
_SMALLEST_EIGENVALUE = 1e-10


class InputField:
    """One input's trend polynomials, then the eigenfunctions of its kernel reduced by that trend.

    `eigenvalues` holds each function's prior variance. `nodes` and `weights` are the input's
    distribution. Off the nodes, an eigenfunction is sum_j w_j K(x, x_j) phi(x_j) / eigenvalue.
    """

    def __init__(
        self,
        nodes: Floats,
        weights: Floats,
        kernel: str,
        length: float,
        trend: int,
        categorical: bool = False,
    ) -> None:
        self._nodes, self._kernel, self._length = nodes, KERNELS[kernel], length
        self._categorical = categorical
        self._trend = Polynomials(np.asarray, np.empty(0), np.empty(0))
        if trend and not categorical and np.ptp(nodes) > 0:
            self._trend = by_quadrature(np.asarray, nodes, weights, trend)
        at_nodes, covariance = self._trend(nodes), self._covariance(nodes, nodes)
        self._projection = at_nodes * weights
        self._trend_covariance = self._projection @ covariance @ self._projection.T
        root = np.sqrt(weights)
        values, vectors = linalg.eigh(root[:, None] * self._reduced(nodes, nodes) * root)
        count = int(np.sum(values > _SMALLEST_EIGENVALUE))
        count = count if categorical else min(count, _MOST_FUNCTIONS)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        vectors = _canonical(vectors, values)
        self._extension = (vectors * root[:, None] / values).T
        # Section 4.3: the trend's prior variances fall geometrically to the first eigenvalue.
        self.trend_size = len(at_nodes)
        ratio = (values[0] if count else _SMALLEST_EIGENVALUE) ** (1 / self.trend_size)
        self.eigenvalues = np.r_[ratio ** np.arange(self.trend_size), values]

    @property
    def degrees(self) -> Integers:
        return np.arange(len(self.eigenvalues))

    def __call__(self, values: Floats) -> Floats:
        extended = self._extension @ self._reduced(self._nodes, values)
        return np.vstack([self._trend(values), extended])

    def prior_covariance(self, values: Floats) -> Floats:
        """The whole kernel (3.7), before any truncation, between the values."""
        trend = self._trend(values)
        prior = self.eigenvalues[: self.trend_size]
        return self._reduced(values, values) + (trend.T * prior) @ trend

    def prior_variance(self, values: Floats) -> Floats:
        """The diagonal of `prior_covariance` (4.3)."""
        trend, prior = self._trend(values), np.diag(self.eigenvalues[: self.trend_size])
        projected = self._projection @ self._covariance(self._nodes, values)
        return 1 + np.sum(trend * ((self._trend_covariance + prior) @ trend - 2 * projected), 0)

    def _covariance(self, left: Floats, right: Floats) -> Floats:
        return self._kernel(distance(left[:, None], right, self._categorical) / self._length)

    def _reduced(self, left: Floats, right: Floats) -> Floats:
        """The covariance of what is left of the field once its trend is projected out (4.1)."""
        left_trend, right_trend = self._trend(left), self._trend(right)
        left_part = self._projection @ self._covariance(self._nodes, left)
        right_part = self._projection @ self._covariance(self._nodes, right)
        return (
            self._covariance(left, right)
            + left_trend.T @ (self._trend_covariance @ right_trend - right_part)
            - left_part.T @ right_trend
        )


def _canonical(vectors: Floats, values: Floats) -> Floats:
    """Eigenvectors that do not depend on the library's choices, so that stored fits load anywhere.

    Signs are its choice, and so is the rotation within a repeated eigenvalue, as categories have.
    Both are fixed here by the triangular form that the vectors take against fixed probes.
    """
    probes = np.cos(np.outer(np.arange(1, len(vectors) + 1) ** 2, np.arange(1, len(values) + 1)))
    starts = np.flatnonzero(values[1:] < values[:-1] * (1 - 1e-6)) + 1
    blocks = []
    for block in np.hsplit(vectors, starts):
        rotation, upper = np.linalg.qr(block.T @ probes[:, : block.shape[1]])
        blocks.append(block @ (rotation * np.copysign(1, upper.diagonal())))
    return np.hstack(blocks)


class Fields:
    """The fields of a space's independent inputs, for any length scale."""

    def __init__(self, space: InputSpace, kernel: str, trend: int) -> None:
        self.space, self.kernel, self.trend = space, kernel, trend
        self.coordinates = KernelCoordinates(space)
        self._built: dict[tuple[bytes, bytes, bool, float], InputField] = {}

    @staticmethod
    @lru_cache(maxsize=4)
    def of(space: InputSpace, kernel: str, trend: int) -> "Fields":
        return Fields(space, kernel, trend)

    def field(self, column: int, length: float) -> InputField:
        nodes, weights = self.coordinates.measures[column]
        # Rounded, so that inputs which differ only in their ranges share one field.
        nodes, categorical = nodes.round(11), column in self.coordinates.categorical
        key = (nodes.tobytes(), weights.tobytes(), categorical, length)
        if key not in self._built:
            field = InputField(nodes, weights, self.kernel, length, self.trend, categorical)
            self._built[key] = field
        return self._built[key]

    def basis(self, lengths: Sequence[float]) -> "FieldBasis":
        families = tuple(self.field(column, length) for column, length in enumerate(lengths))
        return FieldBasis(self.space, families, self, tuple(lengths))


@dataclass(frozen=True, eq=False)
class FieldBasis(TensorBasis):
    families: tuple[InputField, ...]
    fields: Fields
    lengths: tuple[float, ...]

    def tabulate(self, points: Floats) -> BasisValues:
        return super().tabulate(self.fields.coordinates.scale(points))

    def prior_variance(self, points: Floats) -> Floats:
        """The variance of the untruncated field at physical points."""
        columns = zip(self.families, self.fields.coordinates.scale(points).T, strict=True)
        return np.prod([field.prior_variance(column) for field, column in columns], axis=0)
