"""Polynomial chaos plus kriging of what it leaves, with the exact parts of their sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.expansions.expansion import Expansion, shares
from sobol_core.surrogates.expansions.polynomial_chaos import load_polynomial_chaos
from sobol_core.surrogates.kriging.coordinates import quadrature_rule
from sobol_core.surrogates.kriging.fitted import FittedKriging, KernelSum, load_kernel_sum


@dataclass(frozen=True, eq=False)
class StoredBlend:
    expansion: Expansion
    kriging: KernelSum

    def predict(self, points: Floats) -> Floats:
        return self.expansion.predict(points) + self.kriging.predict(points)

    def to_data(self) -> dict[str, object]:
        return {"chaos": self.expansion.to_data(), "kriging": self.kriging.to_data()}


def load_blend(data: Mapping[str, Any], space: InputSpace) -> StoredBlend:
    return StoredBlend(
        load_polynomial_chaos(data["chaos"], space), load_kernel_sum(data["kriging"], space)
    )


@dataclass(frozen=True, eq=False)
class Blend(StoredBlend):
    """With `weight` 1 this is kriging of the expansion's residual, and with 0 kriging alone."""

    kriging: FittedKriging

    @classmethod
    def of(
        cls, expansion: Expansion, weight: float, kriging: FittedKriging, points: Floats
    ) -> "Blend":
        """Both were fitted to the same runs, at `points`."""
        scaled = _scaled(expansion, weight)
        weights = kriging.weights - kriging.model.weights_for(scaled.predict(points))
        return cls(scaled, replace(kriging, weights=weights))

    @classmethod
    def of_folds(
        cls,
        expansion: Expansion,
        weight: float,
        kriging: FittedKriging,
        points: Floats,
        folds: Sequence[Integers],
    ) -> "Blend":
        """Side by side without each fold, as `expansion` is already; `kriging` has every run."""
        scaled = _scaled(expansion, weight)
        explained = np.array(np.split(scaled.predict(points), len(folds), axis=1))
        return cls(scaled, kriging.without(folds, kriging.model.values - explained))

    def covariances(self, parts: Sequence[Part]) -> Floats:
        """Cov(e + k) = Cov e + Cov k + C + C^T, where C = Cov(e, k) needs only e's terms."""
        counted = shares(self.expansion.basis.space, self.expansion.multi_indices, parts)
        columns = self.expansion.coefficients.T
        cross = np.stack([(counted * column) @ self._projection for column in columns], axis=1)
        own = self.expansion.covariances(parts) + self.kriging.covariances(parts)
        return own + cross + cross.transpose(0, 2, 1)

    def effects(self, points: Floats, parts: Sequence[Part]) -> Floats:
        return self.expansion.effects(points, parts) + self.kriging.effects(points, parts)

    def select(self, columns: slice) -> "Blend":
        return Blend(self.expansion.select(columns), self.kriging.select(columns))

    @cached_property
    def _projection(self) -> Floats:
        """The kriging's coefficients (terms, q) on the expansion's terms.

        Both are products over inputs, so each is a product of one-dimensional integrals.
        """
        basis, terms = self.expansion.basis, self.expansion.multi_indices
        products = np.ones((len(terms), len(self.kriging.weights)))
        for column, family in enumerate(basis.families):
            nodes, weights = quadrature_rule(basis.space.distributions[column])
            functions = family(nodes)[: terms[:, column].max(initial=0) + 1]
            integrals = functions * (weights / weights.sum()) @ self.kriging.factor(column, nodes)
            products *= integrals[terms[:, column]]
        return products @ self.kriging.weights


def _scaled(expansion: Expansion, weight: float) -> Expansion:
    coefficients, mean = weight * expansion.coefficients, weight * expansion.mean
    return replace(expansion, coefficients=coefficients, mean=mean)
