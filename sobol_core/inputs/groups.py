"""Inputs that are judged together, and may depend on each other."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.settings import Settings


class Group(Settings):
    """One `[[groups]]` table."""

    name: str = Field("", description="Name in the results; by default the inputs joined by `+`.")
    inputs: tuple[str, ...] = Field(min_length=1, description="The members, in order.")
    kind: Literal["plain", "ordered", "correlated", "fractions"] = Field(
        "plain",
        description="`ordered` keeps the members ascending; `correlated` is a copula; `fractions` "
        "sum to 1.",
    )
    correlation: float | tuple[tuple[float, ...], ...] | None = Field(
        None, description="The Gaussian copula's matrix, or one number for every pair."
    )
    separate: bool = Field(
        False,
        description="Give each member of a correlated group its own indices, and Shapley effects.",
    )

    @model_validator(mode="before")
    @classmethod
    def _imply_kind(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("correlation") is not None:
            return {"kind": "correlated"} | values
        return values

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if (self.kind == "correlated") != (self.correlation is not None):
            raise InputError('give it with kind = "correlated", and only then.', "correlation")
        if self.kind == "correlated":
            self._cholesky()
        elif self.separate:
            raise InputError(
                "only a correlated group can give its members their own indices; give a "
                "correlation, or remove this key.",
                "separate",
            )
        return self

    @property
    def label(self) -> str:
        return self.name or "+".join(self.inputs)

    @property
    def matrix(self) -> Floats:
        """A correlated group's correlations (members, members)."""
        return np.where(np.eye(len(self.inputs), dtype=bool), 1.0, self.correlation or 0)

    def couple(self, unit: Floats) -> Floats:
        """Independent uniforms (n, members) to uniforms with the group's order or copula."""
        if self.kind == "ordered":
            return np.sort(unit, axis=1)
        if self.kind == "correlated":
            normal = special.ndtri(np.clip(unit, 1e-16, 1 - 1e-16))
            # Not a BLAS product: a point's values must not depend on the size of its block.
            mixed = sum(map(np.outer, normal.T, self._cholesky().T))
            return special.ndtr(mixed)
        return unit

    def uncouple(self, unit: Floats) -> Floats:
        """A point that `couple` maps to `unit`."""
        if self.kind != "correlated":
            return unit
        normal = special.ndtri(np.clip(unit, 1e-16, 1 - 1e-16))
        return special.ndtr(np.linalg.solve(self._cholesky(), normal.T).T)

    def _cholesky(self) -> Floats:
        size = len(self.inputs)
        try:
            matrix = np.array(self.correlation, dtype=float)
            if matrix.ndim == 0:
                matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
            symmetric = matrix.shape == (size, size) and np.allclose(matrix, matrix.T)
            if symmetric and np.allclose(np.diag(matrix), 1):
                return np.linalg.cholesky(matrix).astype(float)
        except ValueError:
            pass
        raise InputError(
            f"give a symmetric, positive definite {size} x {size} matrix with a unit diagonal.",
            "correlation",
        )
