"""The one loop: a method proposes blocks of points, and estimates from the evaluated ones."""

from typing import Protocol

from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.usage import Usage


class Method(Protocol):
    """What a driver asks of a method. Each also estimates from a history, in a type of its own.

    Proposals and estimates depend on history and settings alone, so resuming is no special path.
    A search has `is_search = True`, which makes drivers more patient with its failed runs.
    """

    @property
    def usage(self) -> Usage: ...

    def propose(self, history: History) -> Block | Stop: ...
