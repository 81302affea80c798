"""A calibration's answer as plain data: the summary, and the diagnostics for the report."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.calibration.margins import Level, near_optimal_level
from sobol_core.calibration.near_optimal import (
    Region,
    describe_ranges,
    range_belief,
    range_warnings,
)
from sobol_core.calibration.objectives import Fit
from sobol_core.calibration.optimiser import Ego
from sobol_core.calibration.screening import Selection
from sobol_core.calibration.viability import Viability
from sobol_core.failures import describe_failures
from sobol_core.loop import History, Stop, generator, single_threaded

_MOST_RUNS_LISTED, _MOST_FITS_DRAWN, _MOST_POINTS_DRAWN = 20, 8, 1000
_POOR_Q2 = 0.5


class _NearOptimal(NamedTuple):
    level: Level
    summary: dict[str, Any]
    sample: dict[str, Any]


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
        return plain(
            {
                "status": stop.status if stop else "running",
                "reason": stop.reason if stop else "",
                "runs": self.history.runs,
                "failed": np.count_nonzero(~runs.succeeded[own]),
                "reused": runs.reused,
                "warnings": self._warnings(stop),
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
                "near_optimal": near and near.summary,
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
            "near_optimal": self._near_optimal and self._near_optimal.sample,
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

    def _warnings(self, stop: Stop | None) -> list[str]:
        runs, objective, own = self.runs, self.ego.objective, slice(self.runs.reused, None)
        warnings = list(self.selection.warnings)
        if not runs.succeeded[own].all():
            warnings.append(
                describe_failures(self.domain.space, runs.points[own], runs.succeeded[own])
                + " A run whose objective is not finite counts as failed."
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
        if self._validation and self._validation["q2"] < _POOR_Q2 and not self.ego.settings.noisy:
            warnings.append(
                f"Kriging predicts the objective poorly (leave-one-out Q2 "
                f"{self._validation['q2']:.2f}), so a better point may exist and the ranges are "
                "rough. Raise max_runs, or set noisy = true if the model is stochastic."
            )
        if near := self._near_optimal:
            warnings += [*near.level.warnings, *range_warnings(near.summary["ranges"])]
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
    def _near_optimal(self) -> _NearOptimal | None:
        runs, domain, settings = self.runs, self.domain, self.ego.settings
        if self.best is None or not self.ego.can_fit(runs):
            return None
        best, loss = self.best
        level = near_optimal_level(runs, best, loss, settings.margin)
        good = np.flatnonzero(runs.current & runs.succeeded)
        good = good[np.argsort(runs.losses[good], kind="stable")]
        with single_threaded():
            belief = range_belief(runs, self.ego.belief(self.history, runs), settings.noisy)
            region = Region(domain, belief, belief.from_loss(level.loss), Viability.learn(runs))
            if settings.noisy:
                good = good[belief.predict(runs.coordinates[good]).mean <= region.level]
            else:
                good = good[runs.losses[good] <= level.loss]
            good = np.array([best, *good[good != best]])
            sample, members = region.members(
                runs.coordinates[good], generator(self.ego.seed, "ranges")
            )
            predicted = belief.to_loss(belief.predict(sample).mean)
        points = np.concatenate([runs.points[good], domain.decode(members)])
        summary = {
            "objective": self.sign * level.loss,
            "basis": level.basis,
            "confidence": level.confidence,
            "ranges": describe_ranges(domain, runs.points[best], points),
            "runs": [
                {
                    "inputs": domain.values(runs.points[run]),
                    "objective": self.sign * runs.losses[run],
                }
                for run in good[:_MOST_RUNS_LISTED]
            ],
        }
        columns = domain.space.columns(domain.decode(sample))
        drawn = {"inputs": {name: columns[name] for name in domain.names}}
        return _NearOptimal(level, summary, drawn | {"objective": self.sign * predicted})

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
