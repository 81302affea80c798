"""Which of a model's outputs a stage uses. Only those can fail a run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.loop.history import History
from sobol_core.loop.outputs import Layout, split_step

# Names the outputs that a stage uses, where that depends on what the model gives.
Finder = Callable[[Layout], Iterable[str]]


@dataclass(frozen=True)
class Usage:
    """The outputs that are named (all, for None), and those that `finders` find in a layout.

    A stage that takes outputs `one_by_one` is shown the good ones of a failed run too.
    """

    names: tuple[str, ...] | None = None
    finders: tuple[Finder, ...] = ()
    one_by_one: bool = False

    def outputs(self, layout: Layout) -> frozenset[str]:
        """Whole outputs, also where one step is named. Some may be lacking from `layout`."""
        if self.names is None:
            return frozenset(layout.names)
        names = [*self.names, *(n for find in self.finders for n in find(layout))]
        return frozenset(n if n in layout.slices else split_step(n)[0] for n in names)

    def succeeded(self, layout: Layout, outputs: Floats) -> Booleans:
        used = self.outputs(layout)
        columns = layout.select(name for name in layout.names if name in used)[1]
        return np.asarray(np.isfinite(outputs)[:, columns].all(axis=1))

    def shown(self, history: History) -> History:
        """Runs with NaN for each bad output, as a method wants them: failed runs wholly NaN.

        A run that succeeded keeps its NaN in outputs that are not used.
        """
        layout = history.layout
        if self.one_by_one or not any(block.is_partial for block in history.blocks):
            return history

        def blanked(outputs: Floats) -> Floats:
            return np.where(self.succeeded(layout, outputs)[:, None], outputs, np.nan)

        return history.mapped(self.outputs(layout), layout, blanked)


def joint_usage(usages: Iterable[Usage]) -> Usage:
    """The outputs that any of them uses."""
    names: list[str] = []
    finders: list[Finder] = []
    for usage in usages:
        if usage.names is None:
            return Usage()
        names += usage.names
        finders += usage.finders
    return Usage(tuple(names), tuple(finders))
