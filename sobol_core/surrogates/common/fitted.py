"""What the surrogate methods ask of a fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from sobol_core.arrays import Floats, Integers


class Part(NamedTuple):
    """A part h of a function g: E[g | x_u] - E[g], or if `total`, g - E[g | x_-u].

    A `shapley` part takes 1 / |v| of each ANOVA term v that holds the factor u, both in its values
    and in its covariance. Only an expansion is asked for one; other fits are sampled.
    """

    columns: tuple[int, ...]
    total: bool = False
    shapley: bool = False


class Surrogate(Protocol):
    def predict(self, points: Floats) -> Floats:
        """The values (n, q) at physical points (n, d)."""

    def to_data(self) -> Mapping[str, Any]:
        """Plain data from which the predictions can be made again."""


class Fitted(Surrogate, Protocol):
    """A function of independent inputs, with q columns, whose ANOVA terms are known exactly."""

    @property
    def warm_start(self) -> object:
        """Small plain data that speeds up the next fit."""

    def covariances(self, parts: Sequence[Part]) -> Floats:
        """For each part, its covariance matrix over the columns: (parts, q, q)."""

    def effects(self, points: Floats, parts: Sequence[Part]) -> Floats:
        """Each part's values at the points: (n, parts, q)."""

    def without(self, folds: Sequence[Integers]) -> "Fitted":
        """Side by side, the q columns of the fit made without each fold's rows."""

    def select(self, columns: slice) -> "Fitted":
        """The same function with only these columns."""
