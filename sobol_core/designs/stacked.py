"""Replicated designs that stack blocks of one size on a fixed grid, never visiting a cell twice.

These are the additive Sobol' design and the nested orthogonal arrays (Gilquin 2016, 5.3.2 and
4.3.2). Each block draws its levels' values afresh within their strata: values fixed once would
leave an error that no number of blocks removes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.galois import field_tables, orthogonal_array
from sobol_core.designs.replicated import Levels, dimension_of, permutations, with_groups
from sobol_core.designs.sobol import Streams, nested_strata, sobol_positions
from sobol_core.inputs.space import Factor

# Every block is an independent draw; beyond this many they share the jackknife's units.
_UNITS = 64
# After this many relabellings in a row that visit a cell again, the design has run out.
_REJECTIONS = 1000


class GridBlock(NamedTuple):
    order: int
    levels: Levels


@dataclass(frozen=True)
class StackedDesign:
    """The blocks of `source`, which is read once and only as far as they are asked for."""

    factors: Sequence[Factor]
    streams: Streams
    source: Iterator[GridBlock]
    _blocks: list[GridBlock] = field(default_factory=list)

    @property
    def schedule(self) -> "StackedDesign":
        return self

    def size(self, increment: int) -> int:
        self._blocks.extend(islice(self.source, max(0, increment + 1 - len(self._blocks))))
        return len(self._blocks[increment].levels.left) if increment < len(self._blocks) else 0

    def unit(self, increment: int) -> int:
        return increment % _UNITS

    def levels(self, increment: int) -> Levels:
        return self._block(increment).levels

    def values(self, increment: int) -> Floats:
        rng, order = self.streams("jitter", increment), self._block(increment).order
        jitter = rng.random((order, dimension_of(self.factors)))
        return with_groups((np.arange(order)[:, None] + jitter) / order, self.factors, rng)

    def _block(self, increment: int) -> GridBlock:
        self.size(increment)
        return self._blocks[increment]


def additive_blocks(streams: Streams, order: int, factors: int) -> Iterator[GridBlock]:
    """Cosets of two Sobol' nets of `order` points, a power of two."""
    positions = sobol_positions(2 * factors, 0, order)

    def side(number: int) -> Iterator[Integers]:
        rng, net = streams("cosets", number), np.hsplit(positions, 2)[number]
        strata = (nested_strata(rng, factors, order) * order).astype(np.int64)
        for shift in _coset_leaders(rng, order, factors, fixed=1):
            yield np.take_along_axis(strata, net ^ shift, axis=0)

    return _paired(order, side(0), side(1))


def algebraic_blocks(streams: Streams, order: int, factors: int) -> Iterator[GridBlock]:
    """The order^(factors - 2) cosets of one orthogonal array, in random order."""

    def side(number: int) -> Iterator[Integers]:
        rng, array = streams(f"cosets/{order}", number), orthogonal_array(order, factors)
        sums, labels = field_tables(order)[0], permutations(rng, order, factors)
        for shift in _coset_leaders(rng, order, factors, fixed=2):
            yield np.take_along_axis(labels, sums[array, shift], axis=0)

    return _paired(order, side(0), side(1))


def accept_reject_blocks(streams: Streams, order: int, factors: int) -> Iterator[GridBlock]:
    """Random relabellings of one orthogonal array, for as long as one with new rows turns up."""

    def side(number: int) -> Iterator[Integers]:
        rng, array = streams(f"relabelling/{order}", number), orthogonal_array(order, factors)
        visited: set[bytes] = set()
        rejections = 0
        while rejections < _REJECTIONS:
            block = np.take_along_axis(permutations(rng, order, factors), array, axis=0)
            if any(row.tobytes() in visited for row in block):
                rejections += 1
                continue
            visited.update(row.tobytes() for row in block)
            rejections = 0
            yield block

    return _paired(order, side(0), side(1))


def refined(
    blocks: Callable[[int], Iterator[GridBlock]], orders: Iterable[int], each: int
) -> Iterator[GridBlock]:
    """At most `each` blocks on every grid but the last, which goes on until it runs out."""
    *coarse, finest = orders
    for order in coarse:
        yield from islice(blocks(order), each)
    yield from blocks(finest)


def _paired(order: int, left: Iterator[Integers], right: Iterator[Integers]) -> Iterator[GridBlock]:
    return (GridBlock(order, Levels(*pair)) for pair in zip(left, right, strict=False))


def _coset_leaders(
    rng: np.random.Generator, order: int, factors: int, fixed: int
) -> Iterator[Integers]:
    """Every shift that starts with `fixed` zeros, once, in random order."""
    drawn: set[bytes] = set()
    while len(drawn) < order ** (factors - fixed):
        shift = rng.integers(order, size=factors)
        shift[:fixed] = 0
        if shift.tobytes() not in drawn:
            drawn.add(shift.tobytes())
            yield shift
