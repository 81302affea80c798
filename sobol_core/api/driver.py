"""The loop in memory, on vectorized functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, ModelError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop import Block, History, Method, Stop
from sobol_core.outputs import Layout, stack_outputs

Model = Callable[[Mapping[str, np.ndarray]], Any]


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"give a whole number from 0 up, not {seed!r}.", "seed")
    return int(seed)


class MemoryDriver:
    """Runs blocks on `models`, one for each level, and counts the runs that it makes."""

    def __init__(self, models: Sequence[Model], space: InputSpace) -> None:
        self.models, self.space = models, space
        self.runs, self._has_worked = 0, False
        self._layout: Layout | None = None
        self._seen: dict[tuple[int, str, bytes], Floats] = {}

    def run(
        self,
        method: Method[Any],
        history: History | None = None,
        on_step: Callable[[History], None] | None = None,
    ) -> tuple[History, Stop]:
        history = history or History()
        while isinstance(proposal := method.propose(history), Block):
            history = self.evaluate(history, proposal)
            if on_step:
                on_step(history)
        return history, proposal

    def evaluate(self, history: History, block: Block) -> History:
        # Only discrete inputs make a design repeat its points often enough to pay for a look-up.
        discrete = any(law.is_discrete for law in self.space.laws)
        outputs = self._share(block) if discrete else self._call(block, block.points)
        history = history.extended(block.evaluated(outputs), self._layout)
        # A later stage may begin with a single run, whose failure says nothing of the model.
        self._has_worked = self._has_worked or bool(history.succeeded.any())
        if not self._has_worked:
            raise ModelError(f"The first {history.runs} runs all gave NaN or infinity.")
        return history

    def _share(self, block: Block) -> Floats:
        constants = repr(block.constants)
        keys = [(block.level, constants, point.tobytes()) for point in block.points]
        new = {key: row for row, key in enumerate(keys) if key not in self._seen}
        if new:
            outputs = self._call(block, block.points[list(new.values())])
            self._seen.update(zip(new, outputs, strict=True))
        return np.array([self._seen[key] for key in keys])

    def _call(self, block: Block, points: Floats) -> Floats:
        returned = self.models[block.level](self.space.columns(points, block.constants))
        with located("model"):
            layout, outputs = stack_outputs(returned, len(points))
            self._layout = self._layout or layout
            if dict(layout.lengths) != dict(self._layout.lengths):
                raise InputError(
                    f"its outputs changed from {dict(self._layout.lengths)} to "
                    f"{dict(layout.lengths)}; return the same names and lengths every time."
                )
        if layout != self._layout:
            outputs = outputs[:, layout.select(self._layout.names)[1]]
        outputs[~np.isfinite(outputs).all(axis=1)] = np.nan
        self.runs += len(points)
        return outputs
