"""Figures of a surrogate: what it says of each input, and how well it predicts."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from sobol_core.presentation.figures import canvas
from sobol_core.presentation.figures.canvas import floats, panels, short
from sobol_core.presentation.index_set import IndexSet
from sobol_core.results.sensitivity import MainEffect, Validation

T = TypeVar("T")
# Panels of main effects that fit across a page.
_COLUMNS = 4
# Rows of those, or panels of predictions, that stay legible.
_MOST_OUTPUTS = 3


def main_effects(curves: Sequence[MainEffect], indices: IndexSet) -> Figure:
    by_output: dict[str, list[MainEffect]] = {}
    for effect in curves:
        by_output.setdefault(effect.output, []).append(effect)
    outputs = _spread(list(by_output))
    rows = []
    for output in outputs:
        first = indices.of("first", output)
        effects = sorted(
            by_output[output],
            key=lambda effect: (
                -first[effect.input].estimate
                if effect.input in first
                else -np.var(floats(effect.y))
            ),
        )
        shown = effects[: _COLUMNS * (2 if len(outputs) == 1 else 1)]
        limits = _limits([value for effect in shown for value in effect.y])
        rows += [(shown[i : i + _COLUMNS], limits) for i in range(0, len(shown), _COLUMNS)]
    columns = max(2, *(len(effects) for effects, _ in rows))
    figure, all_axes = panels(len(rows) * columns, columns, 1.5, gap=0.3, top=0.2)
    for position, axes in enumerate(all_axes):
        row, column = divmod(position, columns)
        effects, limits = rows[row]
        if column >= len(effects):
            axes.remove()
            continue
        effect = effects[column]
        x = canvas.positions(axes, "x", effect.x)
        is_labelled = any(isinstance(value, str | bool) for value in effect.x)
        style = "o" if is_labelled else "o-" if len(x) < 12 else "-"
        axes.plot(x, floats(effect.y), style, color=canvas.BLUE, linewidth=2, markersize=6)
        axes.margins(x=0.2 if is_labelled else 0.04)
        axes.set_ylim(*limits)
        axes.set_xlabel(short(effect.input, 22), color=canvas.INK)
        axes.grid(axis="y")
        if column:
            axes.tick_params(axis="y", labelleft=False, length=0)
            axes.yaxis.offsetText.set_visible(False)
        else:
            axes.set_ylabel(short(indices.label(effect.output), 24))
    return figure


def validation(checks: Sequence[Validation], label: Callable[[str], str] = str) -> Figure:
    checks = _spread(checks)
    figure, all_axes = panels(max(len(checks), 2), max(len(checks), 2), 2.2, gap=0.9)
    for axes, check in zip(all_axes, checks, strict=False):
        observed, predicted = floats(check.observed), floats(check.predicted)
        limits = _limits([*observed, *predicted])
        axes.plot(limits, limits, color=canvas.GREY, linewidth=1)
        canvas.dots(axes, observed, predicted)
        score = "" if np.isnan(check.q2) else f": Q² = {_score(check.q2)}"
        title = short(label(check.output), 30 if len(checks) < 3 else 12) + score
        axes.set(xlim=limits, ylim=limits, xlabel="Model", ylabel="Prediction")
        axes.set_title(title, loc="right")
    if len(checks) == 1:
        errors = all_axes[1]
        errors.axhline(0, color=canvas.GREY, linewidth=1)
        canvas.dots(errors, predicted, observed - predicted)
        errors.set(xlabel="Prediction", ylabel="Model less prediction")
    return figure


def _spread(items: Sequence[T]) -> list[T]:
    """A few items from first to last, since the steps of a series come in order."""
    chosen = np.unique(np.linspace(0, len(items) - 1, _MOST_OUTPUTS).round().astype(int))
    return [items[position] for position in chosen]


def _score(q2: float) -> str:
    return "0.9999+" if q2 > 0.9999 else f"{q2:.4f}" if q2 > 0.99 else f"{q2:.2f}"


def _limits(values: Sequence[float]) -> tuple[float, float]:
    known = floats(values)
    known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    return low - margin, high + margin
