"""One step of efficient global optimisation (Jones et al., 1998): from runs to the next points.

Three searches take turns. The global one is classic EGO. The local one refines the best run with
a kriging of its neighbours. Once that has little left to gain, the rival one descends into other
basins, which expected improvement on the best run would ignore until they were deeper than it.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.problem.runs import Runs
from sobol_core.calibration.search.acquisition import Acquisition
from sobol_core.calibration.search.candidates import Box, is_new, maximise, space_filling
from sobol_core.calibration.search.posterior import (
    MOST_EXACT_RUNS,
    Belief,
    WarpedBelief,
    global_belief,
    local_belief,
)
from sobol_core.calibration.search.viability import Viability

# Stages of the local search, by the gain that is left as a share of the objective.
_FOUND, _REFINED, _NEGLIGIBLE = 3e-2, 1e-4, 1e-9
# A gain is stored as JSON, which has no infinity.
_LARGEST_GAIN = 1e30
# These searches are to descend, not explore, so they heed only a share of the standard deviation.
_LOCAL_DOUBT, _RIVAL_DOUBT = 0.2, 0.5
# A basin's radius is taken as this share of the usual distance between two random points.
_BASIN = 0.6
_MOST_RIVALS, _RIVAL_REACH, _LEVELLED = 3, 0.25, 0.02
_MOST_STRETCH, _BLUR = 10.0, 2.0


class Step(NamedTuple):
    """`gains` holds each search's expected improvement, as a share of the objective.

    `memory` is plain data for the next step: warm starts, and the latest local gain.
    """

    coordinates: Floats
    gains: dict[str, float]
    memory: dict[str, Any]


def next_points(
    runs: Runs,
    count: int,
    turn: int,
    noisy: bool,
    memory: Mapping[str, Any],
    rng: np.random.Generator,
) -> Step:
    """Up to `count` points; `turn` is the number proposed before."""
    proposer = _Proposer(runs, noisy, memory, rng)
    for place in range(turn, turn + count):
        searches = proposer.searches()
        if not searches[place % len(searches)]() and not proposer.add_global():
            break
    return Step(proposer.chosen, proposer.gains, proposer.memory)


def exploring_points(runs: Runs, count: int, rng: np.random.Generator) -> Floats:
    """While there is too little to fit: the emptiest places among the likeliest to succeed."""
    size, taken = runs.domain.dimension, runs.coordinates[runs.current]
    viability = Viability.learn(runs) if runs.succeeded.any() else None
    options = runs.domain.spread(rng.random((max(count, 10) * 100, size)))
    if viability:
        options = options[np.argsort(-viability.score(options)[0])[: len(options) // 10]]
    known, room = taken, cdist(options, taken).min(axis=1, initial=np.inf)
    while len(known) < len(taken) + count and is_new(point := options[room.argmax()], known):
        known, room = np.vstack([known, point]), np.minimum(room, cdist(options, [point])[:, 0])
    return (
        known[len(taken) :]
        if len(known) > len(taken)
        else space_filling(runs.domain, count, taken, rng)
    )


class _Proposer:
    """Each `add_` method chooses one more point, unless it finds none that is worth a run."""

    def __init__(
        self, runs: Runs, noisy: bool, memory: Mapping[str, Any], rng: np.random.Generator
    ) -> None:
        self.runs, self.noisy, self.rng, self.memory = runs, noisy, rng, dict(memory)
        self.gains: dict[str, float] = {}
        self.chosen = np.empty((0, runs.domain.dimension))
        self.viability = Viability.learn(runs)
        self.basin = _BASIN * np.sqrt(runs.domain.dimension / 6)

    def searches(self) -> list[Callable[[], bool]]:
        """The order of turns: find a basin, then refine its bottom, then look for a deeper one."""
        whole, local, rival, left = self.add_global, self.add_local, self.add_rival, self._left()
        if left > _FOUND:
            return [whole, local]
        if left > _REFINED:
            return [local, local, local, whole]
        return [rival, rival, rival, local, rival, rival, rival, whole]

    def _left(self) -> float:
        """The gain left near the best run: the last forecast, or what has been gained since."""
        if self.noisy or self.memory.get("forecast") is None:
            return np.inf
        loss = self.runs.losses[self.ranked[0]]
        return max(self.memory["forecast"], (self.memory["from"] - loss) / self.runs.scale(loss))

    def add_global(self) -> bool:
        return self._add("global", self._whole, self.ranked[:4], self._whole.frame.box, 0)

    def add_local(self) -> bool:
        if self._near is None:
            return False
        belief, box = self._near
        added = self._add("local", belief, self.ranked[:1], box, _NEGLIGIBLE)
        self.memory |= {"forecast": self.gains["local"], "from": self.runs.losses[self.ranked[0]]}
        return added

    def add_rival(self) -> bool:
        best = self.runs.losses[self.ranked[0]]
        for run, box in self._rivals():
            # A basin that is levelling off far above the best run is left.
            least = max(
                _LEVELLED * (self.runs.losses[run] - best) / self.runs.scale(best), 10 * _REFINED
            )
            if self._add("rival", self._elsewhere, np.array([run]), box, least):
                return True
            self.gains.pop("rival", None)
        return False

    def _add(self, search: str, belief: Belief, good: Integers, box: Box, least: float) -> bool:
        """The point in `box` that is expected to improve most on the first of the `good` runs."""
        runs, anchors = self.runs, self.runs.coordinates[good]
        known = np.concatenate([runs.coordinates[runs.current], self.chosen])
        pending = self.chosen[((box[0] <= self.chosen) & (self.chosen <= box[1])).all(axis=1)]
        best = float(belief.predict(np.concatenate([anchors[:1], pending])).mean.min())
        if not self.noisy:
            # The nugget that keeps the kriging stable also blurs it: smaller gains are not real.
            best -= _BLUR * np.sqrt(belief.noise)
        # The kriging believer of Ginsbourger et al. (2010): the batch's earlier points are taken
        # to come out as predicted. So are failed runs: there is no more to learn at their places.
        failed = runs.coordinates[runs.thinned(runs.current & ~runs.succeeded, MOST_EXACT_RUNS)]
        if len(assumed := np.concatenate([failed, self.chosen])):
            belief = belief.assuming(assumed)
        acquisition = Acquisition(belief, best, self.viability)
        points, scores = maximise(acquisition, runs.domain, box, anchors, known, self.rng)
        # Only the global search, which has no other to fall back on, may take a risk.
        safe = self.viability.is_safe(points) if self.viability else np.ones(len(points), bool)
        order = np.argsort(~safe, kind="stable")[: None if search == "global" else safe.sum()]
        found = zip(points[order], scores[order], strict=True)
        point, score = next(((x, s) for x, s in found if is_new(x, known)), (None, -np.inf))
        gain = min(acquisition.gain(score) / runs.scale(runs.losses[self.ranked[0]]), _LARGEST_GAIN)
        self.gains.setdefault(search, gain)
        if point is None or gain < least:
            return False
        self.chosen = np.vstack([self.chosen, point])
        return True

    def _rivals(self) -> list[tuple[int, Box]]:
        """The best runs that have no better run nearby (Rinnooy Kan and Timmer, 1987)."""
        runs, places = self.runs, self.runs.coordinates[self.ranked]
        distances = cdist(places, places)
        distances[np.triu_indices(len(places))] = np.inf
        lone = (distances.min(axis=1) > self.basin) & (runs.losses[self.ranked] < runs.typical)
        reach = np.full(runs.domain.dimension, _RIVAL_REACH)
        reach[runs.domain.unordered] = 0
        return [
            (
                int(self.ranked[i]),
                (np.maximum(places[i] - reach, 0), np.minimum(places[i] + reach, 1)),
            )
            for i in np.flatnonzero(lone[1:])[:_MOST_RIVALS] + 1
        ]

    @cached_property
    def ranked(self) -> Integers:
        """The runs at the present constants, best first; under noise, as kriging judges them."""
        runs = self.runs
        rows = np.flatnonzero(runs.current & runs.succeeded)
        rows = rows[np.argsort(runs.losses[rows], kind="stable")][:MOST_EXACT_RUNS]
        if self.noisy:
            return rows[np.argsort(self._whole.predict(runs.coordinates[rows]).mean, kind="stable")]
        return rows

    @cached_property
    def _whole(self) -> WarpedBelief:
        belief = global_belief(self.runs, self.noisy, self.memory.get("global"))
        self.memory["global"] = belief.warm_start
        return belief

    @cached_property
    def _elsewhere(self) -> Belief:
        best = self.runs.coordinates[self.ranked[0]]
        return self._whole.away_from(best, self.basin).emboldened(_RIVAL_DOUBT)

    @cached_property
    def _near(self) -> tuple[Belief, Box] | None:
        """The box around the best run, and whichever kriging predicts its neighbours better."""
        runs, best = self.runs, int(self.ranked[0])
        belief = local_belief(runs, best, self._lengths, self.noisy, self.memory.get("local"))
        if belief is None:
            return None
        self.memory["local"], box = belief.warm_start, belief.frame.box
        if isinstance(belief, WarpedBelief):
            centre, count = runs.coordinates[best], runs.domain.dimension + 2
            belief = min(belief, self._whole, key=lambda each: each.error_near(centre, count))
        return belief.emboldened(_LOCAL_DOUBT), box

    @cached_property
    def _lengths(self) -> Floats:
        """How far apart counts as near in each input: the last global fit's lengths, tempered."""
        hyper = (self.memory.get("global") or self._whole.warm_start)["hyper"]
        lengths = np.array(hyper["lengths"][: self.runs.domain.dimension])
        return np.minimum(lengths / lengths.min(), _MOST_STRETCH)
