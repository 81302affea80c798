"""Taking a stored run's series that have axes out from among its other outputs.

The ledger holds an axis as one more output, so a run may have any number of steps. In memory such
a series takes a single column, and runs of all lengths then share one layout.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sobol_core.failures.codes import is_code
from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_core.series.axis import Axis, Series
from sobol_core.series.companions import Companion, companions
from sobol_tasks.files.run_keys import DOUBLE


class SplitRun(NamedTuple):
    """In `values`, a series stands as its first bad value, or its first. `series` are the good."""

    values: bytes
    series: dict[str, Series]


class RunShape:
    """The outputs of some stored runs. `layout` is theirs once the series are taken out.

    The series named in `by_step` stay in, and their axes are passed over.
    """

    def __init__(self, stored: Layout, by_step: Collection[str] = ()) -> None:
        self.stored, found = stored, companions(stored.names)
        self.companions = {each.output: each for each in found if each.output not in by_step}
        axes, self._has_axes = {each.name for each in found}, bool(found)
        kept = ((n, k) for n, k in stored.lengths if n not in axes)
        self.layout = Layout(tuple((n, ON_AXIS if n in self.companions else k) for n, k in kept))

    def split(self, values: bytes, missing: Sequence[float], axes: dict[Axis, Axis]) -> SplitRun:
        """`axes` holds the axes met so far, so that runs with the same one share its memory."""
        if not values or not self._has_axes:
            return SplitRun(values, {})
        row, parts, series = np.frombuffer(values, DOUBLE), [], {}
        for name in self.layout.names:
            part = row[self.stored.slices[name]]
            if companion := self.companions.get(name):
                is_bad = ~np.isfinite(part) | is_code(part, missing)
                if not is_bad.any():
                    axis = self._axis(row, companion)
                    series[name] = Series(axes.setdefault(axis, axis), part.astype(float))
                part = part[[is_bad.argmax()]]
            parts.append(part)
        return SplitRun(np.concatenate(parts).tobytes(), series)

    def _axis(self, row: np.ndarray, companion: Companion) -> Axis:
        places = row[self.stored.slices[companion.name]].astype(float)
        return Axis(places.tobytes(), companion.kind, companion.axis_name)


def series_by_step(settled: Layout | None, stored: Iterable[Layout]) -> frozenset[str]:
    """The series whose axes are passed over, as other runs have none, yet as many steps.

    Releases before axes were stored left such runs, and those must go on counting.
    """
    lengths: dict[tuple[str, bool], set[int | None]] = defaultdict(set)
    for layout in stored:
        with_axis = {each.output for each in companions(layout.names)}
        for name, length in layout.lengths:
            lengths[name, name in with_axis].add(length)
    known = dict(settled.lengths) if settled else {}
    return frozenset(
        name
        for (name, has_axis), own in lengths.items()
        if has_axis and known.get(name) != ON_AXIS
        if known.get(name) or own & lengths.get((name, False), set())
    )
