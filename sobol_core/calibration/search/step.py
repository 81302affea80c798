"""One step of efficient global optimisation (Jones et al., 1998): from runs to the next points.

Three searches take turns. The global one is classic EGO. The local one refines the best run with
a kriging of its neighbours. Once that has little left to gain, a third descends into alternative
basins, which expected improvement on the best run would ignore until they were deeper than it.

A gain is an expected improvement as a share of the objective, `KnownRuns.scale`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.problem.domain import Box, box_around
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.calibration.search.acquisition import Acquisition
from sobol_core.calibration.search.candidates import is_new, maximise
from sobol_core.calibration.search.fitting import (
    MOST_EXACT_RUNS,
    TrainingSet,
    global_posterior,
    local_posterior,
    refitted_away_from,
)
from sobol_core.calibration.search.posterior import LossPosterior, WarpedPosterior
from sobol_core.calibration.search.state import Search, SearchMemory
from sobol_core.calibration.search.viability import Viability

# With less local gain left than this, the basin is found, and refining it gets most turns.
_FOUND = 3e-2
# With less than this, its bottom is known, and alternative basins get most turns.
_REFINED = 1e-4
# A local gain under this is rounding, and not worth a run.
NEGLIGIBLE = 1e-9
# A gain is stored as JSON, which has no infinity.
LARGEST_GAIN = 1e30
# The local search is to descend, not explore, so it heeds this share of the standard deviation.
_LOCAL_EXPLORATION = 0.2
# An alternative basin has few runs yet, so its search explores more.
_ALTERNATIVE_EXPLORATION = 0.5
# A basin's radius, as a share of the root mean square distance of random points, sqrt(d / 6).
_BASIN_RADIUS = 0.6
# Each alternative that is tried costs one maximisation of the acquisition.
_MOST_ALTERNATIVES = 3
# The half-width of an alternative's box, which keeps its search from sliding into the best basin.
_ALTERNATIVE_REACH = 0.25
# A basin has levelled off once a run would close under this share of its gap to the best run.
_LEVELLED_OFF = 0.02
# An input that looks inert over the whole domain may still matter near the optimum.
_LARGEST_LENGTH_RATIO = 10.0
# The nugget that keeps the kriging stable also blurs it: gains under this many of its standard
# deviations are not real.
_NUGGET_BLUR = 2.0


class EgoStep:
    """Chooses one batch. It notes each search's `gains`, and updates `memory` for the next step.

    Each `_add_` method chooses one more point, unless it finds none that is worth a run.
    """

    refined = _REFINED

    def __init__(
        self,
        runs: KnownRuns,
        settings: CalibrationSettings,
        memory: SearchMemory,
        rng: np.random.Generator,
    ) -> None:
        self.runs, self.memory, self.rng = runs, memory, rng
        self.noisy, self.tolerance = settings.noisy, settings.tolerance
        self.gains: dict[Search, float] = {}
        # Points that are being run count as the first of the batch.
        self._chosen = runs.pending
        self._viability = Viability.learn(runs)
        self._basin_radius = _BASIN_RADIUS * np.sqrt(runs.domain.dimension / 6)

    def choose(self, count: int, turn: int) -> Floats:
        """The coordinates of up to `count` points; `turn` is the number proposed before."""
        for place in range(turn, turn + count):
            searches = self._turns()
            if not searches[place % len(searches)]() and not self._add_global():
                break
        return self._chosen[len(self.runs.pending) :]

    def _turns(self) -> list[Callable[[], bool]]:
        """Find a basin, then refine its bottom, then look for a deeper one."""
        whole, local, alternative = self._add_global, self._add_local, self._add_alternative
        if (left := self._gain_left()) > _FOUND:
            return [whole, local]
        if left > self.refined:
            return [local, local, local, whole]
        return [*[alternative] * 3, local, *[alternative] * 3, whole]

    def _gain_left(self) -> float:
        """Near the best run: the last forecast, or what has been gained since."""
        if self.noisy or self.memory.forecast is None:
            return np.inf
        return max(self.memory.forecast, self._as_gain(self.memory.forecast_loss - self._best_loss))

    def _as_gain(self, improvement: float) -> float:
        return improvement / self.runs.scale(self._best_loss)

    def _add_global(self) -> bool:
        return self._add(Search.GLOBAL, self._global, self._ranked[:4], self.runs.domain.box, 0)

    def _add_local(self) -> bool:
        if self._local is None:
            return False
        posterior, box = self._local
        added = self._add(Search.LOCAL, posterior, self._ranked[:1], box, NEGLIGIBLE)
        self.memory.forecast, self.memory.forecast_loss = self.gains[Search.LOCAL], self._best_loss
        return added

    def _add_alternative(self) -> bool:
        runs = self.runs
        reach = np.full(runs.domain.dimension, _ALTERNATIVE_REACH)
        reach[runs.domain.unordered] = 0
        for run in self._alternatives():
            gap = runs.losses[run] - self._best_loss
            least = max(self._as_gain(_LEVELLED_OFF * gap), 10 * _REFINED)
            box = box_around(runs.coordinates[run], reach)
            if self._add(Search.ALTERNATIVE, self._elsewhere, np.array([run]), box, least):
                return True
            self.gains.pop(Search.ALTERNATIVE, None)
        return False

    def _add(
        self, search: Search, posterior: LossPosterior, good: Integers, box: Box, least: float
    ) -> bool:
        """The point in `box` that is expected to improve most on the first of the `good` runs."""
        runs, anchors, chosen = self.runs, self.runs.coordinates[good], self._chosen
        known = np.concatenate([runs.coordinates[runs.current], chosen])
        best = self._to_beat(posterior, anchors[:1], chosen[self._within(box)])
        if len(self._assumed):
            posterior = posterior.assuming(self._assumed)
        acquisition = Acquisition(posterior, best, self._viability)
        points, scores = self._options(acquisition, box, anchors, known)
        safe = self._viability.is_safe(points) if self._viability else np.ones(len(points), bool)
        # Only the global search, which has no other to fall back on, may take a risk.
        order = np.argsort(~safe, kind="stable") if search is Search.GLOBAL else safe
        found = zip(points[order], scores[order], strict=True)
        point, score = next(((x, s) for x, s in found if is_new(x, known)), (None, -np.inf))
        gain = min(self._as_gain(acquisition.improvement(score)), LARGEST_GAIN)
        self.gains.setdefault(search, gain)
        if point is None or gain < least:
            return False
        self._chosen = np.vstack([chosen, point])
        return True

    def _to_beat(self, posterior: LossPosterior, anchor: Floats, pending: Floats) -> float:
        best = float(posterior.predict(np.concatenate([anchor, pending])).mean.min())
        return best if self.noisy else best - _NUGGET_BLUR * np.sqrt(posterior.noise)

    def _options(
        self, acquisition: Acquisition, box: Box, anchors: Floats, known: Floats
    ) -> tuple[Floats, Floats]:
        """Points that may be run, and their scores, best first."""
        return maximise(acquisition, self.runs.domain, box, anchors, known, self.rng)

    def _within(self, box: Box) -> Booleans:
        """Which of the chosen points are."""
        return np.asarray(((box[0] <= self._chosen) & (self._chosen <= box[1])).all(axis=1))

    @property
    def _assumed(self) -> Floats:
        """The kriging believer of Ginsbourger et al. (2010): the batch's earlier points are taken
        to come out as predicted. So are failed runs: there is no more to learn at their places."""
        runs = self.runs
        failed = runs.thinned(runs.current & ~runs.succeeded, MOST_EXACT_RUNS)
        return np.concatenate([runs.coordinates[failed], self._chosen])

    def _alternatives(self) -> Integers:
        """The next best runs that have no better run nearby (Rinnooy Kan and Timmer, 1987)."""
        runs, ranked = self.runs, self._ranked
        distances = cdist(runs.coordinates[ranked], runs.coordinates[ranked])
        distances[np.triu_indices(len(ranked))] = np.inf
        lone = (distances.min(axis=1) > self._basin_radius) & (runs.losses[ranked] < runs.typical)
        return ranked[1:][lone[1:]][:_MOST_ALTERNATIVES]

    @cached_property
    def _ranked(self) -> Integers:
        """The runs at the present constants, best first; under noise, as kriging judges them."""
        rows = self.runs.ranked(self.runs.current)[:MOST_EXACT_RUNS]
        if not self.noisy:
            return rows
        means = self._global.predict(self.runs.coordinates[rows]).mean
        return rows[np.argsort(means, kind="stable")]

    @property
    def _best_loss(self) -> float:
        return float(self.runs.losses[self._ranked[0]])

    @cached_property
    def _global(self) -> WarpedPosterior:
        posterior = global_posterior(self.runs, self.noisy, self.memory.global_fit)
        self.memory.global_fit = posterior.warm_start
        return posterior

    @cached_property
    def _elsewhere(self) -> LossPosterior:
        best = self.runs.coordinates[self._ranked[0]]
        posterior = refitted_away_from(self._global, best, self._basin_radius)
        return posterior.with_exploration_weight(_ALTERNATIVE_EXPLORATION)

    @cached_property
    def _neighbourhood(self) -> TrainingSet | None:
        """What counts as near in each input follows the last global fit's length scales."""
        size = self.runs.domain.dimension
        lengths = np.array((self.memory.global_fit or self._global.warm_start).hyper.lengths[:size])
        lengths = np.minimum(lengths / lengths.min(), _LARGEST_LENGTH_RATIO)
        return TrainingSet.around(self.runs, int(self._ranked[0]), lengths, self.noisy)

    @cached_property
    def _local(self) -> tuple[LossPosterior, Box] | None:
        """Whichever kriging predicts the best run's neighbours better, and the box around it."""
        runs, best, size = self.runs, int(self._ranked[0]), self.runs.domain.dimension
        if self._neighbourhood is None:
            return None
        posterior = local_posterior(runs, self._neighbourhood, self.noisy, self.memory.local_fit)
        self.memory.local_fit, box = posterior.warm_start, posterior.frame.box
        if isinstance(posterior, WarpedPosterior):
            centre = runs.coordinates[best]
            posterior = min(posterior, self._global, key=lambda p: p.error_near(centre, size + 2))
        return posterior.with_exploration_weight(_LOCAL_EXPLORATION), box
