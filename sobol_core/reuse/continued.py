"""A design for today's inputs that takes as many of its rows as it can from an earlier one.

Think of a design for the density q as points that arrive at the rate q(x), one in each unit of
time. An earlier design of N rows for the density p holds N p(x) points near x, which is all that
is due there until the time N r(x), with r = p / q. So

- its row i arrives at the time i r(x), which thins it where q has fallen, and
- row j of a fresh design arrives at the time j, but is skipped if j < N r(x), which tops it up.

By any time T the two have brought min(T q, N p) + max(T q - N p, 0) = T q points. Hence the first
rows in order of arrival are a sample of q, however many are taken. New runs are made only where
the stored ones are too thin.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.designs.nested import design_points
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, generator
from sobol_core.reuse.density import density_ratio


class InheritedState(NamedTuple):
    """Of a block of inherited runs. The fields' names are the stored keys.

    Its first rows are of an earlier design of `size` rows, and arrive at `times`, which ascend.
    `space` is the identity of that design's inputs. The other rows follow no known distribution.
    `stream` names the scrambling of the fresh design.
    """

    stream: int
    times: tuple[float, ...] = ()
    size: int = 0
    space: Any = None

    @classmethod
    def of(cls, block: Block) -> "InheritedState":
        return cls(**block.state)


class Rows(NamedTuple):
    """The first rows of a design, and the places of the inherited ones among them."""

    points: Floats
    inherited: Integers


@dataclass(frozen=True, eq=False)
class ContinuedDesign:
    """The design for `space` of an analysis that began with the `inherited` runs."""

    space: InputSpace
    seed: int
    inherited: Block

    def first_rows(self, count: int) -> Rows:
        times = np.array(self._state.times, float)
        horizon = max(count, 1)
        while True:
            fresh, fresh_times = self._fresh(horizon)
            due = np.count_nonzero(times < horizon)
            if due + len(fresh) >= count:
                break
            horizon *= 2
        order = np.argsort(np.concatenate([times[:due], fresh_times]), kind="stable")[:count]
        points = np.concatenate([self.inherited.points[:due], fresh])[order]
        return Rows(points, np.flatnonzero(order < due))

    def rows_for(self, new_runs: int) -> int:
        """The first rows that hold as many inherited runs as so many new ones can bring in."""
        places = self.first_rows(len(self._state.times) + new_runs).inherited
        return int(places[-1]) + 1 if len(places) else 0

    def unit_points(self, purpose: str, start: int, stop: int, sample: int = 0) -> Floats:
        """Rows of a Sobol' design that is independent of every inherited run.

        Under the earlier design's scrambling, each would be the near twin of a stored run.
        """

        def stream(part: str, step: int) -> np.random.Generator:
            return generator(self.seed, f"{purpose}/{self._state.stream}/{part}", step)

        return design_points(stream, self.space.dimension, start, stop, sample)

    @cached_property
    def _state(self) -> InheritedState:
        return InheritedState.of(self.inherited)

    def _fresh(self, horizon: int) -> tuple[Floats, Floats]:
        """The fresh rows that arrive before the time `horizon`, and when they do."""
        state = self._state
        points = self.space.from_unit(self.unit_points("fresh", 0, horizon))
        times: Floats = np.arange(horizon, dtype=float) + arrival_offset(self.seed, state.stream)
        if not state.size:
            return points, times
        earlier = InputSpace.from_identity(state.space)
        is_covered = times < state.size * density_ratio(earlier, self.space, points)
        return points[~is_covered], times[~is_covered]


def arrival_offset(seed: int, stream: int) -> float:
    """Where in its unit of time a row arrives. It is random, so that rounding favours no place."""
    return generator(seed, f"arrival/{stream}").random()
