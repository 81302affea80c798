"""Monotone changes of an objective's scale, chosen by likelihood (Snelson et al., 2003)."""

from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats

# A logarithm's pole lies this many spreads beyond the best or the worst value.
_OFFSETS = (1.0, 0.1, 0.01)


@dataclass(frozen=True)
class Warp:
    """`side` 1 is log(y - pole), which tames large values; -1 is -log(pole - y), which opens up
    a plateau around a narrow well; 0 is linear, with y measured from `pole` in `unit`s.
    """

    side: int
    pole: float
    unit: float

    @property
    def scale(self) -> str:
        return "logarithmic" if self.side else "linear"

    def __call__(self, values: Floats) -> Floats:
        distances = (values - self.pole) / self.unit
        return self.side * np.log(self.side * distances) if self.side else distances

    def inverse(self, warped: Floats) -> Floats:
        distances = self.side * np.exp(np.minimum(self.side * warped, 600)) if self.side else warped
        return self.pole + self.unit * distances

    def slope(self, values: Floats) -> Floats:
        return 1 / np.abs(values - self.pole) if self.side else np.full_like(values, 1 / self.unit)


def candidate_warps(values: Floats, mild: bool = False) -> dict[str, Warp]:
    """By name, so that one step's choice can start the next step's fit.

    A strong warp turns a smooth minimum into a funnel, so a model of one asks for `mild` ones.
    """
    low, middle, high = np.quantile(values, [0, 0.75, 1]).tolist()
    spread = middle - low or high - low or 1.0
    warps = {"linear": Warp(0, low, high - low or 1.0)}
    for offset in _OFFSETS[:1] if mild else _OFFSETS:
        warps[f"below {offset}"] = Warp(1, low - offset * spread, spread)
        warps[f"above {offset}"] = Warp(-1, high + offset * (high - low), spread)
    # Zero is the natural pole of a misfit, unless the best run has all but reached it.
    if not mild and 1e-6 * spread < low < spread:
        warps["logarithm"] = Warp(1, 0.0, spread)
    # Rounding can put a pole on a value.
    return {name: w for name, w in warps.items() if not w.side or not low <= w.pole <= high}
