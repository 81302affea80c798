"""Indices from two replicated designs, at a cost that does not grow with the number of inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np
from pydantic import Field, JsonValue

from sobol_core.arrays import Floats, Integers, mean_of_finite
from sobol_core.designs import stacked
from sobol_core.designs.galois import next_prime_power, prime_power
from sobol_core.designs.replicated import (
    LatinDesign,
    Levels,
    ReplicatedDesign,
    SobolDesign,
    unit_points,
)
from sobol_core.designs.schedule import Doubling, Schedule
from sobol_core.errors import InputError
from sobol_core.estimators import walsh
from sobol_core.estimators.moments import (
    REPLICA_MOMENTS,
    Readout,
    powers,
    read_replicas,
    replica_moments,
)
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.model_free.bases.incremental import (
    Integrands,
    ModelFreeMethod,
    ModelFreeState,
    PickFreezeSettings,
    increments_in,
    increments_of,
)

_ARRAYS = {"algebraic": stacked.algebraic_blocks, "accept-reject": stacked.accept_reject_blocks}
# A block of two such arrays is already 32,768 runs.
_MOST_ARRAY_LEVELS = 128
# Beyond this many factors, a few orthogonal arrays cost as much as a whole Latin design.
_MOST_ARRAY_FACTORS = 33
# The jackknife needs a few independent blocks from the start.
_FIRST_BLOCKS = 4
# The rows that each Latin hypercube starts with; a Sobol' net needs four times as many.
_FIRST_ROWS = 8
# Independent randomisations for the jackknife. Sobol' nets gain more from size, so they are fewer.
_SOBOL_SCRAMBLINGS = 8
_LATIN_RANDOMISATIONS = 16
# The default `strata` of `sobol-additive`.
_ADDITIVE_LEVELS = 64
# The bias of shared values falls only with a finer grid, so each serves only so many blocks.
_BLOCKS_A_GRID = 6
# Each grid's blocks are about twice as large as the one before's.
_GRIDS = (11, 16, 23, 32, 47, 64, 89, _MOST_ARRAY_LEVELS)


class ReplicatedSettings(PickFreezeSettings):
    design: (
        Literal["sobol", "sobol-additive", "latin", "collision-free", "algebraic", "accept-reject"]
        | None
    ) = Field(
        None,
        description="`algebraic` and `accept-reject` stack orthogonal arrays, as `second` and "
        "`closed` need. By default `algebraic` where inputs and budget allow, else `latin`.",
    )
    strata: int | None = Field(
        None,
        ge=2,
        le=65_536,
        description="Strata of an input in each block: a prime power for orthogonal arrays (by "
        "default it grows with the design), a power of 2 for `sobol-additive` (64).",
    )
    estimator: Literal["monod", "janon", "sobol"] = Field(
        "monod", description="The formula for the index that two runs share."
    )


@dataclass(frozen=True)
class ReplicatedState(ModelFreeState):
    """The `design` is stored, since the default one depends on the budget at the start."""

    design: str


class Replicated(ModelFreeMethod[ReplicatedSettings]):
    """A block holds, for each of its increments, the left design's rows and then the right's."""

    settings_class = ReplicatedSettings
    kinds = ("first", "second", "closed")

    def configure(self) -> None:
        self.first_choice = self.settings.design or self._default_design()
        self._check_choices()
        self._designs = {self.first_choice: self._build_design(self.first_choice)}
        self.width = REPLICA_MOMENTS * (self.count + len(self.pairs[0]))

    def next_block(self, history: History) -> Block | Stop:
        name, design = self._name(history), self._design(history)
        start = increments_in(history).stop
        if history.blocks:
            stop = self.extent(history, start, (self.growth(history) - 1) * history.runs / 2, 2)
        else:
            schedule = design.schedule
            units = schedule.units if isinstance(schedule, Doubling) else _FIRST_BLOCKS
            stop = self.extent(history, 0, units * schedule.size(0), 2, min(units, 2))
        if isinstance(stop, Stop):
            return stop
        if stop == start:
            return Stop(
                "limit",
                f"The {name} design has run out after {start:,} blocks: no further "
                "block avoids the cells that are already visited. A larger `strata` gives more.",
            )
        unit = [unit_points(design, self.space.factors, n) for n in range(start, stop)]
        state = ReplicatedState(range(start, stop), name)
        return state.block(self.space.from_unit(np.concatenate(unit)))

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        design, room = self._design(history), self.remaining(history) - len(proposed)
        increments = self.increments_after(proposed, design.schedule, count / 2, room / 2)
        unit = [unit_points(design, self.space.factors, n) for n in increments]
        return self.space.from_unit(np.concatenate(unit))[:count] if unit else proposed.points[:0]

    def schedule_of(self, history: History) -> Schedule:
        return self._design(history).schedule

    def moments(self, history: History, increment: int) -> Iterator[Floats]:
        outputs, levels = self._outputs(history, increment), self._design(history).levels(increment)
        chance = np.nan_to_num(mean_of_finite(outputs, axis=1).prod(axis=0))
        left, right = map(powers, outputs)
        if self._name(history) in _ARRAYS:
            # Every row at a level is a partner; over them, the other factors' main effects cancel.
            order = math.isqrt(len(levels.left))
            by_level = np.argsort(levels.right, axis=0, kind="stable").T.reshape(-1, order)
            means = reduce(np.add, (right[:, rows] for rows in by_level.T)) / order
            matches = [(means, levels.left + order * np.arange(self.count))]
        else:
            matches = [(right, _partners(levels))]
        if self.wants_pairs:
            i, j = self.pairs
            cells = Levels(*(side[:, i] * order + side[:, j] for side in levels))
            matches.append((right, _partners(cells)))
        for batch in self.batches(history, len(levels.left)):
            own = left[:, batch, None]
            moments = [replica_moments(own, table[:, at[batch]], chance) for table, at in matches]
            yield np.concatenate(moments, axis=1)

    def read(self, history: History, sums: Floats) -> Readout:
        singles, doubles = np.split(sums, [REPLICA_MOMENTS * self.count], axis=-2)
        first = read_replicas(singles, self.settings.estimator)
        if self._name(history) == "collision-free":
            # With no level ever shared, the other inputs' effects are slightly opposed in a pair.
            opposed = len(increments_in(history)) / (history.runs / 2)
            first = first._replace(above=opposed * (1 - np.clip(first.value, 0, 1)))
        readouts = {"first": first}
        if self.wants_pairs:
            closed = readouts["closed"] = read_replicas(doubles, self.settings.estimator)
            alone = sum(first.of_terms(members).value for members in self.pairs)
            # The bias is added once and taken away twice.
            readouts["second"] = closed._replace(
                value=closed.value - alone, below=closed.above, above=closed.below
            )
        joined = Readout.joined([readouts[kind] for kind in self.requested])
        if self._name(history) not in _ARRAYS:
            return self.with_unseen(history, joined)
        # An array of q^2 rows has only q values of each input.
        sizes = map(self.schedule_of(history).size, increments_in(history))
        values = history.memo((self, "values"), lambda: sum(map(math.isqrt, sizes)))
        joined = joined._replace(concentration=joined.concentration * history.runs / (2 * values))
        return self.with_unseen(history, joined, values)

    def integrands(self, history: History) -> Iterator[Integrands]:
        increments = increments_in(history)
        left, right = np.concatenate([self._outputs(history, n) for n in increments], axis=1)
        design = self._design(history)
        offsets = np.cumsum([0, *map(design.schedule.size, increments)])
        rows = np.concatenate([_partners(design.levels(n)) + offsets[n] for n in increments])
        for factor in range(self.count):
            b, c = left, right[rows[:, factor]]
            centre = mean_of_finite((b + c) / 2)
            b, c = b - centre, c - centre
            yield [factor], (b * c)[:, None], (b * b + c * c) / 2, (b + c) / 2

    def details(self, history: History, indices: Indices) -> dict[str, JsonValue]:
        return {
            "explanation": f"Two replicated {self._name(history)} designs of "
            f"{history.runs // 2:,} points, with {self.interval} intervals.",
            "design": self._name(history),
        }

    def _name(self, history: History) -> str:
        return ReplicatedState.of(history.blocks[0]).design if history.blocks else self.first_choice

    def _design(self, history: History) -> ReplicatedDesign:
        if (name := self._name(history)) not in self._designs:
            self._designs[name] = self._build_design(name)
        return self._designs[name]

    def _default_design(self) -> str:
        if self.wants_pairs or self.settings.strata:
            return "algebraic"
        if self.interval == "walsh":
            return "sobol"
        if self.interval != "jackknife" or not 3 <= self.count <= _MOST_ARRAY_FACTORS:
            return "latin"
        first_block = _FIRST_BLOCKS * 2 * self._array_orders()[0] ** 2
        return "algebraic" if first_block <= self.settings.max_runs else "latin"

    def _outputs(self, history: History, increment: int) -> Floats:
        """(2, rows, columns): of the left and the right design."""
        block = next(block for block in history.blocks if increment in increments_of(block))
        increments, size = increments_of(block), self.schedule_of(history).size
        ends = block.memo((self, "ends"), lambda: 2 * np.cumsum([0, *map(size, increments)]))
        place = increments.index(increment)
        outputs = self.centred(history, block.outputs[ends[place] : ends[place + 1]])
        return outputs.reshape(2, -1, outputs.shape[1])

    def _check_choices(self) -> None:
        name, settings = self.first_choice, self.settings
        if self.wants_pairs and name not in _ARRAYS:
            raise InputError(
                f"the {name} design gives first-order indices only; use algebraic or "
                "accept-reject, or leave this key out.",
                "design",
            )
        if self.interval == "walsh" and (name, settings.estimator) != ("sobol", "monod"):
            raise InputError(
                "the Walsh bound needs first-order indices, the sobol design and the monod "
                "estimator; choose those, or another interval.",
                "interval",
            )
        if settings.strata is not None and name not in (*_ARRAYS, "sobol-additive"):
            raise InputError(f"the {name} design refines its own strata; remove it.", "strata")

    def _build_design(self, name: str) -> ReplicatedDesign:
        factors = self.space.factors
        if name in _ARRAYS:
            blocks = partial(_ARRAYS[name], self.rng, factors=len(factors))
            source = stacked.refined(blocks, self._array_orders(), _BLOCKS_A_GRID)
            return stacked.StackedDesign(factors, self.rng, source)
        if name == "sobol-additive":
            order = self.settings.strata or _ADDITIVE_LEVELS
            if order.bit_count() != 1:
                raise InputError(f"give a power of 2, such as {1 << order.bit_length()}.", "strata")
            source = stacked.additive_blocks(self.rng, order, len(factors))
            return stacked.StackedDesign(factors, self.rng, source)
        several = _SOBOL_SCRAMBLINGS if name == "sobol" else _LATIN_RANDOMISATIONS
        units, first = (several, _FIRST_ROWS) if self.interval == "jackknife" else (1, 64)
        if name == "sobol":
            first = walsh.FIRST_ROWS if self.interval == "walsh" else 4 * _FIRST_ROWS
            return SobolDesign(factors, self.rng, Doubling(units, first))
        if name == "collision-free":
            first = max(4 * _FIRST_ROWS, 1 << (len(factors) - 1).bit_length())
        return LatinDesign(factors, self.rng, Doubling(units, first), name == "collision-free")

    def _array_orders(self) -> list[int]:
        count, strata = len(self.space.factors), self.settings.strata
        if not 3 <= count <= _MOST_ARRAY_LEVELS + 1:
            raise InputError(
                f"orthogonal arrays need 3 to {_MOST_ARRAY_LEVELS + 1} inputs or groups, not "
                f'{count}; use method = "saltelli".',
                "method",
            )
        if strata is None:
            coarsest = next_prime_power(max(8, count - 1))
            return [coarsest, *(q for q in _GRIDS if q >= 1.3 * coarsest)]
        if not (count - 1 <= strata <= _MOST_ARRAY_LEVELS and prime_power(strata)):
            nearest = next_prime_power(min(max(strata, count - 1), _MOST_ARRAY_LEVELS))
            raise InputError(
                f"give a prime or a power of one, from {count - 1} to {_MOST_ARRAY_LEVELS}, "
                f"such as {nearest}.",
                "strata",
            )
        return [strata]


def _partners(levels: Levels) -> Integers:
    """For each left row and each factor, the one right row that has the same level."""
    rows = np.empty_like(levels.right)
    np.put_along_axis(rows, levels.right, np.arange(len(rows))[:, None], axis=0)
    return np.take_along_axis(rows, levels.left, axis=0)
