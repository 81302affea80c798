"""From a calibration's findings to what the report draws."""

import math
from collections.abc import Iterator

import numpy as np

from sobol_core.calibration.answer.findings import Findings
from sobol_core.calibration.problem.objectives import Fit
from sobol_core.results.calibration import (
    CalibrationDiagnostics,
    NearOptimalSample,
    ObservedFit,
    SearchProgress,
)

# As many panels as one figure has room for.
_MOST_FITS_DRAWN = 8
# About one observation for each pixel of a panel's width.
_MOST_POINTS_DRAWN = 1000


def diagnose(found: Findings) -> CalibrationDiagnostics:
    if found.best is None:
        return CalibrationDiagnostics()
    runs, domain, sign = found.runs, found.runs.domain, found.runs.objective.sign
    progress = SearchProgress(
        objective=sign * runs.losses[runs.own],
        best=sign * np.fmin.accumulate(np.where(runs.exact, runs.losses, np.nan))[runs.own],
        round=[state.round for state in found.states],
        initial=sum(state.turn == 0 for state in found.states),
    )
    sample = None
    if near := found.near_optimal:
        columns = domain.space.columns(domain.decode(near.sample))
        inputs = {name: columns[name].tolist() for name in domain.names}
        sample = NearOptimalSample(inputs=inputs, objective=sign * near.predicted)
    fits = tuple(_fits(found, found.best.run)) or None
    return CalibrationDiagnostics(
        progress=progress, fit=fits, validation=found.validation, near_optimal=sample
    )


def _fits(found: Findings, best: int) -> Iterator[ObservedFit]:
    runs, objective = found.runs, found.runs.objective
    if not isinstance(objective, Fit):
        return
    at_start = {} if found.start is None else runs.outputs(found.start)
    for part in objective.observed(runs.source(best).layout)[:_MOST_FITS_DRAWN]:
        shown = slice(None, None, math.ceil(len(part.values) / _MOST_POINTS_DRAWN))
        yield ObservedFit(
            output=part.output,
            series=part.is_series,
            step=part.steps[shown].tolist(),
            observed=part.values[shown],
            error=None if part.errors is None else part.errors[shown],
            simulated=runs.raw_outputs(best)[part.columns[shown]],
            curve=runs.outputs(best).get(part.output) if part.is_series else None,
            start=at_start.get(part.output) if part.is_series else None,
            warmup=objective.table.settings.warmup if part.is_series else 0,
        )
