"""Runs that release the inputs that screening has fixed, and what follows from them.

A release is one series of group tests around the best run, or a tuning of the fixed inputs there.
It measures what fixing them costs, and the search takes up those that matter. After a brief
screening, the calibration also opens with group tests, which choose the inputs to begin with.
"""

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.screening.group_tests import GroupTests, Suspect, Unit
from sobol_core.calibration.screening.tuning import Moves, Tuning
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History

# The key of a block's state, beside the search's own.
_KEY = "release"
# Each input moves this share of its range one way and then the other, wrapping round at the ends.
# No parabola has the same value at three places, so an optimum midway cannot hide an effect.
_STEPS = (1 / 3, -1 / 3)
MOVES = len(_STEPS)


class ReleaseState(BaseModel):
    """What each block of a release stores. The `opening` one comes before the search.

    `taken` are the columns that earlier ones took up, and the search has `room` for so many more.
    A gain of over `margin` leaves the set of nearly as good points behind.
    """

    tests: GroupTests | Tuning
    margin: float
    room: int
    taken: tuple[int, ...] = ()
    opening: bool = False

    def block(
        self, points: Floats, search_state: Mapping[str, object], constants: Mapping[str, float]
    ) -> Block:
        return Block(points, {**search_state, _KEY: self.model_dump()}, constants=constants)


def is_release(block: Block) -> bool:
    return _KEY in block.state


class Release(NamedTuple):
    """A release so far: its last `state`, its runs as `moves`, and the step after its last block.

    It takes up `columns`. The `large` ones have each shown an effect that matters, whether or not
    there is room for them. Only group tests have `suspects`, and only a tuning has `tuned` columns:
    those that its best run has moved.
    """

    state: ReleaseState
    moves: Moves
    end: int
    columns: set[int]
    large: set[int]
    suspects: tuple[Suspect, ...] = ()
    tuned: tuple[int, ...] = ()

    @property
    def is_tuning(self) -> bool:
        return isinstance(self.state.tests, Tuning)

    @property
    def runs(self) -> int:
        return len(self.moves.changes)

    @property
    def gain(self) -> float:
        """How far its best run's loss is under that of the point that it began from."""
        return float(np.fmax.reduce(-self.moves.changes, initial=0.0))

    @property
    def lowest(self) -> float:
        """The least loss of its runs and that point."""
        return self.state.tests.loss - self.gain

    @property
    def taken(self) -> tuple[int, ...]:
        """By this release and those before it."""
        return tuple(sorted({*self.state.taken, *self.columns}))


def past_releases(space: InputSpace, history: History, losses: Floats) -> list[Release]:
    """`losses` are those of the history's runs; NaN where one failed or is infeasible."""
    releases: list[Release] = []
    stop = 0
    for step, block in enumerate(history.blocks):
        start, stop = stop, stop + len(block)
        if not is_release(block):
            continue
        state, own = ReleaseState.model_validate(block.state[_KEY]), losses[start:stop]
        tests = state.tests
        moves = Moves(np.tile(tests.base, (len(block), 1)), block.points, own - tests.loss)
        if not tests.is_first:
            moves = releases.pop().moves.joined(moves)
        if isinstance(tests, GroupTests):
            releases.append(_after_tests(state, moves, step + 1, tests.suspects(own)))
        else:
            gains = tests.gains(space, moves_since_opening(releases).joined(moves))
            releases.append(_after_tuning(state, moves, step + 1, gains))
    return releases


def moves_since_opening(releases: list[Release]) -> Moves:
    """The opening's own were made far from the optimum, where the effects may be quite other."""
    moves = Moves(*(part[:0] for part in releases[0].moves))
    for release in releases[1:]:
        moves = moves.joined(release.moves)
    return moves


def _after_tests(state: ReleaseState, moves: Moves, end: int, suspects: list[Suspect]) -> Release:
    columns: set[int] = set()
    for suspect in suspects:
        if len(columns) + len(suspect.columns) <= state.room:
            columns.update(suspect.columns)
    large = {column for suspect in suspects for column in suspect.columns}
    return Release(state, moves, end, columns, large, tuple(suspects))


def _after_tuning(state: ReleaseState, moves: Moves, end: int, gains: dict[Unit, float]) -> Release:
    """It takes nothing up, since it comes when the search has ended."""
    changes = np.nan_to_num(moves.changes)
    is_moved = (moves.points != moves.bases)[changes.argmin()] & (changes.min() < 0)
    units = [unit for unit in gains if is_moved[list(unit)].any()]
    large = {column for unit in units if gains[unit] > state.margin for column in unit}
    return Release(state, moves, end, set(), large, tuned=tuple(chain(*units)))


def first_tests(
    runs: KnownRuns,
    base: int,
    units: list[Unit],
    count: int,
    rng: np.random.Generator,
    *,
    fall: float,
    rise: float | None,
) -> GroupTests:
    """Of `units` in `count` groups, around the run `base`."""
    space, point = runs.domain.space, runs.points[base]
    whole = Domain(space, range(space.dimension), runs.domain.start)
    centre, signs = whole.encode(point[None]), rng.choice([-1, 1], space.dimension)
    targets = whole.decode(whole.spread((centre + np.outer(_STEPS, signs)) % 1))
    parts = np.array_split(np.arange(len(units)), min(count, len(units)))
    return GroupTests(
        base=point.tolist(),
        loss=runs.losses[base],
        targets=targets.tolist(),
        fall=fall,
        rise=rise,
        groups=tuple(tuple(units[i] for i in part) for part in parts),
    )
