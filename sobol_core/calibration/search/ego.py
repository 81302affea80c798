"""Calibration as a method of the one loop: first design, EGO steps, rounds and stopping."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import stats

from sobol_core.arrays import Booleans
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.problem.allowed import AllowedRegion
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.objectives import Objective, SquaresFit
from sobol_core.calibration.problem.runs import KnownRuns, stored_sources
from sobol_core.calibration.problem.settings import AlternationSettings, CalibrationSettings
from sobol_core.calibration.search.alternation import have_settled, updated_constants
from sobol_core.calibration.search.candidates import is_new
from sobol_core.calibration.search.constrained_step import ConstrainedStep
from sobol_core.calibration.search.design import exploring_points, first_design
from sobol_core.calibration.search.feasibility import (
    Feasibility,
    global_feasibility,
    judged_feasible,
)
from sobol_core.calibration.search.fitting import can_fit, global_posterior
from sobol_core.calibration.search.posterior import WarpedPosterior
from sobol_core.calibration.search.state import Search, SearchState
from sobol_core.calibration.search.step import EgoStep
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History, Stop, generator, single_threaded

# The kriging fits a length scale for each input from a few hundred runs at most.
MAX_CALIBRATED_INPUTS = 100
# The expected improvement must stay small for this many steps: one fit can be overconfident.
_PATIENCE = 4
# A misfit is within the stated errors if they would leave a larger one at least this often.
_USUAL_MISFIT = 0.05
_EXHAUSTED = Stop("exhausted", "Every combination of the calibrated inputs has been run.")
_NO_ROOM = Stop(
    "limit",
    "The constraints on inputs leave no room for another run, as if they were an equality. Give a "
    "wider band, or work one input out from the others under [derived].",
)
EXACT_FIT = Stop("tolerance", "The fit is exact to within the tolerance.")


class Incumbent(NamedTuple):
    """The best run, as a row of `KnownRuns`, and its loss."""

    run: int
    loss: float


class Ego:
    """Proposes runs. `stored` are other stages' runs of the same model, which cost nothing."""

    most_inputs = MAX_CALIBRATED_INPUTS

    def __init__(
        self,
        settings: CalibrationSettings,
        domain: Domain,
        objective: Objective,
        seed: int,
        stored: Sequence[History] = (),
    ) -> None:
        if domain.dimension > self.most_inputs:
            raise InputError(
                f"at most {self.most_inputs} inputs can be calibrated, not "
                f"{domain.dimension}; screen them with [sensitivity], or use exclude."
            )
        self.settings, self.domain, self.objective, self.seed = settings, domain, objective, seed
        self._stored = stored_sources(domain, stored)
        self._allowed = AllowedRegion(Constraints(settings.constraints, domain.space), domain, {})
        if not self._allowed.is_whole:
            self._allowed.check()

    def runs(self, history: History, constants: Mapping[str, float] | None = None) -> KnownRuns:
        """The usable runs, as seen from `constants`: by default those of the last block."""
        if constants is None:
            constants = history.blocks[-1].constants if history.blocks else {}
        allowed = self._allowed
        if constants:
            allowed = AllowedRegion(allowed.constraints, self.domain, constants)
        return history.memo(
            (self, *constants.items()),
            lambda: KnownRuns(
                self.domain, self.objective, self._stored, history, constants, allowed
            ),
        )

    def best(self, history: History, among: Booleans | None = None) -> Incumbent | None:
        """Under noise, kriging judges both the run and its loss, to discount luck.

        If no run is feasible, it is the one that is nearest to that.
        """
        runs = self.runs(history)
        rows = np.flatnonzero((runs.exact if among is None else among) & runs.succeeded)
        if not len(rows):
            return None
        if not runs.feasible[rows].any():
            nearest = int(rows[runs.violations[rows].argmin()])
            return Incumbent(nearest, float(runs.losses[nearest]))
        rows = rows[runs.feasible[rows]]
        if self.settings.noisy and runs.constraints.on_outputs:
            with single_threaded():
                judged = judged_feasible(runs, self.feasibility(history, runs), rows)
            rows = rows[judged] if judged.any() else rows
        losses = runs.losses[rows]
        if self.settings.noisy and can_fit(runs.losses[runs.succeeded]):
            posterior = self.posterior(history, runs)
            inside = posterior.frame.enter(runs.coordinates[rows], runs.shifts[rows])
            with single_threaded():
                losses = posterior.to_loss(posterior.model.predict(inside))
        return Incumbent(int(rows[losses.argmin()]), float(losses.min()))

    def posterior(self, history: History, runs: KnownRuns) -> WarpedPosterior:
        """The kriging of the loss over the whole domain."""
        start = SearchState.after(history).memory.global_fit
        with single_threaded():
            return history.memo(runs, lambda: global_posterior(runs, self.settings.noisy, start))

    def feasibility(self, history: History, runs: KnownRuns) -> Feasibility:
        """The krigings of the constraints over the whole domain."""
        starts, noisy = SearchState.after(history).memory.constraint_fits, self.settings.noisy
        with single_threaded():
            return history.memo(
                (runs, Feasibility), lambda: global_feasibility(runs, noisy, starts)
            )

    def propose(self, history: History) -> Block | Stop:
        """While points are pending, a stop only says that there is nothing to add to them."""
        target, alternation = self.settings.target, self.settings.alternation
        best = None if target is None else self.best(history)
        runs, state = self.runs(history), SearchState.after(history)
        is_feasible = best and runs.feasible[best.run]
        if (
            target is not None
            and best
            and is_feasible
            and best.loss <= self.objective.sign * target
        ):
            return Stop("target", "The objective has reached the target.")
        with single_threaded():
            finished = self._finished(history, runs)
            if alternation is not None and runs.lowest(runs.current) is not None:
                limit = alternation.round_runs or 4 + 2 * self.domain.dimension
                if finished or state.spent >= limit:
                    if len(runs.pending):
                        return Stop("limit", "The round ends with the runs that are being made.")
                    if (ending := self._end_round(history, alternation, finished)) is not None:
                        return ending
                    state.spent = 0
            return finished or self._next_block(history, runs, state)

    def _next_block(self, history: History, runs: KnownRuns, state: SearchState) -> Block | Stop:
        count = min(self.settings.batch, self.settings.max_runs - history.runs - len(runs.pending))
        if count <= 0:
            return Stop("budget")
        rng = generator(self.seed, "calibration", history.step)
        if not history.blocks and len(points := first_design(runs, self.settings, rng)):
            return Block(points, state.to_data())
        coordinates = runs.coordinates[:0]
        if _can_step(runs) and (best := runs.lowest(runs.current)) is not None:
            kind = ConstrainedStep if runs.constraints else EgoStep
            step = kind(runs, self.settings, state.memory, rng)
            coordinates = step.choose(count, state.turn)
            state.gains, state.beat = step.gains, runs.losses[best]
        if not len(coordinates):
            coordinates = exploring_points(runs, count, rng)
        if not len(coordinates):
            is_real = any(np.isinf(axis.levels) for axis in self.domain.axes)
            return _NO_ROOM if is_real and runs.constraints.on_inputs else _EXHAUSTED
        state.turn += len(coordinates)
        state.spent += len(coordinates)
        return Block(self.domain.decode(coordinates), state.to_data(), constants=runs.constants)

    def _finished(self, history: History, runs: KnownRuns) -> Stop | None:
        """Whether EGO has no more to gain at the present constants."""
        grid = self.domain.grid
        if grid is not None and len(np.unique(runs.points[runs.current], axis=0)) >= len(grid):
            return _EXHAUSTED
        # Tests of the ranges are no steps, but one that finds a better point reopens the search.
        steps = (s for block in reversed(history.blocks) if not (s := SearchState.of(block)).ends)
        recent = list(islice(steps, _PATIENCE))[::-1]
        best = runs.lowest(runs.current)
        if best is None or not runs.feasible[best]:
            return None
        if len(recent) < _PATIENCE or not all(state.gains for state in recent):
            return None
        loss, tolerance = runs.losses[best], self.settings.tolerance
        scale, forecast = runs.scale(loss), recent[-1].memory.forecast
        if recent[0].beat - loss >= tolerance * scale:
            return None
        if loss - self.objective.perfect_loss < tolerance * scale:
            return EXACT_FIT
        if forecast is not None and forecast >= tolerance:
            return None
        if forecast is not None and _fits_within_errors(runs, best):
            return Stop("tolerance", "The fit is as close as the stated errors allow.")
        gains = [gain for state in recent for gain in state.gains.values()]
        if any(Search.GLOBAL in state.gains for state in recent) and max(gains) < tolerance:
            return Stop("tolerance", "The expected improvement is under the tolerance.")
        return None

    def _end_round(
        self, history: History, alternation: AlternationSettings, finished: Stop | None
    ) -> Block | Stop | None:
        """The first block at updated constants, or the end; None to go on as before."""
        runs, state = self.runs(history), SearchState.after(history)
        best = self.best(history, runs.current)
        assert best is not None
        assert callable(alternation.update)
        constants = updated_constants(alternation.update, runs, best.run)
        if have_settled(runs.inputs(best.run), constants, alternation.tolerance):
            return finished and Stop("tolerance", f"The constants have settled. {finished.reason}")
        state.round, state.spent = state.round + 1, 1
        if state.round >= alternation.max_rounds:
            return Stop(
                "limit",
                f"The updated constants had not settled after {state.round} round(s), so the best "
                "run of all rounds is reported. Raise alternation.max_rounds to go on.",
            )
        if history.runs >= self.settings.max_runs:
            return Stop("budget", "The budget ended before the updated constants had settled.")
        ahead = self.runs(history, constants)
        point = runs.points[[best.run]]
        if not runs.constraints.allow(point, constants)[0]:
            point = self.domain.decode(ahead.allowed.nearest(runs.coordinates[best.run])[None])
        if not is_new(self.domain.encode(point)[0], ahead.coordinates[ahead.own & ahead.current]):
            return Stop("limit", "The updates go round in a circle; the best run is reported.")
        # What was left to gain at the old constants says nothing about the new ones.
        state.memory.forecast = None
        return Block(point, state.to_data(), constants=constants)


def _can_step(runs: KnownRuns) -> bool:
    """While no run is feasible there is something to descend, even if the objective is flat."""
    if can_fit(runs.losses[runs.succeeded]):
        return True
    return not runs.feasible.any() and can_fit(runs.violations[runs.succeeded])


def _fits_within_errors(runs: KnownRuns, run: int) -> bool:
    """The chi-square test of the run's misfit, where the observations have stated errors."""
    objective = runs.objective
    if not isinstance(objective, SquaresFit):
        return False
    residuals = runs.residuals(objective, np.array([run]))[0]
    variance = objective.stated_variance(runs.source(run).layout)
    freedom = len(residuals) - runs.parameters
    if not variance or freedom <= 0:
        return False
    return bool(stats.chi2.sf(residuals @ residuals / variance, freedom) > _USUAL_MISFIT)
