"""A calibration in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from sobol_core.presentation.phrases import (
    Finding,
    agreeing,
    count,
    listed,
    named,
    names,
    number,
    share,
)
from sobol_core.presentation.view import Analysis

_STATES = {
    "running": "The calibration has not finished; the best point may still move.",
    "failed": "Mend the cause of the failure, then run the study again; finished runs are kept.",
    "budget": "The budget is spent; a larger max_runs may find a better point.",
    "converged": "The search has converged, so more runs are unlikely to do much better.",
}
_LIMIT = "The rounds ended before the updated constants had settled."


def findings(analysis: Analysis) -> Iterator[Finding]:
    summary, ranges = analysis.calibration, analysis.ranges
    if not (best := summary.get("best")):
        yield Finding("Best point", "There is none yet.")
        return
    values = [
        f"{named(name)} = {number(best['inputs'][name], spread(ranges.get(name, {})))}"
        for name in summary["selected"]
    ]
    start = (summary.get("start") or {}).get("objective")
    yield Finding(
        "Best point",
        f"{listed(values, 8)} give{'s' * (len(values) == 1)} {summary['objective']['name']} "
        f"= {number(best['objective'])}"
        + (f", against {number(start)} at the start" if start is not None else "")
        + f", after {count(summary['runs'], 'run')}.",
    )
    yield Finding("How well known", " ".join(_how_well_known(analysis)))
    if fixed := list(summary.get("fixed") or ()):
        screening = summary.get("screening") or {}
        text = names(fixed, 10)
        if (explained := screening.get("explained")) and not summary.get("doubts"):
            text += f"; those calibrated explain {share(explained)} of the variance"
        if unseen := screening.get("unseen_share"):
            text += f". Screening can miss an effect confined to {unseen:.1%} of the space"
        yield Finding("What was fixed", f"{text}.")


def _how_well_known(analysis: Analysis) -> Iterator[str]:
    ranges = analysis.ranges
    if analysis.calibration.get("doubts"):
        yield "No value can be relied on while there is a doubt."
        if spans := [f"{named(name)} ({extent(row)})" for name, row in ranges.items()]:
            yield f"The ranges in doubt are {listed(spans, 8)}."
        return
    if pinned := [f"{named(n)} ({extent(row)})" for n, row in ranges.items() if row["identified"]]:
        yield f"{agreeing(pinned, 'is', 'are')} pinned down."
    if loose := [named(name) for name, row in ranges.items() if not row["identified"]]:
        yield (
            f"{agreeing(loose, 'is', 'are')} not pinned down: very different values do nearly "
            "as well."
        )


def next_steps(analysis: Analysis) -> Iterator[str]:
    summary = analysis.calibration
    if summary.get("doubts") and summary["status"] == "budget":
        if summary.get("stopped_by") == "budget":
            yield "The budget is spent."
        yield "The best point found need not be the best there is: settle the doubts first."
        return
    yield _LIMIT if summary.get("stopped_by") == "limit" else _STATES[summary["status"]]
    if summary.get("doubts"):
        return
    if bounded := [named(name) for name, row in analysis.ranges.items() if row["on_bound"]]:
        yield f"{agreeing(bounded, 'lies', 'lie')} on a bound: widen the range, if that is sound."
    if loose := [name for name, row in analysis.ranges.items() if not row["identified"]]:
        yield f"Do not rely on the value of {names(loose)} without other evidence."


def spread(row: Mapping[str, Any]) -> float | None:
    """The width of a near-optimal range, which labels do not have."""
    return row["high"] - row["low"] if "low" in row else None


def extent(row: Mapping[str, Any]) -> str:
    if "low" not in row:
        return " or ".join(map(str, row["values"]))
    if row["low"] == row["high"]:
        return f"only {number(row['low'])}"
    return " to ".join(number(row[end], spread(row)) for end in ("low", "high"))
