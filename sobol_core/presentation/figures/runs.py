"""Figures of the runs themselves: the outputs of a sweep, and where runs failed."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from sobol_core.arrays import Booleans, Floats
from sobol_core.presentation.figures import canvas
from sobol_core.presentation.figures.canvas import floats, panels, short
from sobol_core.results.campaign import RunSample

# Rows of panels that fit on a page.
_MOST_OUTPUTS = 3
# Panels that fit beside an output's histogram.
_MOST_INPUTS = 3
# Enough to show a bend, and few enough that each bin holds several runs.
_BINS = 8


def sweep(runs: RunSample) -> Figure:
    outputs = list(runs.outputs.items())[:_MOST_OUTPUTS]
    columns = 1 + min(len(runs.inputs), _MOST_INPUTS)
    figure, all_axes = panels(len(outputs) * columns, columns, 1.6, gap=0.3, top=0.2)
    for row, (output, values) in enumerate(outputs):
        spread, *scatters = all_axes[row * columns : (row + 1) * columns]
        y = floats(values)
        good = np.isfinite(y)
        if not good.any():
            continue
        margin = 0.05 * np.ptp(y[good]) or 0.05 * abs(y[good][0]) or 1.0
        limits = y[good].min() - margin, y[good].max() + margin
        counts, edges = np.histogram(y[good], min(max(good.sum() // 8, 5), 25), limits)
        spread.stairs(counts, edges, orientation="horizontal", fill=True, color=canvas.GREY)
        spread.set(xlabel="Runs", ylabel=short(output, 20), ylim=limits)
        for axes, name in zip(scatters, _most_telling(runs.inputs, y, good), strict=False):
            canvas.dots(axes, canvas.positions(axes, "x", runs.inputs[name])[good], y[good])
            axes.set_xlabel(short(name, 22), color=canvas.INK)
            axes.set_ylim(limits)
            axes.tick_params(axis="y", labelleft=False, length=0)
            axes.yaxis.offsetText.set_visible(False)
    return figure


def failures(runs: RunSample) -> Figure:
    failed = np.array(runs.failed, dtype=bool)
    names = _most_telling(runs.inputs, failed.astype(float), np.ones_like(failed))[:2]
    figure, all_axes = panels(2, 2, 2.5, gap=1.0, top=0.15)
    scatter, rates = all_axes
    x = canvas.positions(scatter, "x", runs.inputs[names[0]])
    y = np.arange(1.0, len(failed) + 1)
    if len(names) > 1:
        y = canvas.positions(scatter, "y", runs.inputs[names[1]])
    crosses = {"marker": "x", "markersize": 5, "markeredgewidth": 1.2, "alpha": 1}
    entries: canvas.Legend = {
        "Succeeded": canvas.dots(scatter, x[~failed], y[~failed], color=canvas.GREY, alpha=0.9),
        "Failed": canvas.dots(scatter, x[failed], y[failed], color=canvas.RED, **crosses),
    }
    scatter.set(xlabel=short(names[0]), ylabel=short(names[1]) if len(names) > 1 else "Run")
    x = canvas.positions(rates, "x", runs.inputs[names[0]])
    known = np.isfinite(x)
    levels = np.unique(x[known])
    is_logarithmic = rates.get_xscale() == "log"
    edges = (np.geomspace if is_logarithmic else np.linspace)(levels[0], levels[-1], 2 * _BINS + 1)
    if len(levels) <= 2 * _BINS and not is_logarithmic:
        half = np.diff(levels).min() / 2 if len(levels) > 1 else 0.5
        edges = np.unique(np.r_[levels - half, levels + half].round(12))
    tried, lost = (np.histogram(x[rows], edges)[0] for rows in (known, known & failed))
    rates.stairs(100 * lost / np.maximum(tried, 1), edges, fill=True, color=canvas.RED, alpha=0.8)
    rates.set(xlabel=short(names[0]), ylabel="Runs that failed, in %")
    rates.grid(axis="y")
    canvas.add_legend(figure, entries)
    return figure


def _most_telling(inputs: Mapping[str, Sequence[object]], y: Floats, rows: Booleans) -> list[str]:
    """The inputs by how much the mean of `y` differs between bins of their values."""
    centred = y[rows] - y[rows].mean()

    def between_bins(name: str) -> float:
        values = inputs[name]
        is_labelled = any(isinstance(value, str) for value in values)
        column = np.array(values, dtype=str if is_labelled else float)[rows]
        levels, bins = np.unique(column, return_inverse=True)
        if not is_labelled:
            bins = bins * min(_BINS, len(levels)) // len(levels)
        return float(np.sum(np.bincount(bins, centred) ** 2 / np.bincount(bins)))

    return sorted(inputs, key=between_bins, reverse=True)
