"""The steps of a series that carry next to none of its variance.

Before a storm or in its tail, a few runs differ from zero and the rest do not. The indices of such
a step take endless runs to settle, and say nothing of the series, so they hold no analysis up.
"""

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.loop.history import EvaluatedBlock, History
from sobol_core.loop.outputs import Layout

# The steps that vary least are minor while together they hold this share of the series' variance,
_MINOR_TOGETHER = 0.05
# as long as each has under this share of the largest step's. In a level series, none is.
_MINOR_ALONE = 0.1


def minor_steps(history: History) -> frozenset[str]:
    """Their columns' labels. Each series is measured against itself, since units may differ."""

    def find() -> frozenset[str]:
        layout = history.layout
        if layout.width == len(layout.names) or not history.succeeded.any():
            return frozenset()
        columns = _minor_columns(_standard_deviations(history), layout)
        return frozenset(layout.columns[column] for column in columns)

    return history.memo("minor steps", find)


def minor_columns(outputs: Floats, layout: Layout) -> list[int]:
    """Their positions, going by these `outputs` of runs that succeeded."""
    return _minor_columns(_moments(outputs)[1], layout)


def _minor_columns(spread: Floats, layout: Layout) -> list[int]:
    return [part.start + step for part in layout.slices.values() for step in _minor(spread[part])]


def _minor(spread: Floats) -> list[int]:
    if not spread.any():
        return []
    order = np.argsort(spread, kind="stable")
    variance = (spread[order] / spread.max()) ** 2
    is_minor = (variance < _MINOR_ALONE) & (variance.cumsum() <= _MINOR_TOGETHER * variance.sum())
    return order[is_minor].tolist()


def _standard_deviations(history: History) -> Floats:
    """Pooled from each block's own, so that a step passes over its new runs only."""
    blocks = [block for block in history.blocks if block.succeeded.any()]
    moments = np.array([_block_moments(block) for block in blocks])
    counts = np.array([[block.succeeded.sum()] for block in blocks])
    means, spreads, shares = moments[:, 0], moments[:, 1], counts / counts.sum()
    about_all = np.hypot(spreads, means - (shares * means).sum(axis=0))
    return np.asarray(np.hypot.reduce(np.sqrt(shares) * about_all, axis=0))


def _block_moments(block: EvaluatedBlock) -> Floats:
    return block.memo("mean and spread", lambda: _moments(block.outputs[block.succeeded]))


def _moments(outputs: Floats) -> Floats:
    """The means and standard deviations. By `hypot`, as squares of the outputs may overflow."""
    mean = outputs.mean(axis=0)
    norm = np.hypot.reduce(outputs - mean, axis=0, initial=0)
    return np.array([mean, norm / np.sqrt(len(outputs))])
