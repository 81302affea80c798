"""Which of many inputs move the loss at one point, by moving them in groups and halving those.

This is sequential bifurcation (Bettonvil and Kleijnen, 1997), which finds k inputs among d in
about k log2(d / k) runs. Every run starts from the same good point, since a plateau shows nothing.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from sobol_core.arrays import Floats

# The columns of one input, or of a group whose members move together.
Unit = tuple[int, ...]
# A failed run counts as this many times the least rise that matters, so that its cause is traced.
_FAILURE = 1e3


class Group(BaseModel):
    """Inputs that take their values from the target numbered `move`."""

    units: tuple[Unit, ...]
    move: int

    @property
    def columns(self) -> list[int]:
        return [column for unit in self.units for column in unit]


class Suspect(Group):
    """A group whose move makes a `change` in the loss that matters."""

    change: float


class GroupTests(BaseModel):
    """One block of tests, with all that is needed to go on from it.

    They move inputs from the point `base`, which has the `loss`, to one of the `targets`. A change
    matters if it is a fall of over `fall`, or a rise of over `rise`, where there is one. The first
    block tries each of its `groups` with every move. A later one has a run for the first half of
    each suspect in `halved`; the second half is credited with the rest of the change.
    """

    base: tuple[float, ...]
    loss: float
    targets: tuple[tuple[float, ...], ...]
    fall: float
    rise: float | None
    groups: tuple[tuple[Unit, ...], ...] = ()
    halved: tuple[Suspect, ...] = ()
    waiting: tuple[Suspect, ...] = ()
    may_halve: bool = True

    @property
    def is_first(self) -> bool:
        return bool(self.groups)

    @property
    def points(self) -> Floats:
        tests = [Group(units=u, move=m) for u in self.groups for m in range(len(self.targets))]
        tests += [Group(units=_halves(s)[0], move=s.move) for s in self.halved]
        points = np.tile(self.base, (len(tests), 1))
        for point, test in zip(points, tests, strict=True):
            point[test.columns] = np.take(self.targets[test.move], test.columns)
        return points

    def suspects(self, losses: Floats) -> list[Suspect]:
        """Given the losses of its `points`, NaN for a failure. The largest change comes first."""
        changes = np.nan_to_num(losses - self.loss, nan=_FAILURE * (self.rise or 0.0))
        found = [each for each in self._credited(changes) if self._matters(each.change)]
        return sorted([*self.waiting, *found], key=lambda each: -abs(each.change))

    def narrowed(self, suspects: Sequence[Suspect], runs: int) -> Self | None:
        """The next block, of at most so many `runs`; None if there is nothing to halve."""
        halved = tuple(each for each in suspects if len(each.units) > 1)[: max(runs, 0)]
        waiting = tuple(each for each in suspects if each not in halved)
        update = {"groups": (), "halved": halved, "waiting": waiting}
        return self.model_copy(update=update) if halved and self.may_halve else None

    def _credited(self, changes: Floats) -> Iterator[Suspect]:
        if self.groups:
            for units, row in zip(self.groups, changes.reshape(len(self.groups), -1), strict=True):
                move = int(np.argmax(np.abs(row) * [self._matters(change) for change in row]))
                yield Suspect(units=units, move=move, change=row[move])
            return
        for whole, change in zip(self.halved, changes, strict=True):
            first, second = _halves(whole)
            yield Suspect(units=first, move=whole.move, change=change)
            yield Suspect(units=second, move=whole.move, change=whole.change - change)

    def _matters(self, change: float) -> bool:
        return change < -self.fall or (self.rise is not None and change > self.rise)


def _halves(group: Group) -> tuple[tuple[Unit, ...], tuple[Unit, ...]]:
    middle = len(group.units) // 2
    return group.units[:middle], group.units[middle:]
