"""What the surrogate methods store with a block. The fields' names are the stored keys."""

from collections.abc import Mapping
from typing import NamedTuple

from sobol_core.loop.history import Block


class DesignState(NamedTuple):
    """Of a block of the design. What is None is not stored.

    `widest` is the half-width that was reached before the block, and `warm` each fit's warm start.
    An `adaptive` block is no part of the Sobol' sequence. `degree` is the one that `pce` raises.
    """

    widest: float | None = None
    warm: Mapping[str, object] | None = None
    adaptive: bool | None = None
    degree: int | None = None

    @classmethod
    def of(cls, block: Block) -> "DesignState":
        return cls(**block.state)

    def stored(self) -> dict[str, object]:
        return {key: value for key, value in self._asdict().items() if value is not None}


class RowsState(NamedTuple):
    """Of a block of pick-freeze: its first and past-the-last `rows`, whether A is repeated to
    measure `noise`, and whether the surrogate still serves as a `control` variate."""

    rows: tuple[int, int]
    noise: bool
    control: bool

    @classmethod
    def describes(cls, block: Block) -> bool:
        return block.state.keys() == set(cls._fields)

    @classmethod
    def of(cls, block: Block) -> "RowsState":
        return cls(**block.state)
