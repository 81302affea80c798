"""From a history as drivers keep it to one with summaries, and with each series on one axis."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located, suggest
from sobol_core.loop.history import EvaluatedBlock, History
from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_core.series.axis import Axis, Series
from sobol_core.series.placement import Placement, RunAxes, common_placement
from sobol_core.series.summaries import Summary

# Says where a stage wants some of the series that have axes. The others get a common axis.
Placer = Callable[[Layout, Mapping[str, RunAxes]], Mapping[str, Placement]]


def with_summaries(layout: Layout, summaries: Sequence[Summary]) -> Layout:
    added = tuple(
        (summary.name, None) for summary in summaries if summary.name not in layout.slices
    )
    return Layout((*layout.lengths, *added), layout.axes) if added else layout


def check_summaries(layout: Layout, summaries: Sequence[Summary]) -> None:
    series = [name for name, length in layout.lengths if length is not None]
    for summary in summaries:
        with located(f"model.summaries.{summary.name}"):
            if summary.name in layout.slices:
                raise InputError("the model has an output of this name; choose another.")
            if summary.source not in series:
                hint = suggest(summary.source, series) if series else "It gives only numbers."
                raise InputError(f"the model gives no series {summary.source!r}. {hint}")


def placements_for(raw: History, layout: Layout, placer: Placer | None) -> dict[str, Placement]:
    """For each series with an axis. One that no run gave well gets a single empty step."""
    axes = {name: _run_axes(raw, name) for name, length in layout.lengths if length == ON_AXIS}
    asked = placer(layout, axes) if placer else {}
    return {
        name: asked.get(name) or (common_placement(name, own) if own else Placement(None, 1))
        for name, own in axes.items()
    }


def aligned(
    raw: History, placements: Mapping[str, Placement], summaries: Sequence[Summary]
) -> History:
    lengths = [(n, placements[n].steps if n in placements else k) for n, k in raw.layout.lengths]
    axes = tuple((name, placed.axis) for name, placed in placements.items() if placed.axis)
    layout = with_summaries(Layout(tuple(lengths), axes), summaries)

    def converted(block: EvaluatedBlock) -> EvaluatedBlock:
        table = np.full((len(block), layout.width), np.nan)
        for name, own in raw.layout.slices.items():
            if name not in placements:
                table[:, layout.slices[name]] = block.outputs[:, own]
                continue
            for row, series in enumerate(block.series.get(name, ())):
                if series:
                    table[row, layout.slices[name]] = placements[name].values(series)
        for summary in summaries:
            table[:, layout.slices[summary.name].start] = _summarised(block, raw.layout, summary)
        return block.with_outputs(table)

    def remembered(block: EvaluatedBlock) -> EvaluatedBlock:
        return block.memo(("aligned", layout, tuple(summaries)), partial(converted, block))

    inherited = raw.inherited and remembered(raw.inherited)
    return History(tuple(map(remembered, raw.blocks)), layout, inherited)


def _run_axes(raw: History, output: str) -> RunAxes:
    axes: RunAxes = Counter()
    for block in raw.blocks:
        axes.update(series.axis for series in block.series.get(output, ()) if series)
    return axes


def _summarised(block: EvaluatedBlock, layout: Layout, summary: Summary) -> Floats:
    """A series without an axis is taken along its steps."""
    length = dict(layout.lengths).get(summary.source)
    if length == ON_AXIS:
        runs = block.series.get(summary.source, [None] * len(block))
    elif length:
        steps = Axis.of(np.arange(length, dtype=float))
        runs = [Series(steps, row) for row in block.outputs[:, layout.slices[summary.source]]]
    else:
        runs = [None] * len(block)
    return np.array([summary.of(series) for series in runs])
