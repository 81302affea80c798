"""One step of efficient global optimisation (Jones et al., 1998): from runs to the next points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from sobol_core.arrays import Floats
from sobol_core.calibration.acquisition import Acquisition, Viability
from sobol_core.calibration.beliefs import MOST_EXACT_RUNS, Belief, global_belief, local_belief
from sobol_core.calibration.domain import Domain
from sobol_core.calibration.runs import Runs
from sobol_core.calibration.search import candidates, maximise

# Points nearer than this, in the unit cube, are the same point.
_SAME = 1e-9
# A local gain below this share of the objective is not worth a run.
_NEGLIGIBLE = 1e-9


class Step(NamedTuple):
    """`gains` holds each search's expected improvement, as a share of the objective."""

    coordinates: Floats
    gains: dict[str, float]
    warm_starts: dict[str, Any]


def space_filling(domain: Domain, count: int, taken: Floats, rng: np.random.Generator) -> Floats:
    """Up to `count` new points of a Latin hypercube; a repeat gives way to the emptiest place."""
    size = domain.dimension
    designs = [
        qmc.LatinHypercube(size, rng=rng).random(count) for _ in range(1 + 400 // (count + 9))
    ]
    design = domain.spread(min(designs, key=qmc.discrepancy) if len(designs) > 1 else designs[0])
    chosen = np.empty((0, size))
    for point in design:
        known = np.concatenate([taken, chosen])
        if not is_new(point, known):
            options = candidates(domain, (np.zeros(size), np.ones(size)), point[None], rng)
            point = options[cdist(options, known).min(axis=1).argmax()]
            if not is_new(point, known):
                break
        chosen = np.vstack([chosen, point])
    return chosen


def is_new(point: Floats, known: Floats) -> bool:
    return bool((np.abs(known - point).max(axis=1) > _SAME).all())


def next_points(
    runs: Runs,
    count: int,
    turn: int,
    noisy: bool,
    warm_starts: Mapping[str, Any],
    rng: np.random.Generator,
) -> Step:
    """Up to `count` points. Searches of the whole domain and near the best run take turns."""
    proposer = _Proposer(runs, noisy, warm_starts, rng)
    for place in range(turn, turn + count):
        if not (place % 2 and proposer.add("local")) and not proposer.add("global"):
            break
    return Step(proposer.chosen, proposer.gains, proposer.warm_starts)


class _Proposer:
    def __init__(
        self, runs: Runs, noisy: bool, warm_starts: Mapping[str, Any], rng: np.random.Generator
    ) -> None:
        self.runs, self.noisy, self.rng = runs, noisy, rng
        self.warm_starts = dict(warm_starts)
        self.gains: dict[str, float] = {}
        self.chosen = np.empty((0, runs.domain.dimension))
        self.viability = Viability.learn(runs)
        self.acquisitions: dict[str, Acquisition | None] = {}
        rows = np.flatnonzero(runs.current & runs.succeeded)
        self.ranked = rows[np.argsort(runs.losses[rows], kind="stable")][:MOST_EXACT_RUNS]
        if noisy and (whole := self._acquisition("global")):
            means = whole.belief.predict(runs.coordinates[self.ranked]).mean
            self.ranked = self.ranked[np.argsort(means, kind="stable")]

    def add(self, search: str) -> bool:
        """Choose one more point by this search, unless it has none that is worth a run."""
        runs, acquisition = self.runs, self._acquisition(search)
        if acquisition is None:
            return False
        known = np.concatenate([runs.coordinates[runs.current], self.chosen])
        anchors = runs.coordinates[self.ranked[[0, 0, 0, *range(1, min(len(self.ranked), 4))]]]
        box = (acquisition.belief.frame.low, acquisition.belief.frame.high)
        found = zip(*maximise(acquisition, runs.domain, box, anchors, known, self.rng), strict=True)
        point, score = next(((x, s) for x, s in found if is_new(x, known)), (None, -np.inf))
        gain = acquisition.gain(score) / runs.scale(runs.losses[self.ranked[0]])
        self.gains.setdefault(search, gain)
        if point is None or (search == "local" and gain < _NEGLIGIBLE):
            return False
        self.chosen = np.vstack([self.chosen, point])
        return True

    def _acquisition(self, search: str) -> Acquisition | None:
        if search not in self.acquisitions:
            self.acquisitions[search] = self._start(search)
        acquisition = self.acquisitions[search]
        return (
            acquisition.assuming(self.chosen) if acquisition and len(self.chosen) else acquisition
        )

    def _start(self, search: str) -> Acquisition | None:
        runs, belief = self.runs, self._belief(search)
        if belief is None:
            return None
        self.warm_starts[search] = belief.warm_start
        places = runs.coordinates[self.ranked]
        inside = ((belief.frame.low <= places) & (places <= belief.frame.high)).all(axis=1)
        best = float(belief.predict(places[inside] if self.noisy else places[:1]).mean.min())
        # A failed run gave no value, but there is nothing more to learn where it was.
        failed = runs.thinned(runs.current & ~runs.succeeded, MOST_EXACT_RUNS)
        if len(failed):
            belief = belief.assuming(runs.coordinates[failed])
        return Acquisition(belief, best, self.viability)

    def _belief(self, search: str) -> Belief | None:
        start = self.warm_starts.get(search)
        if search == "global":
            return global_belief(self.runs, self.noisy, start)
        if "global" not in self.warm_starts:
            return None
        lengths = np.array(self.warm_starts["global"]["hyper"]["lengths"])
        lengths = lengths[: self.runs.domain.dimension]
        lengths = np.minimum(lengths / lengths.min(), 10.0)
        return local_belief(self.runs, int(self.ranked[0]), lengths, self.noisy, start)
