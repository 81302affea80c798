"""Calibration as a method of the one loop: first design, EGO steps, rounds and stopping."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.objectives import Objective
from sobol_core.calibration.problem.runs import Runs, stored_sources
from sobol_core.calibration.problem.settings import AlternationSettings, CalibrationSettings
from sobol_core.calibration.search.alternation import have_settled, updated_constants
from sobol_core.calibration.search.candidates import is_new, space_filling
from sobol_core.calibration.search.ego import exploring_points, next_points
from sobol_core.calibration.search.margins import fits_within_errors
from sobol_core.calibration.search.posterior import WarpedBelief, global_belief
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History, Stop, generator, single_threaded

MAX_CALIBRATED_INPUTS = 100
# The expected improvement must stay small for this many steps: one fit can be overconfident.
_PATIENCE = 4
_CARRIED: dict[str, Any] = {"round": 0, "spent": 0, "turn": 0, "memory": {}}
_EXHAUSTED = Stop("exhausted", "Every combination of the calibrated inputs has been run.")


class Ego:
    """Proposes runs. `stored` are other stages' runs of the same model, which cost nothing.

    A block's state holds its `round`, the runs `spent` in that round by EGO, the `gains` expected
    of it, the loss that it was to beat, and the `memory` of the last step.
    """

    def __init__(
        self,
        settings: CalibrationSettings,
        domain: Domain,
        objective: Objective,
        seed: int,
        stored: Sequence[History] = (),
    ) -> None:
        if domain.dimension > MAX_CALIBRATED_INPUTS:
            raise InputError(
                f"at most {MAX_CALIBRATED_INPUTS} inputs can be calibrated, not "
                f"{domain.dimension}; screen them with [sensitivity], or use exclude."
            )
        self.settings, self.domain, self.objective, self.seed = settings, domain, objective, seed
        self._stored = stored_sources(domain, stored)

    def runs(self, history: History, constants: Mapping[str, Any] | None = None) -> Runs:
        """The usable runs, as seen from `constants`: by default those of the last block."""
        if constants is None:
            constants = history.blocks[-1].constants if history.blocks else {}
        return history.memo(
            (self, *constants.items()),
            lambda: Runs(self.domain, self.objective, self._stored, history, constants),
        )

    def best(self, history: History, among: Booleans | None = None) -> tuple[int, float] | None:
        """The best run and its loss. Under noise, kriging judges both, to discount luck."""
        runs = self.runs(history)
        rows = np.flatnonzero((runs.exact if among is None else among) & runs.succeeded)
        if not len(rows):
            return None
        losses = runs.losses[rows]
        if self.settings.noisy and self.can_fit(runs):
            belief = self.belief(history, runs)
            with single_threaded():
                extras = np.zeros((len(rows), belief.frame.extra))
                extras[:, : runs.shifts.shape[1]] = runs.shifts[rows]
                means = belief.model.predict(belief.frame.enter(runs.coordinates[rows], extras))
            losses = belief.to_loss(means)
        return int(rows[losses.argmin()]), float(losses.min())

    def belief(self, history: History, runs: Runs) -> WarpedBelief:
        """The kriging of the loss over the whole domain."""
        start = _state(history).get("memory", {}).get("global")
        with single_threaded():
            return history.memo(runs, lambda: global_belief(runs, self.settings.noisy, start))

    def propose(self, history: History) -> Block | Stop:
        settings, runs = self.settings, self.runs(history)
        if settings.target is not None:
            best = self.best(history)
            if best and best[1] <= self.objective.sign * settings.target:
                return Stop("target", "The objective has reached the target.")
        with single_threaded():
            return self._propose(history, runs)

    def _propose(self, history: History, runs: Runs) -> Block | Stop:
        state, alternation = _state(history), self.settings.alternation
        finished = self._finished(history, runs)
        if alternation is not None and runs.lowest(runs.current) is not None:
            limit = alternation.round_runs or 4 + 2 * self.domain.dimension
            if finished or state.get("spent", 0) >= limit:
                if (ending := self._end_round(history, alternation, finished)) is not None:
                    return ending
                state = {**state, "spent": 0}
        if finished:
            return finished
        room = self.settings.max_runs - history.runs
        if room <= 0:
            return Stop("budget")
        rng = generator(self.seed, "calibration", history.step)
        count = min(self.settings.batch, room)
        carried = {key: state.get(key, default) for key, default in _CARRIED.items()}
        coordinates = self._opening(runs, room, rng) if not history.blocks else None
        if coordinates is not None and len(coordinates):
            points = self.domain.decode(coordinates)
            # The guess is run exactly as it was given, not as it comes back from the unit cube.
            points[(coordinates == self.domain.encode(self.domain.start[None])).all(axis=1)] = (
                self.domain.start
            )
            return Block(points, carried)
        if self.can_fit(runs) and (best := runs.lowest(runs.current)) is not None:
            step = next_points(
                runs, count, carried["turn"], self.settings.noisy, carried["memory"], rng
            )
            coordinates = step.coordinates
            carried |= {"memory": step.memory, "gains": step.gains, "beat": runs.losses[best]}
        else:
            coordinates = exploring_points(runs, count, rng)
        if not len(coordinates):
            return _EXHAUSTED
        carried["turn"] += len(coordinates)
        carried["spent"] += len(coordinates)
        return Block(self.domain.decode(coordinates), carried, constants=runs.constants)

    def _opening(self, runs: Runs, room: int, rng: np.random.Generator) -> Floats:
        """The user's guess, the best of the other stages' runs, and the design that they lack."""
        settings, size = self.settings, self.domain.dimension
        wanted = settings.initial_runs
        if wanted is None:
            wanted = min(2 * size + 6, size + 20, max(settings.max_runs // 2, 1))
            wanted -= int(runs.succeeded.sum())
        others = np.flatnonzero(runs.succeeded & ~runs.exact)
        promising = runs.coordinates[others[np.argsort(runs.losses[others])[:2]]]
        taken, chosen = runs.coordinates[runs.current], np.empty((0, size))
        for point in [self.domain.encode(self.domain.start[None])[0], *promising]:
            if is_new(point, np.concatenate([taken, chosen])):
                chosen = np.vstack([chosen, point])
        if settings.initial_runs is None:
            # A cluster runs a whole batch in the time of one run.
            wanted = settings.batch * math.ceil(max(wanted, len(chosen)) / settings.batch)
        if (missing := min(wanted, room) - len(chosen)) > 0:
            design = space_filling(self.domain, missing, np.concatenate([taken, chosen]), rng)
            chosen = np.concatenate([chosen, design])
        return chosen[:room]

    def can_fit(self, runs: Runs) -> bool:
        losses = runs.losses[runs.succeeded]
        return len(losses) >= 3 and bool(np.ptp(losses) > 0)

    def _finished(self, history: History, runs: Runs) -> Stop | None:
        """Whether EGO has no more to gain at the present constants."""
        grid = self.domain.grid
        if grid is not None and len(np.unique(runs.points[runs.current], axis=0)) >= len(grid):
            return _EXHAUSTED
        recent = [block.state for block in history.blocks[-_PATIENCE:]]
        best = runs.lowest(runs.current)
        if best is None or len(recent) < _PATIENCE or not all("gains" in s for s in recent):
            return None
        loss, tolerance = runs.losses[best], self.settings.tolerance
        scale, forecast = runs.scale(loss), recent[-1]["memory"].get("forecast")
        if recent[0]["beat"] - loss >= tolerance * scale:
            return None
        if loss - self.objective.perfect_loss < tolerance * scale:
            return Stop("tolerance", "The fit is exact to within the tolerance.")
        if forecast is not None and forecast >= tolerance:
            return None
        if forecast is not None and fits_within_errors(runs, best):
            return Stop("tolerance", "The fit is as close as the stated errors allow.")
        gains = [gain for state in recent for gain in state["gains"].values()]
        if any("global" in state["gains"] for state in recent) and max(gains) < tolerance:
            return Stop("tolerance", "The expected improvement is under the tolerance.")
        return None

    def _end_round(
        self, history: History, alternation: AlternationSettings, finished: Stop | None
    ) -> Block | Stop | None:
        """The first block at updated constants, or the end; None to go on as before."""
        runs, state = self.runs(history), _state(history)
        best = self.best(history, runs.current)
        assert best is not None
        assert callable(alternation.update)
        constants = updated_constants(alternation.update, runs, best[0])
        if have_settled(runs.inputs(best[0]), constants, alternation.tolerance):
            return finished and Stop("tolerance", f"The constants have settled. {finished.reason}")
        number = state.get("round", 0) + 1
        if number >= alternation.max_rounds:
            return Stop(
                "limit",
                f"The updated constants had not settled after {number} round(s), so the best run "
                "of all rounds is reported. Raise alternation.max_rounds to go on.",
            )
        if history.runs >= self.settings.max_runs:
            return Stop("budget", "The budget ended before the updated constants had settled.")
        ahead = self.runs(history, constants)
        own = slice(ahead.reused, None)
        if not is_new(runs.coordinates[best[0]], ahead.coordinates[own][ahead.current[own]]):
            return Stop("limit", "The updates go round in a circle; the best run is reported.")
        carried = {key: state.get(key, default) for key, default in _CARRIED.items()}
        # What was left to gain at the old constants says nothing about the new ones.
        carried |= {"round": number, "spent": 1, "memory": carried["memory"] | {"forecast": None}}
        return Block(runs.points[[best[0]]], carried, constants=constants)


def _state(history: History) -> Mapping[str, Any]:
    return history.blocks[-1].state if history.blocks else {}
