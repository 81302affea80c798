"""Kriging as the surrogate methods see it: a function of physical points with known parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypedDict

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, Integers, plain
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.kriging.anova import Anova
from sobol_core.surrogates.kriging.basis import Hyperparameters, KernelBasis, combine
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.model import Kriging


class StoredBasis(TypedDict):
    centres: list[list[float]]
    hyper: JsonValue


class StoredKernelSum(TypedDict):
    bases: list[StoredBasis]
    weights: list[list[float]]


@dataclass(frozen=True, eq=False)
class KernelSum:
    """The functions of `bases`, end to end, times `weights` (N, q): all that predicting needs."""

    coordinates: KernelCoordinates
    bases: Sequence[KernelBasis]
    weights: Floats

    def predict(self, points: Floats) -> Floats:
        return combine(self.bases, self.coordinates.scale(points), self.weights)

    def to_data(self) -> StoredKernelSum:
        bases = [{"centres": b.centres, "hyper": b.hyper.to_data()} for b in self.bases]
        return plain({"bases": bases, "weights": self.weights})


def load_kernel_sum(data: StoredKernelSum, space: InputSpace) -> KernelSum:
    bases = [
        KernelBasis(np.array(basis["centres"], float), Hyperparameters.from_data(basis["hyper"]))
        for basis in data["bases"]
    ]
    return KernelSum(KernelCoordinates(space), bases, np.array(data["weights"], float))


@dataclass(frozen=True, eq=False)
class IntegratedSum(KernelSum):
    """With the kriging of its first basis, and the integrals that all weights on them share."""

    anova: Anova
    model: Kriging

    @property
    def warm_start(self) -> dict[str, JsonValue]:
        return self.model.hyper.to_data()

    def covariances(self, parts: Sequence[Part]) -> Floats:
        return self.anova.covariances(self.weights, parts)

    def effects(self, points: Floats, parts: Sequence[Part]) -> Floats:
        return self.anova.effects(self.coordinates.scale(points), self.weights, parts)

    def select(self, columns: slice) -> Self:
        return replace(self, weights=self.weights[:, columns])


@dataclass(frozen=True, eq=False)
class FittedKriging(IntegratedSum):
    @classmethod
    def of(cls, model: Kriging, coordinates: KernelCoordinates) -> Self:
        """`model` was fitted at `coordinates.scale(points)`."""
        weights = model.weights.reshape(len(model.basis), -1)
        anova = Anova([model.basis], coordinates.measures)
        return cls(coordinates, [model.basis], weights, anova, model)

    def factor(self, column: int, values: Floats) -> Floats:
        """Each basis function's factor in one input, at physical values: (values, N)."""
        return self.model.basis.factors(column, self.coordinates.scales[column](values))

    def without(self, folds: Sequence[Integers], targets: Floats | None = None) -> Self:
        """At the same hyperparameters. `targets` (folds, n, q) gives each fold its own values."""
        held_out = [
            self.model.system.without(
                self.weights if targets is None else self.model.weights_for(targets[k]), fold
            )
            for k, fold in enumerate(folds)
        ]
        return replace(self, weights=np.hstack(held_out))
