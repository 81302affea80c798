"""Products of one orthonormal function of each input, and their values at points."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.expansions.polynomials import (
    Family,
    bounded_polynomials_of,
    polynomials_of,
)


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """A family for each independent input. A multi-index (d,) picks a function of each family."""

    space: InputSpace
    families: tuple[Family, ...]

    @staticmethod
    @lru_cache(maxsize=32)
    def polynomial(space: InputSpace, bounded: frozenset[int] = frozenset()) -> "TensorBasis":
        """Each distribution's own polynomials, or for the columns in `bounded` its bounded ones."""
        families = (
            (bounded_polynomials_of(d) if column in bounded else None) or polynomials_of(d)
            for column, d in enumerate(space.distributions)
        )
        return TensorBasis(space, tuple(families))

    @cached_property
    def sizes(self) -> Integers:
        """The number of functions of each input, with the constant."""
        return np.array([len(family.degrees) for family in self.families])

    @cached_property
    def offsets(self) -> Integers:
        """Where each input's functions start in the list of all of them."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def degrees(self) -> Integers:
        """The degree of each function in the list of all of them."""
        return np.concatenate([family.degrees for family in self.families])

    @cached_property
    def columns(self) -> Integers:
        """The input of each function in the list of all of them."""
        return np.repeat(np.arange(len(self.families)), self.sizes)

    def tabulate(self, points: Floats) -> "BasisValues":
        """Every input's functions at physical points (n, d)."""
        columns = zip(self.families, points.T, strict=True)
        return BasisValues(self, np.vstack([family(column) for family, column in columns]))


@dataclass(frozen=True, eq=False)
class BasisValues:
    """The one-input functions at n points, as (functions, n)."""

    basis: TensorBasis
    values: Floats

    def __len__(self) -> int:
        return self.values.shape[1]

    def rows(self, chosen: Integers | Booleans | slice) -> "BasisValues":
        """The table of some of the points."""
        return BasisValues(self.basis, np.ascontiguousarray(self.values[:, chosen]))

    def products(self, multi_indices: Integers) -> Floats:
        """The basis functions (P, d) at the points, as (P, n)."""
        # Only the few inputs that a function depends on are multiplied, however many there are.
        function, column = np.nonzero(multi_indices)
        place = np.arange(len(function)) - np.searchsorted(function, function)
        factors = np.zeros((place.max(initial=0) + 1, len(multi_indices)), dtype=int)
        factors[place, function] = self.basis.offsets[column] + multi_indices[function, column]
        products = self.values[factors[0]]
        for factor in factors[1:]:
            if 2 * np.count_nonzero(factor) > len(factor):
                products *= self.values[factor]
            else:
                products[factor > 0] *= self.values[factor[factor > 0]]
        return products
