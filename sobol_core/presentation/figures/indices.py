"""Figures of the indices."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sobol_core.arrays import Booleans, Floats
from sobol_core.presentation.figures import canvas
from sobol_core.presentation.figures.canvas import Legend, Style, floats, panels, short
from sobol_core.presentation.index_set import KIND_NAMES, NO_INDEX, PAIR_KINDS, Index, IndexSet
from sobol_core.results.sensitivity import ConvergencePoint

# Bars are added beyond the usual number only for inputs that cannot be fixed.
_USUAL_BARS = 12
# The limits below keep a figure legible on one page; the tables hold the rest.
_MOST_BARS = 24
_MOST_SERIES = 4
_MOST_GRID_COLUMNS = 16
_MOST_MORRIS_LABELS = 12
# A smaller index would be written as 0.00.
_LEAST_WRITTEN = 0.005
_FILLS = {"total": canvas.ORANGE, "shapley": canvas.GREY}
_CAPS = {"marker": "|", "markersize": 4.5, "markeredgewidth": 1, "color": canvas.INK, "alpha": 1}


def bars(indices: IndexSet) -> Figure:
    ranked = indices.ranked(indices.leading_kind, indices.featured)
    telling = len(ranked) - len(indices.fixable.names)
    return _bars(
        indices, indices.main_kinds, ranked, min(max(telling + 2, _USUAL_BARS), _MOST_BARS)
    )


def pairs(indices: IndexSet) -> Figure:
    kind = indices.kinds(PAIR_KINDS)[0]
    return _bars(indices, [kind], indices.ranked(kind, indices.featured), _USUAL_BARS)


def _bars(indices: IndexSet, kinds: Sequence[str], ranked: Sequence[str], most: int) -> Figure:
    names, outputs = ranked[:most], indices.featured
    row_height = (0.12 + 0.1 * len(kinds)) * (1.4 if len(names) <= 6 else 1)
    if any("\n" in canvas.row_label(name) for name in names):
        row_height = max(row_height, 0.38)
    figure, all_axes = panels(
        len(outputs), len(outputs), len(names) * row_height, left=canvas.margin_for(names), gap=0.35
    )
    meaning = "Mean size of the effect" if indices.are_effects else "Share of the variance"
    thickness = 0.76 / len(kinds)
    entries: Legend = {}
    for axes, output in zip(all_axes, outputs, strict=True):
        for position, kind in enumerate(kinds):
            estimate, low, high = _figures(indices.of(kind, output), names)
            y = np.arange(len(names)) + (position - (len(kinds) - 1) / 2) * thickness
            corners = [
                [(0, bottom), (end, bottom), (end, bottom + thickness), (0, bottom + thickness)]
                for end, bottom in zip(estimate, y - thickness / 2, strict=True)
            ]
            fill = PolyCollection(
                corners, facecolor=_FILLS.get(kind, canvas.LIGHT_BLUE), linewidth=0
            )
            entries[indices.kind_name(kind)] = axes.add_collection(fill)
            low, high = _within_reach(estimate, low, high)
            axes.hlines(y, low, high, color=canvas.INK, linewidth=1.2)
            canvas.dots(axes, np.r_[low, high], np.r_[y, y], **_CAPS)
        axes.axvline(0, color=canvas.MUTED, linewidth=0.8)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")
        axes.set_title(short(indices.label(output), 70 // len(outputs)))
        axes.set_xlabel(meaning)
        canvas.name_rows(axes, names, labelled=axes is all_axes[0])
    limits = [limit for axes in all_axes for limit in axes.dataLim.intervalx]
    for axes in all_axes:
        axes.set_xlim(min(*limits, 0) * 1.04, max(*limits, 0.01) * 1.04)
    if len(ranked) > most:
        all_axes[0].set_xlabel(f"{meaning} (top {most} of {len(ranked):,})")
    canvas.add_legend(figure, entries)
    return figure


def _figures(terms: Mapping[str, Index], names: Sequence[str]) -> Floats:
    """Estimates, lower bounds and upper bounds, each in the order of `names`."""
    return floats(terms.get(name, NO_INDEX) for name in names).T


def _within_reach(estimate: Floats, low: Floats, high: Floats) -> Floats:
    """An interval far beyond the estimates says no more than one that runs off the scale."""
    return np.clip([low, high], -0.25, max(1.25, 2 * np.fmax.reduce(estimate, initial=0)))


def morris(indices: IndexSet) -> Figure:
    outputs = indices.featured
    figure, all_axes = panels(len(outputs), len(outputs), 3.2, right=0.6)
    for axes, output in zip(all_axes, outputs, strict=True):
        # Groups and categories have no sigma.
        names = [n for n in indices.ranked("mu_star", [output]) if n in indices.of("sigma", output)]
        size, low, high = _figures(indices.of("mu_star", output), names)
        change = _figures(indices.of("sigma", output), names)[0]
        axes.hlines(change, low, high, color=canvas.GREY, linewidth=1)
        axes.plot(size, change, "o", color=canvas.BLUE, markersize=5, clip_on=False)
        right, top = max(np.nanmax([*size, *high]), 1e-9) * 1.08, max(change.max(), 0.1) * 1.15
        axes.set(xlim=(0, right), ylim=(0, top), ylabel=f"{KIND_NAMES['sigma']}: its variation")
        axes.set_xlabel("μ*: mean size of the effect")
        axes.set_title(short(indices.label(output), 70 // len(outputs)))
        placed: list[tuple[float, float, float]] = []
        for name, x, y in list(zip(names, size, change, strict=True))[:_MOST_MORRIS_LABELS]:
            label = short(name, 16)
            reach = (len(label) + 1) * 0.011 * len(outputs) * right
            if not any(abs(x - a) < max(reach, c) and abs(y - b) < top / 20 for a, b, c in placed):
                axes.annotate(label, (x, y), (4, 4), textcoords="offset points", fontsize=9)
                placed.append((x, y, reach))
    return figure


def by_output(indices: IndexSet) -> Figure:
    kind = indices.leading_kind
    columns = {output: indices.of(kind, output) for output in indices.scalars}
    return _grid(columns, indices.kind_name(kind), "outputs")


def by_case(cases: Mapping[str, IndexSet]) -> Figure:
    kind = next(iter(cases.values())).leading_kind
    columns = {case: indices.of(kind) for case, indices in cases.items()}
    return _grid(columns, next(iter(cases.values())).kind_name(kind), "cases")


def _grid(columns: Mapping[str, Mapping[str, Index]], kind_name: str, what: str) -> Figure:
    labels = list(columns)[:_MOST_GRID_COLUMNS]
    every = list(dict.fromkeys(name for label in labels for name in columns[label]))
    values = np.column_stack([_figures(columns[label], every)[0] for label in labels])
    largest = np.nanmax(values, axis=1)
    shown = np.clip(np.count_nonzero(largest >= _LEAST_WRITTEN) + 2, 1, _MOST_BARS)
    order = np.argsort(-largest, kind="stable")[:shown]
    names, values = [every[row] for row in order], values[order]
    left = canvas.margin_for(names)
    cell = min((canvas.WIDTH - left - 0.25) / len(labels), 1.3)
    slanted = canvas.margin_for(labels) - 0.2 > cell
    bottom = 0.15 + 0.58 * canvas.margin_for(labels) if slanted else 0.35
    left = max(left, bottom * 1.3 - cell / 2) if slanted else left
    right = max(canvas.WIDTH - left - cell * len(labels), 0.25)
    figure, (axes,) = panels(1, 1, 0.27 * len(names), left=left, bottom=bottom, right=right)
    edges = [np.arange(size + 1) - 0.5 for size in (len(labels), len(names))]
    top = max(np.nanmax(values), 1)
    axes.pcolormesh(*edges, values, cmap="Blues", vmin=0, vmax=top, edgecolor="white", linewidth=1)
    for (row, column), value in np.ndenumerate(values):
        if value >= _LEAST_WRITTEN:
            ink = "white" if value > 0.6 * top else canvas.INK
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, size=8.5)
    canvas.name_rows(axes, names)
    tilt: Style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(len(labels)), [short(label) for label in labels], **tilt)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    title = f"{kind_name} index"
    title += f", top {len(names)} of {len(every)} inputs" if len(every) > len(names) else ""
    title += f", first {len(labels)} of {len(columns)} {what}" if len(columns) > len(labels) else ""
    axes.set_title(title)
    return figure


def by_step(indices: IndexSet) -> Figure:
    kind, series = indices.leading_kind, list(indices.series.items())[:_MOST_SERIES]
    columns = [c for _, steps in series for c in steps.values() if c not in indices.undetermined]
    leading = indices.ranked(kind, columns)[: len(canvas.LINES)]
    # In the overall order, so that an input tends to keep its line from figure to figure.
    names = [name for name in indices.ranked(kind) if name in leading]
    figure, all_axes = panels(len(series), 1, 2.5 if len(series) == 1 else 1.8)
    entries: Legend = {}
    for axes, (output, steps) in zip(all_axes, series, strict=True):
        # A step at which the output is constant has no index, and shows as a gap.
        shown = range(min(steps), max(steps) + 1)
        x = canvas.along(axes, indices.axes.get(output), shown)
        is_vague = np.array([steps.get(step) in indices.undetermined for step in shown])
        for name, line in zip(names, canvas.LINES, strict=False):
            found = [indices.of(kind, f"{output}[{step}]").get(name, NO_INDEX) for step in shown]
            entries[name] = _band(axes, x, np.where(is_vague, np.nan, floats(found).T), line)
        if is_vague.any():
            entries["Undetermined"] = _shade(axes, x, is_vague)
        axes.set(ylabel=f"{indices.kind_name(kind)} index", title=short(output, 70))
        axes.margins(x=0.01)
    canvas.add_legend(figure, entries)
    return figure


def _shade(axes: Axes, x: Floats, chosen: Booleans) -> Artist:
    """The chosen steps, each out to halfway to its neighbours."""
    edges = np.r_[x[0], (x[:-1] + x[1:]) / 2, x[-1]]
    starts, ends = edges[np.flatnonzero(np.diff(np.r_[False, chosen, False]))].reshape(-1, 2).T
    spans, height = list(zip(starts, ends - starts, strict=True)), axes.get_xaxis_transform()
    return axes.broken_barh(spans, (0, 1), transform=height, color=canvas.FAINT, linewidth=0)


def convergence(points: Sequence[ConvergencePoint], indices: IndexSet, tolerance: float) -> Figure:
    kind = indices.leading_kind or next(iter(indices.kinds(PAIR_KINDS)), "first")
    runs = floats(point.runs for point in points)
    rows = [point.of_kind(kind) for point in points]
    figure, (values, widths) = panels(2, 2, 2.3, gap=1.0)
    entries: Legend = {}
    for name, line in zip(indices.ranked(kind), canvas.LINES, strict=False):
        found = floats(row.get(name, NO_INDEX) for row in rows).T
        entries[name] = _band(values, runs, found, line)
    values.set(
        title=short(indices.label(indices.overall)), ylabel=f"{indices.kind_name(kind)} index"
    )
    widest = floats(point.widest for point in points)
    widths.plot(runs, widest, color=canvas.INK, marker="o", markevery=max(len(runs) // 12, 1))
    widths.set(title="Widest interval", ylabel="Half-width")
    widths.grid(axis="y")
    tolerance = 0 if indices.are_effects else tolerance  # Morris stops by its cutoff instead.
    if tolerance:
        widths.axhline(tolerance, color=canvas.RED, linestyle="--", linewidth=1)
        place: Style = {"xycoords": widths.get_yaxis_transform(), "textcoords": "offset points"}
        widths.annotate("tolerance", (0, tolerance), (4, 3), color=canvas.RED, size=9, **place)
    if (widest > 0).any():
        canvas.use_logarithm(widths, "y", [*widest, tolerance])
    for axes in (values, widths):
        axes.set_xlabel("Runs")
        if runs[-1] >= 8 * runs[0] > 0:
            canvas.use_logarithm(axes, "x", runs)
    canvas.add_legend(figure, entries)
    return figure


def _band(axes: Axes, x: Floats, figures: Floats, line: Style) -> Line2D:
    estimate, low, high = figures
    axes.fill_between(
        x, *_within_reach(estimate, low, high), color=line["color"], alpha=0.14, linewidth=0
    )
    axes.grid(axis="y", visible=True)
    return axes.plot(x, estimate, markevery=max(len(x) // 12, 1), **line)[0]
