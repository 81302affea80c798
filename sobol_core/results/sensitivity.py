"""The `sensitivity` part of the results, as every driver reports it."""

from typing import Any

from sobol_core.arrays import plain
from sobol_core.loop.history import Stop, stage_status
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.base import SensitivitySettings


def summarise(
    settings: SensitivitySettings, estimate: Estimate, runs: int, stop: Stop | None
) -> dict[str, Any]:
    """Plain data for one analysis; `stop` is None while it is running."""
    stop = stop and stop.given(estimate.doubts)
    status = stop.status if stop else "running"
    needed = 0 if status == "converged" else estimate.runs_needed
    warnings = [*estimate.doubts, *estimate.warnings]
    if stop and status == "budget":
        if stop.reason:
            warnings.append(stop.reason)
        if needed and estimate.details.get("undecided"):
            warnings.append(f"About {needed:,} more runs would settle the undecided inputs.")
        elif needed:
            warnings.append(
                f"The widest interval is +-{estimate.indices.widest:.3g}, above the tolerance "
                f"of {settings.tolerance:g}. About {needed:,} more runs would reach it."
            )
    return {
        "method": settings.method,
        **stage_status(stop, estimate.doubts),
        "reason": stop.reason if stop else "",
        "runs": runs,
        "tolerance": settings.tolerance,
        "confidence": settings.confidence,
        "widest": plain(estimate.indices.widest),
        "runs_needed": needed,
        "warnings": warnings,
        "details": plain(estimate.details),
        "indices": estimate.indices.records(),
    }


def convergence_point(estimate: Estimate, runs: int) -> dict[str, Any]:
    """One step of the convergence plot: the aggregate's indices, or the only output's."""
    indices = estimate.indices
    point: dict[str, Any] = {"runs": runs, "widest": indices.widest}
    if indices.outputs:
        row = indices.outputs.index(AGGREGATE) if AGGREGATE in indices.outputs else 0
        point |= {"output": indices.outputs[row], "terms": indices.terms}
        point |= {key: getattr(indices, key)[row] for key in ("estimate", "low", "high")}
    return plain(point)
