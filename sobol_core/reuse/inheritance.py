"""The stored runs that a surrogate method begins with, and the part that each may play.

Any run in the space can train a surrogate. To test it, a run must follow today's distribution and
be unlike all that trained it, so only the rows of an earlier space-filling design are candidates.
"""

import json
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_core.reuse.continued import InheritedState, arrival_offset
from sobol_core.reuse.density import are_comparable, density_ratio
from sobol_core.reuse.placing import place, with_former_values

# A dense fit takes no more, so further runs that could only train it are left where they are.
MOST_TRAINING_RUNS = 2000
# In probability. Two values of a continuous input that are this close have a common origin.
_SAME_VALUE = 1e-9
# A run is the twin of one of the design within this share of the design's usual spacing.
_TWIN_DISTANCE = 0.25
# The rows on which that spacing is measured.
_SPACING_ROWS = 200


class EarlierDesign(NamedTuple):
    """The first rows of a design that follows the distribution of `space`, in their order.

    All of them have been run, the failed ones included.
    """

    space: InputSpace
    points: Floats


class Candidates(NamedTuple):
    """The rows of one earlier design that lie in today's space, as its points.

    `rows` are their places among the design's `size`, and `ratios` is p / q at each. `source` is
    the design's place among those that were offered, and `space` its own.
    """

    source: int
    space: InputSpace
    size: int
    points: Floats
    rows: Integers
    ratios: Floats


def best_candidates(space: InputSpace, designs: Sequence[EarlierDesign]) -> Candidates | None:
    """Of the design that spares the most runs; of equals, the last.

    Designs are never pooled, since under one seed they are copies of each other.
    """
    horizon = max((len(design.points) for design in designs), default=0)
    best, most = None, 1
    for source, design in enumerate(designs):
        earlier = with_former_values(design.space, space)
        if not are_comparable(earlier, space):
            continue
        points, inside = place(space, design.space.columns(design.points))
        ratios = np.full(len(points), np.inf)
        if inside.any():
            ratios[inside] = density_ratio(earlier, space, points[inside])
        rows = np.flatnonzero(np.isfinite(ratios))
        if (spared := int(np.count_nonzero((rows + 0.5) * ratios[rows] < horizon))) >= most:
            best = Candidates(source, earlier, len(points), points[rows], rows, ratios[rows])
            most = spared
    return best


def inherited_block(
    space: InputSpace, seed: int, candidates: Candidates | None, others: Floats
) -> Block | None:
    """The runs to begin with; None if there are none.

    `others` are the successful runs in the space, in an order that has nothing to do with their
    values. They may include the candidates.
    """
    judges = candidates.points if candidates else others[:0]
    points = np.concatenate([judges, _without_twins(space, others, judges)])
    if not len(points):
        return None
    stream = zlib.crc32(points.tobytes(), zlib.crc32(json.dumps(space.identity()).encode()))
    state = InheritedState(stream)
    if candidates:
        times = (candidates.rows + arrival_offset(seed, stream)) * candidates.ratios
        order = np.argsort(times, kind="stable")
        points[: len(order)] = points[order]
        identity = candidates.space.identity()
        state = InheritedState(stream, tuple(times[order].tolist()), candidates.size, identity)
    return Block(points, state._asdict())


def training_rows(history: History, room: int) -> Integers:
    """The first `room` distinct inherited runs that succeeded, and that the design lacks as yet."""
    if history.inherited is None or room <= 0:
        return np.empty(0, np.int64)
    seen, rows = {point.tobytes() for block in history.blocks for point in block.points}, []
    for row in np.flatnonzero(history.inherited.succeeded):
        if (key := history.inherited.points[row].tobytes()) not in seen:
            seen.add(key)
            rows.append(row)
    return np.array(rows[:room], np.int64)


def count_in_design(history: History) -> int:
    """The distinct inherited runs that have become rows of the design."""
    if history.inherited is None:
        return 0
    own = {point.tobytes() for block in history.blocks for point in block.points}
    return len(own.intersection(point.tobytes() for point in history.inherited.points))


def _without_twins(space: InputSpace, others: Floats, judges: Floats) -> Floats:
    """A held-out run is no test of a fit that has seen its twin.

    Pick-freeze makes twins by changing one input of a run, a search by starting from the best
    runs, and a spreadsheet by rounding.
    """
    if not len(judges) or not len(others):
        return others[:MOST_TRAINING_RUNS]
    unit, judged = _places(space, others), _places(space, judges)
    is_apart = np.ones(len(others), bool)
    for column, distribution in enumerate(space.distributions):
        if not distribution.is_discrete:
            is_apart &= ~_shares_a_value(unit[:, column], judged[:, column])
    rows, tree = np.flatnonzero(is_apart)[:MOST_TRAINING_RUNS], KDTree(judged)
    spacing = np.median(tree.query(judged[:_SPACING_ROWS], k=[2])[0]) if len(judged) > 1 else 0.0
    return others[rows[tree.query(unit[rows])[0] > _TWIN_DISTANCE * spacing]]


def _places(space: InputSpace, points: Floats) -> Floats:
    return np.column_stack([each.cdf(points[:, i]) for i, each in enumerate(space.distributions)])


def _shares_a_value(values: Floats, known: Floats) -> Booleans:
    known = np.sort(known)
    below, above = (np.searchsorted(known, values + side * _SAME_VALUE) for side in (-1, 1))
    return below < above
