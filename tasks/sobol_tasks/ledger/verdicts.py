"""Which of a run's raw outputs are good, and whether the run has failed.

The answer depends on the study, so a run's `status` and `error` are worked out again whenever a
driver opens the campaign. For a run that gave outputs, `error` has a line for each bad one.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.codes import is_code
from sobol_core.loop.outputs import ON_AXIS, Layout
from sobol_tasks.models.messages import fault_of

if TYPE_CHECKING:
    from sobol_core.loop.usage import Usage

_UNEVEN = "in other runs"


@dataclass(frozen=True)
class OutputRules:
    """`missing` are the solver's failure codes. Without a `usage`, every output is used."""

    missing: tuple[float, ...] = ()
    usage: "Usage | None" = None

    def used(self, layout: Layout) -> frozenset[str]:
        return self.usage.outputs(layout) if self.usage else frozenset(layout.names)


class Verdict(NamedTuple):
    failed: bool
    error: str


@dataclass(frozen=True, eq=False)
class RawRuns:
    """Runs that gave the same outputs at the same lengths; `rows` are their places in a list."""

    layout: Layout
    values: Floats
    missing: Sequence[float] = ()
    rows: Sequence[int] = ()

    def good(self) -> Booleans:
        """(runs, outputs): whether all of the output is finite, and none of it a code."""
        sound = np.isfinite(self.values) & ~is_code(self.values, self.missing)
        starts = [part.start for part in self.layout.slices.values()]
        return np.logical_and.reduceat(sound, starts, axis=1)

    def laid_out(self, layout: Layout) -> Floats:
        """The good outputs in the columns of `layout`, and NaN for the rest."""
        good = self.good()
        if layout == self.layout and good.all():
            return self.values
        table = np.full((len(good), layout.width), np.nan)
        misfits = shape_faults(self.layout, layout)
        for place, (name, own) in enumerate(self.layout.slices.items()):
            part = layout.slices.get(name)
            if part and name not in misfits:
                table[good[:, place], part] = self.values[good[:, place], own]
        return table

    def verdicts(
        self, layout: Layout, used: Collection[str], errors: Sequence[str]
    ) -> list[Verdict]:
        """`errors` are the runs' earlier ones, which may say why an output could not be read."""
        good, misfits = self.good(), shape_faults(self.layout, layout)
        verdicts = [Verdict(False, "")] * len(good)
        for row in range(len(good)) if misfits else np.flatnonzero(~good.all(axis=1)).tolist():
            faults = misfits | {
                name: self._fault(row, name, errors[row])
                for name, is_good in zip(self.layout.names, good[row], strict=True)
                if not is_good
            }
            fatal = [name for name in faults if name in used and name in layout.slices]
            lines = [faults[name] for name in dict.fromkeys([*fatal, *faults])]
            verdicts[row] = Verdict(bool(fatal), "\n".join(lines))
        return verdicts

    def _fault(self, row: int, name: str, error: str) -> str:
        values = self.values[row, self.layout.slices[name]]
        if not np.isfinite(values).all():
            return fault_of(error, [name]) or f"output {name!r} is missing or not finite"
        code = values[is_code(values, self.missing)][0]
        return f"output {name!r} holds the failure code {code:g} (missing)"


def is_uneven(cause: str) -> bool:
    return cause.endswith(_UNEVEN)


def shape_faults(own: Layout, layout: Layout) -> dict[str, str]:
    """The outputs of `layout` that a run lacks, or gives at another length."""
    found, faults = dict(own.lengths), {}
    for name, length in layout.lengths:
        if name not in found:
            faults[name] = f"output {name!r} is missing; the run gave {', '.join(found)}"
        elif (found[name] == ON_AXIS) != (length == ON_AXIS):
            has_axis = "an axis" if found[name] == ON_AXIS else "no axis that only rises or falls"
            faults[name] = f"output {name!r} has {has_axis}, unlike {_UNEVEN}"
        elif (has := found[name] or 1) != (length or 1):
            faults[name] = f"output {name!r} has {has} values, and {length or 1} {_UNEVEN}"
    return faults


def common_layout(groups: Sequence[RawRuns], rules: OutputRules) -> Layout:
    """The outputs that most runs list or a stage names, each at its commonest good length.

    Runs with a bad output may have left others out, so they vote only if there is no other.
    """
    goods = [group.good() for group in groups]
    votes = [int(good.all(axis=1).sum()) for good in goods]
    if not any(votes):
        votes = [int(good.any(axis=1).sum()) for good in goods]
    listed: Counter[str] = Counter()
    lengths: dict[str, Counter[int | None]] = defaultdict(Counter)
    for group, good, vote in sorted(zip(groups, goods, votes, strict=True), key=lambda g: -g[2]):
        for (name, length), count in zip(group.layout.lengths, good.sum(axis=0), strict=True):
            listed[name] += vote
            lengths[name][length] += int(count)
    every = Layout(tuple((name, counts.most_common(1)[0][0]) for name, counts in lengths.items()))
    named = rules.used(every) if rules.usage and rules.usage.names is not None else ()
    return every.select(n for n in every.names if n in named or 2 * listed[n] >= sum(votes))[0]
