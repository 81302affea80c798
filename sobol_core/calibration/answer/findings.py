"""What a search's runs show: the best run, the kriging's accuracy and the near-optimal set."""

from functools import cached_property

import numpy as np

from sobol_core.calibration.answer.contradiction import screening_doubt
from sobol_core.calibration.answer.cutoff import near_optimal_cutoff
from sobol_core.calibration.answer.linearised_set import LinearisedSet
from sobol_core.calibration.answer.near_optimal import NearOptimalSet, near_optimal_set
from sobol_core.calibration.answer.predicted_set import PredictedSet, predicted_set
from sobol_core.calibration.answer.ranges import input_ranges
from sobol_core.calibration.least_squares.evidence import Verdict, judge
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.least_squares.search import MOST_EMULATED_INPUTS, LeastSquaresSearch
from sobol_core.calibration.screening.selection import InputSelection
from sobol_core.calibration.search.ego import Ego
from sobol_core.calibration.search.feasibility import Feasibility
from sobol_core.calibration.search.fitting import SPARE_RUNS, can_fit
from sobol_core.calibration.search.state import SearchState
from sobol_core.loop.history import History, generator, single_threaded
from sobol_core.results.calibration import InputRange, SearchValidation

# The residuals' kriging spends one run for each input on its trend, and needs more to judge it by.
_KRIGED_RUNS_AN_INPUT = 2


class Findings:
    """The expensive parts are worked out when they are first asked for."""

    def __init__(self, ego: Ego, selection: InputSelection, history: History) -> None:
        self.ego, self.selection, self.history = ego, selection, history
        self.settings, self.runs, self.best = ego.settings, ego.runs(history), ego.best(history)
        if self.best and self.runs.constants:
            # All is told at the constants of the best round, which need not be the last.
            reached = self.runs.source(self.best.run).constants
            self.runs = ego.runs(history, {key: float(reached[key]) for key in self.runs.constants})
        self.is_feasible = self.best is not None and bool(self.runs.feasible[self.best.run])
        self.can_fit = can_fit(self.runs.losses[self.runs.succeeded])
        self.misfits: Misfits | None = (
            ego.misfits(history) if isinstance(ego, LeastSquaresSearch) else None
        )

    @cached_property
    def is_linearised(self) -> bool:
        """Whether the ranges come from a fit's slopes, since a kriging would be too poor.

        It is with many inputs; if the search has found a fit in hardly more runs than inputs; and
        for the tiny set of an exact fit that was found with the help of a screening's runs.
        """
        runs, size = self.runs, self.runs.domain.dimension
        if not (self.misfits and self.best):
            return False
        verdict = judge(self.misfits, self.best.run)
        searched = int(np.count_nonzero(runs.exact & runs.succeeded)) - self.range_runs
        is_quick = verdict.fits and searched < _KRIGED_RUNS_AN_INPUT * size + SPARE_RUNS
        is_screened = verdict is Verdict.EXACT and not runs.exact.all()
        return size > MOST_EMULATED_INPUTS or is_quick or is_screened

    @cached_property
    def states(self) -> list[SearchState]:
        """For each of the search's own runs, that of its block."""
        return [s for block in self.history.blocks for s in [SearchState.of(block)] * len(block)]

    @property
    def range_runs(self) -> int:
        """How many of its own runs were made to test the ends of the ranges."""
        return sum(bool(state.ends) for state in self.states)

    @cached_property
    def start(self) -> int | None:
        """The run at the user's guess and the study's own constants."""
        runs, domain = self.runs, self.runs.domain
        guesses = np.flatnonzero((runs.points == domain.start).all(axis=1) & runs.succeeded)
        constants = domain.space.constants
        return next((i for i in guesses.tolist() if runs.source(i).constants == constants), None)

    @cached_property
    def contradiction(self) -> str | None:
        return screening_doubt(self.runs, self.selection, self.settings.threshold)

    @cached_property
    def validation(self) -> SearchValidation | None:
        if self.best is None or not self.can_fit or self.is_linearised:
            return None
        history, runs = self.history, self.runs
        if self.range_runs:
            # Good runs far from all others would make the search's kriging look worse than it was.
            steps = tuple(block for block in history.blocks if not SearchState.of(block).ends)
            history = History(steps, history.layout)
            runs = self.ego.runs(history)
        posterior = self.ego.posterior(history, runs)
        with single_threaded():
            held_out = posterior.model.leave_one_out()
        return SearchValidation(
            observed=held_out.values,
            predicted=held_out.values - held_out.residuals,
            standardised=held_out.standardised,
            q2=float(held_out.q2),
            scale=posterior.warp.scale,
        )

    @cached_property
    def feasibility(self) -> Feasibility | None:
        if not (self.runs.constraints and self.runs.succeeded.any()):
            return None
        return self.ego.feasibility(self.history, self.runs)

    @cached_property
    def predicted(self) -> PredictedSet | LinearisedSet | None:
        runs, domain = self.runs, self.runs.domain
        if self.best is None or not self.is_feasible or not self.can_fit:
            return None
        if domain.grid is None and runs.succeeded.sum() < domain.dimension + SPARE_RUNS:
            return None
        if self.misfits and self.is_linearised:
            cutoff = near_optimal_cutoff(runs, *self.best, self.settings.margin)
            with single_threaded():
                return LinearisedSet(self.misfits, self.best.run, cutoff, self._end_tests())
        posterior, rng = self.ego.posterior(self.history, runs), generator(self.ego.seed, "ranges")
        with single_threaded():
            return predicted_set(runs, posterior, self.feasibility, self.best, self.settings, rng)

    @cached_property
    def near_optimal(self) -> NearOptimalSet | None:
        if self.best is None or self.predicted is None:
            return None
        rng = generator(self.ego.seed, "wider ranges")
        with single_threaded():
            if isinstance(self.predicted, LinearisedSet):
                return self.predicted.near_optimal(self.settings, rng)
            return near_optimal_set(self.runs, self.predicted, self.best.loss, self.settings, rng)

    def ranges(self, near: NearOptimalSet, in_doubt: bool) -> list[InputRange]:
        runs, points = self.runs, near.points
        if self.contradiction:
            # The fixed inputs matter, so runs that did as well at other values of them count too.
            as_good = runs.feasible & (runs.losses <= near.cutoff.loss)
            points = np.concatenate([points, runs.points[as_good]])
        return input_ranges(runs.domain, runs.points[near.good], points, in_doubt)

    def _end_tests(self) -> dict[tuple[int, int], list[int]]:
        """For each end, the runs that tested it and succeeded, in blocks that have ended."""
        tests, first = dict[tuple[int, int], list[int]](), self.runs.reused
        for block in self.history.blocks:
            if len(ends := SearchState.of(block).ends) == len(block):
                for run, end in enumerate(ends, first):
                    if self.runs.succeeded[run]:
                        tests.setdefault(end, []).append(run)
            first += len(block)
        return tests
