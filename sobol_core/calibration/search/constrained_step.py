"""One step of EGO under constraints.

Expected improvement is weighted by the chance of feasibility, which finds the right region but
creeps towards an edge. So the local search solves the problem on the krigings instead, as
sequential quadratic programming does on Taylor series, and aims just inside the edge.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.problem.descent import descend, least_violation
from sobol_core.calibration.problem.domain import Box
from sobol_core.calibration.search.acquisition import Acquisition
from sobol_core.calibration.search.candidates import Scores, is_new, maximise
from sobol_core.calibration.search.end_game import end_game_step
from sobol_core.calibration.search.feasibility import (
    Feasibility,
    fit_constraints,
    global_feasibility,
    judged_feasible,
)
from sobol_core.calibration.search.posterior import LossPosterior
from sobol_core.calibration.search.state import Search, WarmStart
from sobol_core.calibration.search.step import LARGEST_GAIN, NEGLIGIBLE, EgoStep

# A run is aimed inside each predicted edge by this many standard errors,
_STANDARD_ERRORS = 2.0
# unless that gives up more than this share of the gain that is predicted on the edge itself.
_MOST_GIVEN_UP = 0.3
# The end game begins with less gain left than this, if the tolerance is too fine for kriging.
_END_GAME = 1e-5


class ConstrainedStep(EgoStep):
    """Until a run is feasible, the best is the one that violates the constraints least."""

    # Off an edge the objective is wrong to first order, so the last digits take steps of their own.
    refined = 1e-7

    def _turns(self) -> list[Callable[[], bool]]:
        if self._end_point is None:
            return super()._turns()
        return [*[self._add_end_point] * 3, self._add_global]

    @cached_property
    def _end_point(self) -> tuple[Floats, float] | None:
        """The end game's next point and its gain, if it is due and has one that is worth a run."""
        runs, memory = self.runs, self.memory
        if self.tolerance >= self.refined or self._gain_left() > _END_GAME:
            return None
        if memory.end_loss != self._best_loss:
            memory.end_tries, memory.end_loss = 0, self._best_loss
        step = end_game_step(runs, self._ranked[0], memory.end_tries)
        if step and self._is_safe(step[0]):
            return step[0], self._as_gain(step[1])
        memory.end_tries += 1
        return None

    def _is_safe(self, point: Floats) -> bool:
        return self._viability is None or bool(self._viability.is_safe(point[None])[0])

    def _add_end_point(self) -> bool:
        """Once in a batch: the next step needs this one's outcome."""
        assert self._end_point
        point, gain = self._end_point
        self._end_point, self.memory.end_tries = None, self.memory.end_tries + 1
        self._take_local(point, gain)
        return True

    def _take_local(self, point: Floats, gain: float) -> None:
        self.memory.forecast = self.gains.setdefault(Search.LOCAL, min(gain, LARGEST_GAIN))
        self.memory.forecast_loss = self._best_loss
        self._chosen = np.vstack([self._chosen, point])

    def _gain_left(self) -> float:
        return super()._gain_left() if self._has_feasible else np.inf

    def _to_beat(self, posterior: LossPosterior, anchor: Floats, pending: Floats) -> float:
        if not self._has_feasible:
            # Any feasible run would be a gain, so the chance of one all but decides.
            return float(posterior.predict(self.runs.coordinates[self._ranked]).mean.max())
        return super()._to_beat(posterior, anchor, pending[self._feasibility.holds(pending)])

    def _options(
        self, acquisition: Acquisition, box: Box, anchors: Floats, known: Floats
    ) -> tuple[Floats, Floats]:
        feasibility = self._feasibility.assuming(self._assumed)

        def score(coordinates: Floats, gradients: bool = False) -> Scores:
            value, slopes = acquisition(coordinates, gradients)
            weight, weight_slopes = feasibility.log_weight(coordinates, gradients)
            if slopes is None or weight_slopes is None:
                return value + weight, None
            return value + weight, slopes + weight_slopes

        points, scores = maximise(score, self.runs.domain, box, anchors, known, self.rng)
        # A well-known edge is a cliff in the score, along which a climb makes little headway.
        on_edge = self._optimum(acquisition.posterior, feasibility, box, points[0])
        inside = self._inside(acquisition.posterior, feasibility, box, on_edge)
        added = np.array([on_edge, inside])
        points, scores = np.vstack([added, points]), np.append(score(added)[0], scores)
        order = np.argsort(-scores, kind="stable")
        order = order[self.runs.allowed.holds(points[order])]
        return points[order], scores[order]

    def _add_local(self) -> bool:
        if self._local is None:
            return False
        runs, (posterior, box) = self.runs, self._local
        feasibility, centre = self._local_feasibility, runs.coordinates[self._ranked[0]]
        point = self._optimum(posterior, feasibility, box, centre)
        gain = LARGEST_GAIN
        if self._has_feasible:
            believed = np.vstack([centre, self._chosen[self._within(box)]])
            believed = believed[np.append(True, feasibility.holds(believed[1:]))]
            before, there = _losses(posterior, believed).min(), _losses(posterior, point[None])[0]
            gain = self._as_gain(before - there) if feasibility.holds(point[None])[0] else 0.0
            point = self._aimed(posterior, feasibility, box, point, before - there)
        elif feasibility.holds((inside := self._inside(posterior, feasibility, box, point))[None]):
            point = inside
        is_worth_a_run = (
            gain >= NEGLIGIBLE
            and is_new(point, np.concatenate([runs.taken, self._chosen]))
            and runs.allowed.holds(point[None])[0]
            and self._is_safe(point)
        )
        if not is_worth_a_run:
            return super()._add_local()
        self._take_local(point, gain)
        return True

    def _optimum(
        self, posterior: LossPosterior, feasibility: Feasibility, box: Box, start: Floats
    ) -> Floats:
        """Of the krigings' means; or where they are violated least, if they hold nowhere near."""
        domain, limits = self.runs.domain, feasibility.limits()
        point = descend(domain, box, posterior.mean_and_slopes, limits, start)
        if self._has_feasible or feasibility.holds(point[None])[0]:
            return point
        return self.runs.allowed.nearest(least_violation(domain, box, limits, start))

    def _inside(
        self,
        posterior: LossPosterior,
        feasibility: Feasibility,
        box: Box,
        on_edge: Floats,
        standard_errors: float = _STANDARD_ERRORS,
    ) -> Floats:
        if feasibility.holds(on_edge[None], standard_errors)[0]:
            return on_edge
        limits = feasibility.limits(standard_errors * feasibility.standard_errors(on_edge))
        return descend(self.runs.domain, box, posterior.mean_and_slopes, limits, on_edge)

    def _aimed(
        self,
        posterior: LossPosterior,
        feasibility: Feasibility,
        box: Box,
        on_edge: Floats,
        gain: float,
    ) -> Floats:
        """As far inside as the `gain` in loss affords. A run that misses still places the edge."""
        standard_errors = _STANDARD_ERRORS
        for _ in range(3 if gain > 0 else 0):
            point = self._inside(posterior, feasibility, box, on_edge, standard_errors)
            given_up = np.diff(_losses(posterior, np.array([on_edge, point])))[0] / gain
            if given_up <= _MOST_GIVEN_UP and feasibility.holds(point[None])[0]:
                return point
            # The cost grows in proportion to the margin, so this lands a little under the limit.
            standard_errors *= min(0.8 * _MOST_GIVEN_UP / max(given_up, _MOST_GIVEN_UP), 0.5)
        return on_edge

    @cached_property
    def _ranked(self) -> Integers:
        """Only the feasible runs, once there are any."""
        rows = super()._ranked
        if not self.runs.feasible[rows].any():
            return self.runs.ranked(self.runs.current)
        rows = rows[self.runs.feasible[rows]]
        if self.noisy and (judged := judged_feasible(self.runs, self._feasibility, rows)).any():
            return rows[judged]
        return rows

    @property
    def _has_feasible(self) -> bool:
        return bool(self.runs.feasible[self._ranked[0]])

    def _alternatives(self) -> Integers:
        return super()._alternatives() if self._has_feasible else self._ranked[:0]

    @cached_property
    def _feasibility(self) -> Feasibility:
        feasibility = global_feasibility(self.runs, self.noisy, self.memory.constraint_fits)
        self.memory.constraint_fits = self._warm_starts(feasibility)
        return feasibility

    @cached_property
    def _local_feasibility(self) -> Feasibility:
        """For each constraint, whichever kriging predicts the best run's neighbours better."""
        runs, data, memory = self.runs, self._neighbourhood, self.memory
        if self.noisy or data is None:
            return self._feasibility
        whole = global_feasibility(runs, False, memory.constraint_fits, refit=False).krigings
        # A constraint that is further off than its values differ around here needs no precision.
        near = runs.excesses[data.rows[: 2 * runs.domain.dimension + 2]]
        numbers = [n for n in whole if near[:, n].max() + np.ptp(near[:, n]) > 0]
        local = fit_constraints(runs, data, numbers, False, memory.local_constraint_fits)
        memory.local_constraint_fits = self._warm_starts(Feasibility(runs.allowed, local))
        centre, count = runs.coordinates[self._ranked[0]], runs.domain.dimension + 2
        for number, kriging in local.items():
            whole[number] = min(kriging, whole[number], key=lambda k: k.error_near(centre, count))
        return Feasibility(runs.allowed, whole)

    def _warm_starts(self, feasibility: Feasibility) -> dict[str, WarmStart]:
        every = self.runs.constraints.all
        return {every[n].text: kriging.warm_start for n, kriging in feasibility.krigings.items()}


def _losses(posterior: LossPosterior, points: Floats) -> Floats:
    return posterior.to_loss(posterior.predict(points).mean)
