"""A calibration's answer as plain data: the summary, and the diagnostics for the report."""

from functools import cached_property
from typing import Any

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.answer.contradiction import screening_doubt
from sobol_core.calibration.answer.failing_edge import describe_search_failures
from sobol_core.calibration.answer.near_optimal import (
    describe_ranges,
    range_belief,
    range_warnings,
)
from sobol_core.calibration.answer.ranges import NearOptimal, near_optimal_set
from sobol_core.calibration.problem.objectives import Fit, SquaresFit
from sobol_core.calibration.screening.selection import Selection
from sobol_core.calibration.search.margins import near_optimal_level
from sobol_core.calibration.search.optimiser import Ego
from sobol_core.loop.history import History, Stop, generator, single_threaded, stage_status

_MOST_RUNS_LISTED, _MOST_FITS_DRAWN, _MOST_POINTS_DRAWN = 20, 8, 1000
_POOR_Q2 = 0.5
# A slope in each input takes one run more than there are inputs; two more can test it.
_SPARE_RUNS = 3


class Answer:
    """Each part is worked out when it is first asked for."""

    def __init__(self, ego: Ego, selection: Selection, history: History) -> None:
        self.ego, self.selection, self.history = ego, selection, history
        self.domain, self.sign = ego.domain, ego.objective.sign
        self.runs = ego.runs(history)
        self.best = ego.best(history)
        if self.best and self.runs.constants:
            # All is told at the constants of the best round, which need not be the last.
            reached = self.runs.source(self.best[0]).constants
            self.runs = ego.runs(history, {key: reached[key] for key in self.runs.constants})

    def summary(self, stop: Stop | None) -> dict[str, Any]:
        """`stop` is None while running, when the near-optimal set is not worth its cost."""
        runs, domain, own = self.runs, self.domain, slice(self.runs.reused, None)
        near = self._near_optimal if stop else None
        validation = self._validation if stop else None
        fixed = domain.space.values(domain.start)
        doubts = self._doubts(stop)
        # A target that was reached stays so, whatever is in doubt.
        told = stop if stop is None or stop.by == "target" else stop.given(doubts)
        return plain(
            {
                **stage_status(stop, doubts),
                "reason": told.reason if told else "",
                "runs": self.history.runs,
                "failed": np.count_nonzero(~runs.succeeded[own]),
                "reused": runs.reused,
                "warnings": list(dict.fromkeys([*doubts, *self._warnings(stop, doubts)])),
                "objective": {
                    "name": self.ego.objective.name,
                    "goal": "minimize" if self.sign > 0 else "maximize",
                },
                "selected": domain.names,
                "fixed": {
                    name: fixed[name] for name in domain.space.names if name not in domain.names
                },
                "screening": self.selection.report,
                "best": self._best(),
                "start": None if self._start is None else self._run(self._start),
                "near_optimal": near and self._described(near, bool(doubts)),
                "rounds": self._rounds(),
                "q2": validation and validation["q2"],
            }
        )

    def diagnostics(self) -> dict[str, Any]:
        if self.best is None:
            return {}
        runs, blocks = self.runs, self.history.blocks
        possible = np.where(runs.exact, runs.losses, np.nan)
        diagnostics = {
            "progress": {
                "objective": self.sign * runs.losses[runs.reused :],
                "best": self.sign * np.fmin.accumulate(possible)[runs.reused :],
                "round": [block.state["round"] for block in blocks for _ in range(len(block))],
                "initial": sum(len(block) for block in blocks if not block.state["turn"]),
            },
            "fit": self._fits(self.best[0]),
            "validation": self._validation,
            "near_optimal": self._near_optimal and self._drawn(self._near_optimal),
        }
        return plain({key: value for key, value in diagnostics.items() if value})

    def _run(self, run: int) -> dict[str, Any]:
        return {"inputs": self.runs.inputs(run), "objective": self.sign * self.runs.losses[run]}

    def _best(self) -> dict[str, Any] | None:
        if self.best is None:
            return None
        run, loss = self.best
        numbers = {name: v for name, v in self.runs.outputs(run).items() if np.ndim(v) == 0}
        best = self._run(run) | {"outputs": numbers}
        if self.ego.settings.noisy:
            best |= {"observed": best["objective"], "objective": self.sign * loss}
        return best

    @cached_property
    def _start(self) -> int | None:
        """The run at the user's guess and the study's own constants."""
        runs, constants = self.runs, self.domain.space.constants
        guesses = np.flatnonzero((runs.points == self.domain.start).all(axis=1) & runs.succeeded)
        return next((i for i in guesses.tolist() if runs.source(i).constants == constants), None)

    def _rounds(self) -> list[dict[str, Any]]:
        if self.ego.settings.alternation is None:
            return []
        runs, blocks = self.runs, self.history.blocks
        numbers = np.array([block.state["round"] for block in blocks for _ in range(len(block))])
        rounds = []
        for number in np.unique(numbers):
            rows = runs.reused + np.flatnonzero(numbers == number)
            constants = {key: runs.source(int(rows[0])).constants[key] for key in runs.constants}
            best = self.sign * np.fmin.reduce(runs.losses[rows])
            rounds.append({"constants": constants, "runs": len(rows), "objective": best})
        return rounds

    def _failures(self, stop: Stop | None) -> str:
        if stop is None:
            own = self.runs.succeeded[self.runs.reused :]
            return f"{np.count_nonzero(~own)} of {len(own)} runs failed."
        with single_threaded():
            return describe_search_failures(self.runs)

    def _doubts(self, stop: Stop | None) -> list[str]:
        doubts = list(self.ego.objective.doubts)
        if stop is None or self.best is None:
            return doubts
        doubts += [self._contradiction] if self._contradiction else []
        if stop.by == "exhausted" or not (near := self._near_optimal):
            return doubts
        if near.level.misfit and stop.status != "converged":
            # The cut-off then measures what the search has yet to gain, not the data's scatter.
            doubts.append(near.level.misfit)
        doubts += near.doubts
        # With residuals, another kriging carries the local search and the ranges.
        if self._poor_q2 and not isinstance(self.ego.objective, SquaresFit):
            doubts.append(self._poor_q2)
        return doubts

    @cached_property
    def _contradiction(self) -> str | None:
        return screening_doubt(self.runs, self.selection, self.ego.settings.threshold)

    @cached_property
    def _poor_q2(self) -> str | None:
        if self.ego.settings.noisy or not self._validation or self._validation["q2"] >= _POOR_Q2:
            return None
        return (
            f"Kriging predicts the objective poorly (leave-one-out Q2 "
            f"{self._validation['q2']:.2f}), so a better point may exist and the ranges are "
            "rough. Raise max_runs, or set noisy = true if the model is stochastic."
        )

    def _warnings(self, stop: Stop | None, doubts: list[str]) -> list[str]:
        runs, objective, own = self.runs, self.ego.objective, slice(self.runs.reused, None)
        warnings = list(self.selection.warnings)
        if not runs.succeeded[own].all():
            warnings.append(
                self._failures(stop) + " A run whose objective is not finite counts as failed."
            )
        if self.best is not None and isinstance(objective, Fit):
            layout = runs.source(self.best[0]).layout
            if unmatched := objective.table.unmatched(layout):
                warnings.append(
                    f"No output is named as the observed column(s) {', '.join(unmatched)}, which "
                    "are left out. Give observations.columns to match them, or to confirm this."
                )
        if stop is None:
            return warnings
        if stop.status == "budget" and stop.reason:
            warnings.append(stop.reason)
        if self.best is None:
            return [*warnings, "No run gave a finite objective, so there is no best point."]
        target = self.ego.settings.target
        if target is not None and self.best[1] > self.sign * target:
            warnings.append(f"The target of {target:g} was not reached.")
        if runs.succeeded.sum() > 2 and np.ptp(runs.losses[runs.succeeded]) == 0:
            warnings.append(
                "Every run gave the same objective. The inputs may not reach the model: "
                "check its templates and readers."
            )
        if self._poor_q2:
            warnings.append(self._poor_q2)
        if near := self._near_optimal:
            warnings += near.level.warnings
            # With a doubt, a wide range or a value on a bound need not be the objective's doing.
            if not doubts:
                ranges = self._ranges(near, in_doubt=False)
                warnings += range_warnings(ranges, stop.status == "converged")
        elif self.ego.can_fit(runs):
            warnings.append("Too few runs succeeded to give near-optimal ranges.")
        return warnings

    @cached_property
    def _validation(self) -> dict[str, Any] | None:
        if self.best is None or not self.ego.can_fit(self.runs):
            return None
        belief = self.ego.belief(self.history, self.runs)
        with single_threaded():
            held_out = belief.model.leave_one_out()
        return {
            "observed": held_out.values,
            "predicted": held_out.values - held_out.residuals,
            "standardised": held_out.standardised,
            "q2": float(held_out.q2),
            "scale": belief.warp.scale,
        }

    @cached_property
    def _near_optimal(self) -> NearOptimal | None:
        runs, settings = self.runs, self.ego.settings
        if self.best is None or not self.ego.can_fit(runs):
            return None
        if self.domain.grid is None and runs.succeeded.sum() < self.domain.dimension + _SPARE_RUNS:
            return None
        level = near_optimal_level(runs, *self.best, settings.margin)
        rng = generator(self.ego.seed, "ranges")
        with single_threaded():
            belief = range_belief(runs, self.ego.belief(self.history, runs), settings.noisy)
            return near_optimal_set(runs, belief, self.best, level, settings.noisy, rng)

    def _ranges(self, near: NearOptimal, in_doubt: bool) -> list[dict[str, Any]]:
        runs, points = self.runs, near.points
        if self._contradiction:
            # The fixed inputs matter, so runs that did as well at other values of them count too.
            points = np.concatenate([points, runs.points[runs.losses <= near.level.loss]])
        ranges = describe_ranges(self.domain, runs.points[near.good[0]], points)
        return [row | {"identified": False} for row in ranges] if in_doubt else ranges

    def _described(self, near: NearOptimal, in_doubt: bool) -> dict[str, Any]:
        return {
            "objective": self.sign * near.level.loss,
            "basis": near.level.basis,
            "confidence": near.level.confidence,
            "ranges": self._ranges(near, in_doubt),
            "runs": [
                {
                    "inputs": self.domain.values(self.runs.points[run]),
                    "objective": self.sign * self.runs.losses[run],
                }
                for run in near.good[:_MOST_RUNS_LISTED]
            ],
        }

    def _drawn(self, near: NearOptimal) -> dict[str, Any]:
        columns = self.domain.space.columns(self.domain.decode(near.sample))
        inputs = {name: columns[name] for name in self.domain.names}
        return {"inputs": inputs, "objective": self.sign * near.predicted}

    def _fits(self, best: int) -> list[dict[str, Any]]:
        runs, objective = self.runs, self.ego.objective
        if not isinstance(objective, Fit):
            return []

        def curve(run: int | None, output: str) -> Floats | None:
            return None if run is None else runs.outputs(run).get(output)

        fits = []
        for part in objective.observed(runs.source(best).layout)[:_MOST_FITS_DRAWN]:
            shown = slice(None, None, -(-len(part.values) // _MOST_POINTS_DRAWN))
            fits.append(
                {
                    "output": part.output,
                    "series": part.is_series,
                    "step": part.steps[shown],
                    "observed": part.values[shown],
                    "error": None if part.errors is None else part.errors[shown],
                    "simulated": runs.raw_outputs(best)[part.columns[shown]],
                    "curve": curve(best, part.output) if part.is_series else None,
                    "start": curve(self._start, part.output) if part.is_series else None,
                    "warmup": objective.table.settings.warmup if part.is_series else 0,
                }
            )
        return fits
