"""How far the indices of the part that ran may be off, because its edge is not known exactly.

Taking a small share e of the input space away at x moves an index S = N / V by -e I(x), with the
influence function (Hampel 1974)

    I = (2 h y - h^2 - S y^2) / V  for a closed part,    I = (h^2 - S y^2) / V  for a total one,

where y is the centred output and h the part. Each run stands for a share 1 / (runs that succeeded).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.region import FailingRegion

# A zone that holds more runs than this is found, so no more of the stray failures are in one.
_HIDDEN_FAILURES = 3
# A zone may well be larger than its few runs show.
_SHARE_OF_HIDDEN = 1.5
# In runs' shares of the variance, for each parameter of the edges.
_UNSEEN_LEAN = 0.5
# The runs nearest to the region, by which the influence along its edge is judged.
_EDGE_RUNS = 8
# Deeper in the region, a run says nothing of the edge, and the surrogate nothing of the run.
_LEAST_CHANCE = 1e-3
# A bound on the work: the failures that are tried as lost ends.
_MOST_LOST_ENDS = 8
# The points over which the influence of each is averaged.
_POINTS_ACROSS = 32

# Gives points (n, d) a value in one column, and takes along the inputs that depend on it.
Mover = Callable[[Floats, int, float], Floats]


class Witnesses(NamedTuple):
    """The runs that say where the edge is, and for each what share of a run it may misplace.

    `rows` marks them among all runs. `misplaced` is the share of a run that the region's model
    wrongly keeps (or, if negative, takes away), `stray` how far a failure is put down to chance,
    and `edge` marks the successes at the edge.
    """

    rows: Booleans
    misplaced: Floats
    stray: Floats
    edge: Booleans
    parameters: int
    successes: int

    @classmethod
    def of(cls, region: FailingRegion, points: Floats, succeeded: Booleans) -> "Witnesses":
        clear = region.clear(points)
        by_chance = region.random_share * clear
        stray = ~succeeded * by_chance / (1 - clear + by_chance + 1e-300)
        misplaced = np.where(succeeded, clear - 1, clear * (1 - stray))
        edge = np.zeros(len(points), dtype=bool)
        if region.exists:
            nearness = np.where(succeeded, region.nearness(points), -np.inf)
            edge[np.argsort(-nearness, kind="stable")[:_EDGE_RUNS]] = True
        edge &= succeeded
        rows = edge | (np.maximum(np.abs(misplaced), stray) > _LEAST_CHANCE)
        figures = misplaced[rows], stray[rows], edge[rows]
        return cls(rows, *figures, region.parameters, int(succeeded.sum()))


class LostEnds(NamedTuple):
    """Stray failures beyond an input's last success, where all of that end of its range may fail.

    The influence is then the mean across the other inputs, which the failure's own may be far from.
    `points` (failures, n, d) lie across each one, and `ends` (ends, failures) is its share in each.
    """

    points: Floats
    ends: Floats

    @classmethod
    def of(cls, failures: Floats, stray: Floats, successes: Floats, moved: Mover) -> "LostEnds":
        beyond = np.hstack([failures < successes.min(axis=0), failures > successes.max(axis=0)])
        shares = beyond * (stray * (stray > 0.5))[:, None]
        rows, ends = np.nonzero(shares)
        likeliest = np.argsort(-shares.sum(axis=0)[ends], kind="stable")[:_MOST_LOST_ENDS]
        rows, ends = rows[likeliest], ends[likeliest]
        columns = ends % failures.shape[1]
        across = successes[:_POINTS_ACROSS]
        points = [moved(across, c, failures[row, c]) for row, c in zip(rows, columns, strict=True)]
        return cls(np.array(points), (np.unique(ends)[:, None] == ends) * stray[rows])

    def margins(self, influence: Floats, successes: int) -> Floats:
        """How far under and over (2, ...) the indices may be, from the influence at `points`."""
        across = influence.reshape(*self.points.shape[:2], *influence.shape[1:]).mean(axis=1)
        moved = _SHARE_OF_HIDDEN * np.tensordot(self.ends, across, 1) / successes
        return np.array([moved, -moved]).max(axis=1).clip(0)


def failure_margins(influence: Floats, witnesses: Witnesses, confidence: float) -> Floats:
    """How far under and over (2, ...) the indices may be, from the witnesses' `influence`."""

    def by_run(shares: Floats) -> Floats:
        return (influence.T * shares).T

    variance = (by_run(witnesses.misplaced) ** 2).sum(axis=0)
    if witnesses.edge.any():
        # Even an edge that no run contradicts is free to move by about a run for each parameter.
        variance += witnesses.parameters * (influence[witnesses.edge] ** 2).mean(axis=0) / 2
    sampled = special.ndtri((1 + confidence) / 2) * np.sqrt(variance)
    strays = by_run(witnesses.stray) * min(1, _HIDDEN_FAILURES / max(witnesses.stray.sum(), 1))
    hidden = [_SHARE_OF_HIDDEN * side.clip(0).sum(axis=0) for side in (strays, -strays)]
    # An edge may lean on an input that the runs do not show, which moves even an index of 0.
    unseen = _UNSEEN_LEAN * (1 + witnesses.parameters) * witnesses.edge.any()
    margins = np.maximum(np.hypot(sampled, hidden), unseen)
    # An edge of the wrong shape errs in one direction.
    bias = by_run(witnesses.misplaced).sum(axis=0)
    return (margins + np.array([bias, -bias]).clip(0)) / witnesses.successes
