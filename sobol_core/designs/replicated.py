"""Nested pairs of designs that hold the same values of each factor, in other combinations.

Every increment is replicated by itself, so the estimates can be updated from it alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.pairing import partner_columns
from sobol_core.designs.schedule import Doubling, Schedule
from sobol_core.designs.simplex import subdivided_simplex
from sobol_core.designs.sobol import Streams, nested_strata, sobol_points, sobol_positions
from sobol_core.inputs.space import Factor


class Levels(NamedTuple):
    """The level of each factor in each row of the two designs, (rows, factors)."""

    left: Integers
    right: Integers


class ReplicatedDesign(Protocol):
    @property
    def schedule(self) -> Schedule: ...

    def levels(self, increment: int) -> Levels: ...

    def values(self, increment: int) -> Floats:
        """The unit coordinates of the increment's levels, (levels, inputs)."""


def unit_points(design: ReplicatedDesign, factors: Sequence[Factor], increment: int) -> Floats:
    """(2 rows, inputs): the rows of the left design, then those of the right one."""
    values, levels = design.values(increment), np.concatenate(design.levels(increment))
    owners = np.empty(values.shape[1], dtype=np.int64)
    for number, factor in enumerate(factors):
        owners[list(factor.columns)] = number
    return np.take_along_axis(values, levels[:, owners], axis=0)


def permutations(rng: np.random.Generator, size: int, count: int) -> Integers:
    """Independent permutations of 0 .. size - 1, as `count` columns."""
    return rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1).T


def with_groups(strata: Floats, factors: Sequence[Factor], rng: np.random.Generator) -> Floats:
    """Stratified columns as levels: a group's members are paired at random, or kept ascending."""
    values = strata.copy()
    for factor in factors:
        if factor.kind == "ordered":
            values[:, factor.columns] = subdivided_simplex(rng, len(values), len(factor.columns))
        else:
            for column in factor.columns[1:]:
                values[:, column] = rng.permutation(values[:, column])
    return values


def dimension_of(factors: Sequence[Factor]) -> int:
    return sum(len(factor.columns) for factor in factors)


@dataclass(frozen=True)
class LatinDesign:
    """Nested Latin hypercubes (Qian 2009), replicated by permuting each new block's columns.

    When `collision_free`, two rows that share one factor's level share no other. That needs at
    least as many rows in an increment as there are factors.
    """

    factors: Sequence[Factor]
    streams: Streams
    schedule: Doubling
    collision_free: bool = False

    def levels(self, increment: int) -> Levels:
        rng, size = self.streams("levels", increment), self.schedule.size(increment)
        left = permutations(rng, size, len(self.factors))
        if not self.collision_free:
            return Levels(left, permutations(rng, size, len(self.factors)))
        rotations = rng.choice(size, len(self.factors), replace=False)
        rows = (np.arange(size)[:, None] + rotations) % size
        return Levels(left, np.take_along_axis(left, rows, axis=0))

    def values(self, increment: int) -> Floats:
        start, stop = self.schedule.span(increment)
        scrambling = self.streams("scrambling", self.schedule.unit(increment))
        strata = nested_strata(scrambling, dimension_of(self.factors), stop)[start:stop]
        return with_groups(strata, self.factors, self.streams("groups", increment))


@dataclass(frozen=True)
class SobolDesign:
    """Two Sobol' sequences whose matching columns share a scrambling (Gilquin 2016, 5.3.1)."""

    factors: Sequence[Factor]
    streams: Streams
    schedule: Doubling

    def levels(self, increment: int) -> Levels:
        start, stop = self.schedule.span(increment)
        count = len(self.factors)
        partners = partner_columns(count)
        positions = sobol_positions(max(partners) + 1, start, stop) - start
        # Unshifted, the sequences start at the same point and lean towards the same strata, which
        # would pass for an effect of every factor.
        rng = self.streams("shift", self.schedule.unit(increment))
        shift = rng.integers(self.schedule.first, size=count)
        return Levels(positions[:, :count], positions[:, partners] ^ shift)

    def values(self, increment: int) -> Floats:
        start, stop = self.schedule.span(increment)
        rng = self.streams("scrambling", self.schedule.unit(increment))
        values = nested_strata(rng, dimension_of(self.factors), stop)[start:stop]
        for factor in self.factors:
            if len(factor.columns) > 1:
                values[:, factor.columns] = sobol_points(rng, len(factor.columns), start, stop)
        return values
