"""Figures of a calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sobol_core.presentation.figures import canvas
from sobol_core.presentation.figures.canvas import Style, floats, panels, short
from sobol_core.presentation.phrases import number
from sobol_core.presentation.view import Analysis

_MOST_RANGES = 30
_MOST_CASES = 12
_MOST_SERIES = 4
_LEAST_REACH = 0.05
_LOGARITHMIC_SPAN = 30
_LOGARITHMIC_RANGE = 500
_HOLLOW: Style = {"color": canvas.MUTED, "markerfacecolor": "white", "markersize": 6}
_OBSERVED: Style = {"fmt": "o", "color": canvas.INK, "elinewidth": 0.8}


def ranges(analysis: Analysis) -> Figure:
    summary = analysis.calibration
    rows = [row for row in analysis.ranges.values() if "low" in row][:_MOST_RANGES]
    names = [row["input"] for row in rows]
    start = (summary.get("start") or {}).get("inputs", {})
    left = canvas.margin_for(names)
    figure, (axes,) = panels(1, 1, 0.42 * len(rows), left=left, top=0.05, bottom=0.1)

    def place(row: Mapping[str, Any], value: float) -> float:
        points = [row["search_low"], value, row["search_high"]]
        low, middle, high = np.log(points) if _is_wide(row) and value > 0 else points
        return (middle - low) / (high - low) if high > low else 0.5

    y = np.arange(len(rows))
    low, best, high = (floats(place(r, r[key]) for r in rows) for key in ("low", "best", "high"))
    label = "Nearly as good" + " (in doubt)" * bool(summary.get("doubts"))
    entries: dict[str, Any] = {
        "Searched": axes.hlines(y, 0, 1, color=canvas.GREY, linewidth=1.5),
        label: axes.hlines(y, low, high, color=canvas.ORANGE, linewidth=11),
        "Best": axes.plot(best, y, "D", color=canvas.INK, markersize=5, zorder=4)[0],
    }
    if start:
        first = [place(row, start[row["input"]]) for row in rows]
        entries["Start"] = axes.plot(first, y, "o", **_HOLLOW)[0]
    for position, row in enumerate(rows):
        for x, key, side in ((-0.02, "search_low", "right"), (1.02, "search_high", "left")):
            end = number(row[key], row["search_high"] - row["search_low"])
            axes.text(x, position, end, ha=side, va="center", color=canvas.MUTED, size=8.5)
        if _is_wide(row):
            axes.text(1, position - 0.1, "log scale", ha="right", color=canvas.MUTED, size=7.5)
    canvas.name_rows(axes, names)
    axes.set(xlim=(-0.16, 1.13), xticks=[])
    axes.spines[:].set_visible(False)
    canvas.add_legend(figure, entries)
    return figure


def _is_wide(row: Mapping[str, Any]) -> bool:
    return 0 < _LOGARITHMIC_RANGE * row["search_low"] <= row["search_high"]


def progress(analyses: Sequence[Analysis]) -> Figure:
    analyses = analyses[:_MOST_CASES]
    alone = len(analyses) == 1
    columns = min(len(analyses), 2 if len(analyses) == 4 else 3)
    figure, all_axes = panels(len(analyses), columns, 2.5 if alone else 1.3)
    entries: dict[str, Any] = {}
    for position, (axes, analysis) in enumerate(zip(all_axes, analyses, strict=True)):
        record = analysis.calibration_diagnostics["progress"]
        values, best = floats(record["objective"]), floats(record["best"])
        runs = np.arange(1.0, len(values) + 1)
        if initial := record.get("initial"):
            span = axes.axvspan(0.5, initial + 0.5, color=canvas.FAINT, alpha=0.6, linewidth=0)
            entries["First design"] = span
        entries["Run"] = canvas.dots(axes, runs, values, color=canvas.MUTED)
        entries["Best so far"] = axes.step(runs, best, where="post", color=canvas.BLUE)[0]
        for run in np.flatnonzero(np.diff(record.get("round", []))):
            entries["New round"] = axes.axvline(run + 1.5, color=canvas.GREY, linestyle=":")
        known = np.r_[values[np.isfinite(values)], best[np.isfinite(best)]]
        if known.size and 0 < _LOGARITHMIC_SPAN * known.min() < known.max():
            canvas.use_logarithm(axes, "y", known)
        if np.isnan(values).any():
            failed = runs[np.isnan(values)]
            along_top: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            (entries["Failed"],) = axes.plot(failed, failed**0, "x", color=canvas.RED, **along_top)
        axes.xaxis.set_major_locator(MaxNLocator(8 // columns + 2, integer=True, steps=[1, 2, 5]))
        axes.set(xlabel="Run", title="" if alone else short(analysis.case, 24))
        if position % columns == 0:
            name = (analysis.calibration.get("objective") or {}).get("name", "objective")
            axes.set_ylabel(short(name, 30 if alone else 18))
    canvas.add_legend(figure, entries)
    return figure


def fit(outputs: Sequence[Mapping[str, Any]]) -> Figure:
    series = [output for output in outputs if output["series"]][:_MOST_SERIES]
    shown = series or outputs
    columns = 1 if series else min(len(shown), 4)
    margins = (
        {} if series else {"left": 0.8 + 0.75 * (4 - columns), "right": 0.25 + 0.85 * (4 - columns)}
    )
    figure, all_axes = panels(len(shown), columns, 2.3 if len(series) == 1 else 1.6, **margins)
    entries: dict[str, Any] = {}
    for axes, output in zip(all_axes, shown, strict=True):
        entries |= (_series_fit if series else _number_fit)(axes, output)
        axes.set_title(short(output["output"], 70 // columns), loc="left" if series else "right")
        axes.grid(axis="y")
    canvas.add_legend(figure, entries)
    return figure


def _series_fit(axes: Axes, output: Mapping[str, Any]) -> dict[str, Any]:
    steps = floats(output["step"])
    entries: dict[str, Any] = {}
    if output.get("warmup"):
        span = axes.axvspan(0, output["warmup"], color=canvas.FAINT, alpha=0.6, linewidth=0)
        entries["Warm-up"] = span
    error = floats(output["error"]) if output.get("error") and len(steps) <= 200 else None
    size = 3.5 if len(steps) <= 100 else 2
    entries["Observed"] = axes.errorbar(
        steps, floats(output["observed"]), error, markersize=size, **_OBSERVED
    )
    curve = floats(output.get("curve") or output["simulated"])
    x = np.arange(len(curve)) if output.get("curve") else steps
    entries["Best point"] = axes.plot(x, curve, color=canvas.LIGHT_BLUE, linewidth=2)[0]
    if output.get("start"):
        # A first guess may be far enough off to flatten everything else.
        low, high = axes.get_ylim()
        (entries["Start"],) = axes.plot(floats(output["start"]), "--", color=canvas.GREY, zorder=1)
        wide_low, wide_high = axes.get_ylim()
        axes.set_ylim(max(wide_low, 1.5 * low - 0.5 * high), min(wide_high, 1.5 * high - 0.5 * low))
    axes.set_xlabel("Step")
    return entries


def _number_fit(axes: Axes, output: Mapping[str, Any]) -> dict[str, Any]:
    observed = floats(output["observed"])
    error = floats(output["error"]) if output.get("error") else None
    entries = {
        "Observed": axes.errorbar(0 * observed, observed, error, markersize=6, **_OBSERVED),
        "Best point": axes.plot(
            1, output["simulated"][0], "D", color=canvas.LIGHT_BLUE, markersize=7
        )[0],
    }
    if output.get("start"):
        entries["Start"] = axes.plot(2, output["start"][0], "o", **_HOLLOW)[0]
    axes.set(xlim=(-0.7, len(entries) - 0.3), xticks=[])
    # Left to fill the panel, the least miss would look large.
    centre = observed.mean()
    reach = 1.15 * max(*abs(axes.dataLim.intervaly - centre), _LEAST_REACH * abs(centre)) or 1.0
    axes.set_ylim(centre - reach, centre + reach)
    axes.axhline(centre, color=canvas.GREY, linewidth=1, zorder=1)
    return entries
