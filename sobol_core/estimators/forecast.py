"""How an interval's width falls with the runs, judged from how it has fallen so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A slower rate would forecast an absurd number of runs, and a faster one is a lucky step.
_SLOWEST = 0.15
_FASTEST = 2.0
# Between Monte Carlo's rate of 1/2 and quasi-Monte Carlo's 1.
_PRIOR_RATE = 0.75
# The prior counts as much as two widths measured a factor of 1.5 apart in runs.
_PRIOR_WEIGHT = 0.08
# Steps with this many times fewer runs than now no longer tell the rate.
_WINDOW = 4.0


@dataclass(frozen=True)
class PowerLaw:
    """A width that is `width` at `runs`, and falls as runs ** -rate."""

    runs: float
    width: float
    rate: float

    @classmethod
    def through(cls, steps: Sequence[tuple[int, float]]) -> "PowerLaw":
        """Ridge regression of log width on log runs over `steps`, the present one last."""
        runs, width = steps[-1]
        x, y = np.log([step for step in steps if step[0] * _WINDOW >= runs]).T
        x -= x.mean()
        rate = (_PRIOR_WEIGHT * _PRIOR_RATE - x @ y) / (_PRIOR_WEIGHT + x @ x)
        return cls(runs, width, float(np.clip(rate, _SLOWEST, _FASTEST)))

    def width_at(self, runs: float) -> float:
        return self.width * (runs / self.runs) ** -self.rate

    def runs_for(self, width: float) -> float:
        return self.runs * (self.width / width) ** (1 / self.rate) if width > 1e-12 else math.inf
