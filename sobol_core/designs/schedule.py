"""How a nested design grows: by numbered increments, each belonging to one randomisation."""

from dataclasses import dataclass
from typing import Protocol


class Schedule(Protocol):
    def size(self, increment: int) -> int:
        """The rows of an increment; 0 once the design has run out."""

    def unit(self, increment: int) -> int:
        """The randomisation that an increment belongs to. Their errors are independent."""


@dataclass(frozen=True)
class Doubling:
    """`units` nested sequences, which start with `first` rows and take turns to double.

    Each sequence always has a power of two of rows, as its balance needs, while the whole design
    grows in steps as small as one part in `units`.
    """

    units: int
    first: int

    def span(self, increment: int) -> tuple[int, int]:
        """The increment's rows within its own sequence."""
        stop = self.first << increment // self.units
        return (0 if stop == self.first else stop // 2), stop

    def size(self, increment: int) -> int:
        start, stop = self.span(increment)
        return stop - start

    def unit(self, increment: int) -> int:
        return increment % self.units

    def rows_before(self, increment: int) -> int:
        start, stop = self.span(increment)
        return self.units * start + self.unit(increment) * (stop - start)
