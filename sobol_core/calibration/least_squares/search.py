"""The search for a fit to observations: descend, judge the bottom, and look further if need be."""

import math

import numpy as np
from scipy.stats import qmc

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.least_squares.basins import BETTER, Landscape, can_emulate
from sobol_core.calibration.least_squares.descent import Descent, first_probes
from sobol_core.calibration.least_squares.evidence import Verdict, judge
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.least_squares.state import Bottom, DescentState, FitState
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.search.candidates import is_new
from sobol_core.calibration.search.design import exploring_points, first_design
from sobol_core.calibration.search.ego import EXACT_FIT, Ego, Incumbent
from sobol_core.calibration.search.fitting import SPARE_RUNS
from sobol_core.calibration.search.state import SearchState
from sobol_core.failures.giving_up import GIVE_UP_AFTER
from sobol_core.loop.history import LOCAL, Block, History, Stop, generator, single_threaded

# A few hundred runs emulate no more inputs than this over their whole ranges.
MOST_EMULATED_INPUTS = 20
# A bottom that may be the wrong one is not worth finding more closely than this.
_ROUGH = 1e-3
# Runs for each input that are spread over the domain before it is emulated.
_SPREAD = 5
# Each wave costs a fit of the emulator, and waves of fewer runs than this find a basin no sooner.
_WAVE = 4
# A wave is quiet if none of its points has this normal score of being better: a chance of 0.3%.
_QUIET_SCORE = -2.75
# The look for other basins ends after so many quiet waves in a row, or so many runs for each input.
_PATIENCE = {Verdict.UNKNOWN: (1, 10), Verdict.PATTERNED: (2, 50), Verdict.BEYOND_ERRORS: (3, 50)}
# The last runs of a budget, so many for each input and one more, refine the best bottom.
_REFINING = 3
# From a sum of squares this many times the data's size, a descent would crawl down a steep wall.
_WILD = 1e6

_FITS = {
    Verdict.EXACT: EXACT_FIT,
    Verdict.WITHIN_ERRORS: Stop("tolerance", "The fit is as close as the stated errors allow."),
    Verdict.NOISE: Stop("tolerance", "The fit has stopped improving, and what is left is noise."),
}


class LeastSquaresSearch(Ego):
    """For a `SquaresFit` of real inputs. Of EGO it keeps the view of the runs that answers use."""

    # A step's cost grows with the cube of the inputs, and is a few seconds here.
    most_inputs = 500

    def best(self, history: History, among: Booleans | None = None) -> Incumbent | None:
        """The pull towards the start has a say in which run is best, but is no part of its loss."""
        misfits = self.misfits(history)
        run = misfits.lowest(misfits.runs.exact if among is None else among)
        return None if run is None else Incumbent(run, float(misfits.runs.losses[run]))

    def propose(self, history: History) -> Block | Stop:
        target, best = self.settings.target, self.best(history)
        if target is not None and best and best.loss <= self.objective.sign * target:
            return Stop("target", "The objective has reached the target.")
        misfits, rng = self.misfits(history), generator(self.seed, "calibration", history.step)
        state, search = FitState.after(history), SearchState.after(history)
        left = self.settings.max_runs - history.spent
        with single_threaded():
            if not history.blocks and len(points := self._first_points(misfits, rng)):
                is_local = self.settings.initial_runs is None
                return Block(points[:left], {**state.to_data(search), LOCAL: is_local})
            if best is None:
                count = self._whole_batches(GIVE_UP_AFTER)
                chosen: Floats | Stop = exploring_points(misfits.runs, count, rng)
            else:
                chosen = self._next(misfits, best.run, state, left, rng)
        if isinstance(chosen, Stop):
            return chosen
        if left <= 0:
            needed = self.domain.dimension + 1
            short = f"A fit's first step takes {needed} runs for the slopes. Raise max_runs."
            return Stop("budget", short if len(misfits.squares) <= needed else "")
        if not len(chosen):
            return Stop("limit", "There is nothing to add to the runs that are being made.")
        search.turn += len(chosen[:left])
        return Block(self.domain.decode(chosen[:left]), state.to_data(search))

    def misfits(self, history: History) -> Misfits:
        runs, objective = self.runs(history), self.objective
        assert isinstance(objective, SquaresFit)
        weight = self.settings.regularisation
        return history.memo((self, Misfits), lambda: Misfits(runs, objective, weight))

    def _whole_batches(self, count: int) -> int:
        """A cluster runs a whole batch in the time of one run."""
        return self.settings.batch * math.ceil(count / self.settings.batch)

    def _first_points(self, misfits: Misfits, rng: np.random.Generator) -> Floats:
        """Whole points: the guess, with a probe of each slope unless stored runs serve."""
        runs, domain = misfits.runs, self.domain
        if self.settings.initial_runs is not None:
            return first_design(runs, self.settings, rng)
        wanted = [misfits.start]
        if not runs.succeeded.any():
            wanted.extend(first_probes(misfits.start))
        elif not runs.exact[lowest := misfits.squares.argmin()]:
            # Runs at other values of the fixed inputs are no answers, but show where to begin.
            wanted.append(runs.coordinates[lowest])
            if domain.dimension <= MOST_EMULATED_INPUTS and can_emulate(misfits):
                wanted.extend(Landscape(misfits, {}, 0).choose(1, rng)[0])
        chosen = np.empty((0, domain.dimension))
        for point in wanted:
            if is_new(point, np.concatenate([runs.taken, chosen])):
                chosen = np.vstack([chosen, point])
        chosen = _filled(chosen, self._whole_batches(len(chosen)), misfits, rng)
        points = domain.decode(chosen)
        # The guess is run exactly as it was given, not as it comes back from the unit cube.
        points[(chosen == misfits.start).all(axis=1)] = domain.start
        return points

    def _next(
        self, misfits: Misfits, best: int, state: FitState, left: int, rng: np.random.Generator
    ) -> Floats | Stop:
        settings, size = self.settings, self.domain.dimension
        verdict, squares = judge(misfits, best), float(misfits.squares[best])
        is_wild = squares > _WILD * misfits.objective.size_of_data(misfits.runs.source(best).layout)
        if is_wild and not (verdict.fits or state.explored) and size <= MOST_EMULATED_INPUTS:
            return self._explore(misfits, state, rng)
        if (bottom := state.bottom) and squares < BETTER * bottom.squares:
            # What was ruled out while that basin was unknown is open again.
            state.quiet = 0
        ending, rough = self._ending(verdict, state), settings.tolerance
        if ending is None and not verdict.fits and left > _REFINING * (size + 1):
            rough = max(rough, _ROUGH)
        if state.descent or not bottom or not bottom.stands(squares, rough):
            state.descent = state.descent or DescentState()
            descent = Descent(misfits, best, state.descent)
            if (chosen := descent.choose(settings.batch, settings.tolerance, rough)) is not None:
                return chosen
            state.descent, state.bottom = None, Bottom(squares=squares, tolerance=rough)
        if ending is None and left <= 0 and settings.tolerance:
            return Stop(
                "budget",
                "The budget ended during the look for a better basin than the best run's. Raise "
                "max_runs to go on.",
            )
        lacking = size + SPARE_RUNS - int(misfits.runs.succeeded.sum()) - len(misfits.runs.pending)
        if ending and left > 0 and lacking > 0:
            # A linear model is fitted in fewer runs than its near-optimal ranges take.
            return _filled(np.empty((0, size)), self._whole_batches(lacking), misfits, rng)
        return ending or self._explore(misfits, state, rng)

    def _ending(self, verdict: Verdict, state: FitState) -> Stop | None:
        """How the search ends at a bottom with this verdict; None if it is to look further."""
        size = self.domain.dimension
        if not self.settings.tolerance:
            return None
        if verdict.fits:
            return _FITS[verdict]
        quiet, runs_an_input = _PATIENCE[verdict]
        if state.quiet >= quiet:
            return Stop(
                "tolerance", "The fit has stopped improving, and no better basin is likely."
            )
        if size > MOST_EMULATED_INPUTS:
            looked = f"With over {MOST_EMULATED_INPUTS} inputs, no other basin is sought."
        elif state.explored >= runs_an_input * size:
            looked = f"{state.explored} runs found no better basin, but did not rule one out."
        else:
            return None
        if verdict is Verdict.BEYOND_ERRORS:
            weaker = ", less regularisation" if self.settings.regularisation else ""
            advice = f"Try another start{weaker}, or narrower ranges."
            return Stop(
                "limit", f"The fit is worse than the stated errors allow. {looked} {advice}"
            )
        return Stop("tolerance", f"The fit has stopped improving. {looked}")

    def _explore(self, misfits: Misfits, state: FitState, rng: np.random.Generator) -> Floats:
        """First runs all over the domain, then waves at the emulator's most promising points."""
        runs, size = misfits.runs, self.domain.dimension
        count = self.settings.batch if self.settings.asynchronous else self._whole_batches(_WAVE)
        chosen = np.empty((0, size))
        if not state.explored and (lacking := _SPREAD * size - int((~runs.exact).sum())) > 0:
            count = self._whole_batches(lacking)
        elif size <= MOST_EMULATED_INPUTS and can_emulate(misfits):
            landscape = Landscape(misfits, state.starts, state.explored // count)
            chosen, score = landscape.choose(count, rng)
            state.starts = dict(landscape.emulator.starts)
            if score <= _QUIET_SCORE and len(runs.pending):
                # The runs in flight may be at the very places that are promising.
                return chosen[:0]
            state.quiet = state.quiet + 1 if score <= _QUIET_SCORE else 0
        state.explored += count
        return _filled(chosen, count, misfits, rng)


def _filled(chosen: Floats, count: int, misfits: Misfits, rng: np.random.Generator) -> Floats:
    """Brought up to `count` by a Latin hypercube, without the places where runs fail."""
    if (missing := count - len(chosen)) <= 0:
        return chosen
    sampler = qmc.LatinHypercube(chosen.shape[1], rng=rng)
    spread = sampler.random(missing)
    if viability := misfits.viability:
        spread = np.concatenate([spread, sampler.random(10 * missing)])
        spread = spread[np.argsort(viability.score(spread)[0] < 0, kind="stable")[:missing]]
    return np.concatenate([chosen, spread])
