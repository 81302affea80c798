"""A calibration's doubts, which are broken assumptions, and its other warnings.

`stop` is None while it is running. Whatever needs the near-optimal set then waits.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from sobol_core.calibration.answer.edges import constraint_doubts, start_warnings
from sobol_core.calibration.answer.failing_edge import describe_search_failures
from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.answer.ranges import how_to_test, range_warnings
from sobol_core.calibration.least_squares.evidence import has_clear_pattern
from sobol_core.calibration.least_squares.search import MOST_EMULATED_INPUTS
from sobol_core.calibration.problem.objectives import Fit, SquaresFit
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.loop.history import Stop, single_threaded

# Under this, the kriging misses more of the objective's variance than it predicts.
_POOR_Q2 = 0.5
# A cause of failure gets a warning of its own once it is behind this share of the failed runs.
_COMMON_CAUSE = 0.25


def find_doubts(found: Findings, stop: Stop | None) -> Iterator[str]:
    yield from found.runs.objective.doubts
    if stop is None or found.best is None:
        return
    yield from constraint_doubts(found, found.best.run, stop)
    yield from found.selection.doubts
    if found.contradiction:
        yield found.contradiction
    if stop.by == "tolerance":
        yield from _unexplored_pattern(found, found.best.run)
    if stop.by == "exhausted" or not (near := found.near_optimal):
        return
    if near.cutoff.misfit and stop.status != "converged":
        # The cut-off then measures what the search has yet to gain, not the data's scatter.
        yield near.cutoff.misfit
    yield from near.doubts
    # With residuals, another kriging carries the local search and the ranges.
    if not isinstance(found.runs.objective, SquaresFit):
        yield from _poor_kriging(found)


def find_warnings(found: Findings, stop: Stop | None, in_doubt: bool) -> Iterator[str]:
    runs, best, objective = found.runs, found.best, found.runs.objective
    yield from found.selection.warnings
    yield from start_warnings(found)
    if runs.failed:
        failures = f"{runs.failed} of {found.history.runs} runs failed."
        if stop is not None:
            with single_threaded():
                failures = describe_search_failures(runs)
        needed = "objective or constraint" if runs.constraints else "objective"
        yield f"{failures} A run whose {needed} is not finite counts as failed."
        yield from missing_logarithms(runs)
    if best and isinstance(objective, Fit):
        yield from objective.table.warnings(runs.source(best.run).layout)
    if stop is None:
        return
    if stop.status == "budget" and stop.reason:
        yield stop.reason
    if best is None:
        yield "No run gave a finite objective, so there is no best point."
        return
    target = found.settings.target
    if target is not None and (best.loss > objective.sign * target or not found.is_feasible):
        yield f"The target of {target:g} was not reached."
    if runs.succeeded.sum() > 2 and np.ptp(runs.losses[runs.succeeded]) == 0:
        yield (
            "Every run gave the same objective. The inputs may not reach the model: "
            "check its templates and readers."
        )
    # That search uses no kriging of the loss, whose errors its crowded runs would overstate.
    if not found.misfits:
        yield from _poor_kriging(found)
    if near := found.near_optimal:
        yield from near.cutoff.warnings
        if near.cutoff.misfit and found.settings.regularisation:
            yield "The pull of regularisation may also be what keeps the fit from the data."
        # With a doubt, a wide range or a value on a bound need not be the objective's doing.
        if not in_doubt:
            ranges, advice = found.ranges(near, in_doubt), how_to_test(found.settings)
            yield from range_warnings(ranges, stop.status == "converged", advice)
    elif found.can_fit and found.is_feasible:
        yield "Too few runs succeeded to give near-optimal ranges."


def missing_logarithms(runs: KnownRuns) -> Iterator[str]:
    """Why runs that the model completed have no objective, where a log scale is the cause."""
    if not isinstance(objective := runs.objective, Fit):
        return
    counts: Counter[str] = Counter()
    for run in np.flatnonzero(runs.own & ~runs.succeeded).tolist():
        if np.isfinite(outputs := runs.raw_outputs(run)).any():
            parts = objective.observed(runs.source(run).layout)
            counts.update(p.output for p in parts if p.is_log and (outputs[p.columns] <= 0).any())
    for output, count in counts.items():
        if count >= _COMMON_CAUSE * runs.failed:
            yield (
                f"In {count} run(s), {output!r} is 0 or less where it was observed, and so has no "
                'logarithm. Leave those observations out, or compare it on the "linear" scale.'
            )


def _unexplored_pattern(found: Findings, best: int) -> Iterator[str]:
    if not found.misfits or found.runs.domain.dimension <= MOST_EMULATED_INPUTS:
        return
    with single_threaded():
        if not has_clear_pattern(found.misfits, best):
            return
    yield (
        "The best run's residuals have a pattern, as those of a wrong basin do, and with over "
        f"{MOST_EMULATED_INPUTS} inputs no other basin is sought. Try another start, narrower "
        "ranges or fewer inputs, or mend what the model misses. If the observations' errors are "
        'correlated, set correlation = "ar1".'
    )


def _poor_kriging(found: Findings) -> Iterator[str]:
    if found.settings.noisy or not found.validation or found.validation.q2 >= _POOR_Q2:
        return
    yield (
        f"Kriging predicts the objective poorly (leave-one-out Q2 {found.validation.q2:.2f}), so a "
        "better point may exist and the ranges are rough. Raise max_runs, or set noisy = true if "
        "the model is stochastic."
    )
