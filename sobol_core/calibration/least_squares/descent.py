"""One step of a trust-region Gauss-Newton descent without derivatives.

The scheme is that of Conn, Scheinberg and Vicente (2009), on models of the residuals as in Wild
(2017) and Cartis and Roberts (2019). A *step* goes to the model's least sum of squares within the
radius. A *probe* goes along the direction whose slope is least known. A step that disappoints is
put down to the slopes if they are poorly known, and else to the radius.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.least_squares.state import DescentState, Trial, checksum
from sobol_core.calibration.least_squares.trust_region import least_squares_step
from sobol_core.calibration.search.candidates import is_new
from sobol_core.calibration.search.taylor import TaylorModel, TaylorPrior

# The first probes. Shorter ones give truer slopes, but teach the later models less.
_FIRST_PROBE = 0.1
# A step that gains under the first share of its prediction disappoints; over the second, it
# earns a wider radius. These and the factors of the radius are the customary ones.
_POOR, _GOOD = 0.1, 0.7
_SHRINK, _GROW = 0.5, 2.0
# Slopes are known well if they are as good as differences over this many radii.
_WELL_KNOWN = 4.0
# A probe's length, in radii.
_PROBE = 0.3
# A bottom is confirmed by slopes from within this distance, or the root of the tolerance.
_WIDEST_CONFIRMATION = 0.03
# A step this short changes only the last of the digits that anyone would quote.
_SHORTEST_STEP = 1e-7
# A point that is to be run anyway stands in for a step within this share of the step's length.
_ALIKE = 0.3
# Going a unit of normal score towards failure costs this many times the whole sum of squares.
_BARRIER = 10.0


class Descent:
    """From the run `centre`. It updates `state` for the next step."""

    def __init__(self, misfits: Misfits, centre: int, state: DescentState) -> None:
        self.misfits, self.runs, self.centre, self.state = misfits, misfits.runs, centre, state
        self.origin, self.squares = self.runs.coordinates[centre], float(misfits.squares[centre])
        self._chosen = np.empty((0, len(self.origin)))

    def choose(self, count: int, tolerance: float, rough: float) -> Floats | None:
        """Up to `count` coordinates, or as many as the slopes take. None at the bottom.

        There, by slopes from close by, a step would gain under `tolerance` of the sum of squares.
        Unless the last step went as predicted, `rough` will do in its place.
        """
        state, is_waiting = self.state, len(self.runs.pending) > 0
        if self._may_probe and (unknown := int(np.isinf(self._slope_errors(self.origin)[0]).sum())):
            self._add_probes(self.origin, _FIRST_PROBE, max(unknown, count))
        if len(self._chosen) or self._model is None:
            return self._chosen if len(self._chosen) or is_waiting else None
        if self._judge_trial():
            self._add_probes(self.origin, _PROBE * state.radius, max(count // 2, 1))
        if len(self._chosen) == count:
            return self._chosen
        step, gain = self._new_step()
        length = float(np.linalg.norm(step))
        least = tolerance if state.is_on_course else rough
        if length < _SHORTEST_STEP or gain <= least * self.squares:
            reach = min(state.radius, np.sqrt(rough), _WIDEST_CONFIRMATION)
            # No error of the slopes could hide a gain if next to nothing is left to gain.
            is_exact = gain >= self.squares / 2
            if not is_exact and (poor := self._poorly_known(reach)):
                self._add_probes(self.origin, reach, max(poor, count - len(self._chosen)))
            return self._chosen if len(self._chosen) or self._awaits_slopes(reach) else None
        self._add_step(step, gain)
        # Spare workers try other radii, and measure the slopes where the next step will need them.
        workers = count + len(self.runs.pending)
        for radius in (_GROW * state.radius, _SHRINK**2 * length)[: (workers - 1) // 2]:
            if len(self._chosen) < count:
                self._add_step(*self._step(radius))
        if (spare := count - len(self._chosen)) > 0:
            self._add_probes(self.origin + step, _PROBE * length, spare)
        return self._chosen

    def _new_step(self) -> tuple[Floats, float]:
        """The radius shrinks for as long as the model leads to a run that has been made."""
        made = self.runs.coordinates[self.runs.current]
        while True:
            step, gain = self._step(self.state.radius)
            length = float(np.linalg.norm(step))
            if length < _SHORTEST_STEP or is_new(self.origin + step, made):
                return step, gain
            self.state.radius = _SHRINK * length

    def _judge_trial(self) -> bool:
        """Set the radius by the last step, if it has ended. Whether the slopes need a probe."""
        state, trial = self.state, self.state.trial
        if trial is None or (run := self.misfits.find(trial.point)) is None:
            state.trial = trial if len(self.runs.pending) else None
            return False
        ratio, state.trial = (trial.before - self.misfits.squares[run]) / trial.gain, None
        state.is_on_course = bool(ratio > _GOOD)
        if ratio >= _POOR:
            kept = max(_SHRINK * state.radius, trial.length * (_GROW if state.is_on_course else 1))
            state.radius, state.probes = min(kept, np.sqrt(len(self.origin))), 0
            return False
        state.radius = min(state.radius, _GROW * trial.length)
        if self.runs.succeeded[run] and self._poorly_known(state.radius):
            return True
        state.radius = _SHRINK * min(state.radius, trial.length)
        return False

    @property
    def _may_probe(self) -> bool:
        """Two probes of each slope must do: beside a jump or failing runs, no number would."""
        return self.state.probes < 2 * len(self.origin) + 2

    def _poorly_known(self, radius: float) -> int:
        """How many slopes."""
        errors = self._slope_errors(self.origin)[0]
        limit = _WELL_KNOWN * max(radius, self._prior.shortest_probe)
        return int(np.count_nonzero(errors > limit)) if self._may_probe else 0

    def _awaits_slopes(self, radius: float) -> bool:
        """Whether they are known well only once the runs that are being made have ended."""
        limit = _WELL_KNOWN * max(radius, self._prior.shortest_probe)
        return len(self.runs.pending) > 0 and bool(self._prior.slope_errors()[0].max() > limit)

    def _slope_errors(self, at: Floats) -> tuple[Floats, Floats]:
        """Once the points that are pending or chosen have been run too."""
        prior = self._prior
        coming = np.concatenate([self.runs.pending, self._chosen]) - self.origin
        steps = np.concatenate([prior.steps, coming, np.zeros((1, len(at)))]) + (self.origin - at)
        blurs = np.concatenate([prior.blurs, np.zeros(len(coming) + 1)])
        apart = np.linalg.norm(steps, axis=1) > _SHORTEST_STEP / 100
        return replace(prior, steps=steps[apart], blurs=blurs[apart]).slope_errors()

    def _add_probes(self, at: Floats, length: float, count: int) -> None:
        """Beyond one for each direction, they go the opposite ways."""
        length = max(min(length, self._prior.length / 2), self._prior.shortest_probe)
        directions, taken = self._slope_errors(at)[1], self.runs.taken
        failed = self.runs.coordinates[self.runs.current & ~self.runs.succeeded]
        wanted, tries = len(self._chosen) + count, count + len(self.runs.pending)
        for direction in np.concatenate([directions, directions])[:tries]:
            if len(self._chosen) == wanted:
                break
            options = np.clip(at + length * np.outer([1, -1], direction), 0, 1)
            reaches = np.abs((options - at) @ direction) / length
            avoided = np.concatenate([failed, self.runs.pending, self._chosen])
            for option in options[np.argsort(-reaches.round(3), kind="stable")]:
                is_clear = (np.linalg.norm(avoided - option, axis=1) > _ALIKE * length).all()
                if is_clear and is_new(option, taken):
                    self._chosen = np.vstack([self._chosen, option])
                    self.state.probes += bool((at == self.origin).all())
                    break

    def _add_step(self, step: Floats, gain: float) -> None:
        point, length = np.clip(self.origin + step, 0, 1), float(np.linalg.norm(step))
        coming = np.concatenate([self.runs.pending, self._chosen])
        is_alike = (np.linalg.norm(coming - point, axis=1) < _ALIKE * length).any()
        if gain <= 0 or is_alike or not is_new(point, self.runs.taken):
            return
        self._chosen = np.vstack([self._chosen, point])
        if self.state.trial is None:
            name = checksum(self.runs.domain.decode(point[None])[0])
            self.state.trial = Trial(point=name, length=length, before=self.squares, gain=gain)

    def _step(self, radius: float) -> tuple[Floats, float]:
        """The model's residuals are joined by the pulls, and by a barrier against failing runs."""
        model, misfits, viability, origin = (
            self._model,
            self.misfits,
            self.misfits.viability,
            self.origin,
        )
        assert model is not None
        safe = min(viability.safe, viability.score(origin[None])[0][0]) if viability else 0.0
        height = np.sqrt(_BARRIER * self.squares)

        def residuals(step: Floats) -> Floats:
            parts = [model.residuals(step), misfits.pulls(origin + step)]
            if viability:
                parts.append(
                    height * np.maximum(safe - viability.score((origin + step)[None])[0], 0)
                )
            return np.concatenate(parts)

        def jacobian(step: Floats) -> Floats:
            parts = [model.jacobian(step), misfits.stiffness * np.eye(len(step))]
            if viability:
                score, slopes = viability.score((origin + step)[None], gradients=True)
                assert slopes is not None
                parts.append(-height * slopes * (score[0] <= safe))
            return np.concatenate(parts)

        return least_squares_step(residuals, jacobian, radius, (-origin, 1 - origin))

    @property
    def _prior(self) -> TaylorPrior:
        return self._model.prior if self._model else TaylorPrior.without_runs(len(self.origin))

    @cached_property
    def _model(self) -> TaylorModel | None:
        """From the nearest runs; None while there is no other."""
        around = self.misfits.around(self.centre)
        return TaylorModel.fit(*around) if len(around.steps) else None


def first_probes(start: Floats) -> Floats:
    """One along each input, towards the middle of its range."""
    return start + np.diag(np.where(start > 0.5, -_FIRST_PROBE, _FIRST_PROBE))
