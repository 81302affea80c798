"""The design of `saltelli` and `morris`: two Sobol' samples, and hybrids of each pair of rows."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.designs.schedule import Doubling
from sobol_core.designs.sobol import sobol_points
from sobol_core.estimators.slots import THIRD, mix, slot_sources
from sobol_core.loop.history import Block, History, Stop
from sobol_core.sensitivity.model_free.bases.incremental import ModelFreeMethod, ModelFreeState, S

# The jackknife needs a few randomisations, whatever the budget.
_FEWEST_ROWS = 4


@dataclass(frozen=True)
class RadialState(ModelFreeState):
    """The block holds the runs of these `slots`, row by row."""

    slots: list[int]


class RadialMethod(ModelFreeMethod[S]):
    """Each row of the design has a run in each of the slots of `estimators.slots`.

    There are mirrors where `mirror` names a sample. A slot that is not needed falls behind, and
    catches up if a tighter tolerance asks for it again, so its runs are the design's first rows.
    """

    schedule: Doubling
    first_rows: int
    mirror: int | None = None

    @property
    def slots(self) -> int:
        return 2 + self.count * (1 if self.mirror is None else 2)

    @abstractmethod
    def needed(self, history: History) -> Booleans:
        """Which slots after the first two the next block is for; at least one."""

    def next_block(self, history: History) -> Block | Stop:
        progress, needed = self.progress(history), np.append([True, True], self.needed(history))
        start = int(progress[needed].min())
        slots = np.flatnonzero(needed & (progress == start))
        rows_before = self.schedule.rows_before
        if history.blocks:
            rows = max((self.growth(history) - 1) * rows_before(start), self.first_rows)
            if (ahead := progress[needed & (progress > start)]).size:
                rows = min(rows, rows_before(int(ahead.min())) - rows_before(start))
            stop = self.extent(history, start, rows, len(slots))
        else:
            fewest = min(self.schedule.units, _FEWEST_ROWS)
            stop = self.extent(history, 0, self.first_rows, len(slots), fewest)
        if isinstance(stop, Stop):
            return stop
        state = RadialState(range(start, stop), slots.tolist())
        return state.block(self._points(state.increments, slots))

    def lasting(self) -> Booleans:
        """Which slots after the first two every block is for, whatever the outputs."""
        return np.full(self.slots - 2, self.settings.tolerance == 0)

    def likely_points(self, history: History, proposed: Block, count: int) -> Floats:
        """Only of the slots that cannot retire, and only of rows that the budget has room for in
        every slot: what a retired slot saves may be spent on the others."""
        slots = np.flatnonzero(np.append([True, True], self.lasting()))
        done = self.schedule.rows_before(RadialState.of(proposed).increments.stop)
        room = self.settings.max_runs // self.slots - done
        increments = self.increments_after(proposed, self.schedule, count / len(slots), room)
        return self._points(increments, slots)[:count] if increments else proposed.points[:0]

    def schedule_of(self, history: History) -> Doubling:
        return self.schedule

    def progress(self, history: History) -> Integers:
        """How many increments each slot has."""
        progress = np.zeros(self.slots, dtype=np.int64)
        for state in map(RadialState.of, history.blocks):
            progress[state.slots] = state.increments.stop
        return progress

    def rows(self, history: History) -> Integers:
        """How many rows each slot has."""
        rows = np.zeros(self.slots, dtype=np.int64)
        for block in history.blocks:
            slots = RadialState.of(block).slots
            rows[slots] += len(block) // len(slots)
        return rows

    def further_rows(self, history: History, shortfall: Floats, rate: float) -> Floats:
        """For each factor's interval to get `shortfall` times narrower, at rows ** -rate."""
        rows = self.rows(history)[2 : 2 + self.count]
        return np.ceil(rows * (np.maximum(shortfall, 1) ** (1 / rate) - 1))

    def increment_outputs(self, history: History, increment: int) -> Iterable[tuple[slice, Floats]]:
        """Batches of the increment's rows, with their centred outputs in every slot."""
        first = self.schedule.rows_before(increment)
        parts = []
        for block in history.blocks:
            state = RadialState.of(block)
            if increment in state.increments:
                table = block.outputs.reshape(-1, len(state.slots), block.outputs.shape[1])
                offset = first - self.schedule.rows_before(state.increments.start)
                parts.append((state.slots, table[offset : offset + self.schedule.size(increment)]))
        for batch in self.batches(history, len(parts[0][1])):
            shape = (batch.stop - batch.start, self.slots, len(history.layout.columns))
            outputs = np.full(shape, np.nan)
            for slots, table in parts:
                outputs[:, slots] = table[batch]
            yield batch, self.centred(history, outputs)

    def slot_outputs(self, history: History, slot: int) -> Floats:
        """The centred outputs of one slot, in the order of the rows."""
        parts = [
            block.outputs[slots.index(slot) :: len(slots)]
            for block in history.blocks
            if slot in (slots := RadialState.of(block).slots)
        ]
        return self.centred(history, np.concatenate(parts))

    def unit_samples(self, increment: int) -> Floats:
        """(samples, rows, inputs): A, B and, if it is the mirror, a third."""
        samples, dimension = (3 if self.mirror == THIRD else 2), self.space.dimension
        rng = self.rng("scrambling", self.schedule.unit(increment))
        points = sobol_points(rng, samples * dimension, *self.schedule.span(increment))
        # An input's two values meet in every term, and neighbouring columns are the best spread.
        a, b = points[:, : 2 * dimension : 2], points[:, 1 : 2 * dimension : 2]
        return np.stack([a, b, points[:, -dimension:]][:samples])

    def _points(self, increments: range, slots: Integers) -> Floats:
        unit = np.concatenate([self.unit_samples(n) for n in increments], axis=1)
        samples = self.space.from_unit(unit.reshape(-1, unit.shape[2])).reshape(unit.shape)
        return mix(samples, slot_sources(self.space, self.mirror)[slots]).reshape(-1, unit.shape[2])
