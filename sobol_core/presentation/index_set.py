"""The indices of one analysis, arranged to be ranked, spoken of and drawn."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from sobol_core.loop.outputs import AGGREGATE, split_step
from sobol_core.presentation.phrases import ABSENT, column_label
from sobol_core.results.indices import Indices
from sobol_core.series.axis import Axis

KIND_NAMES = {
    "mu_star": "μ*",
    "sigma": "\N{GREEK SMALL LETTER SIGMA}",
    "mu": "μ",
    "first": "First order",
    "total": "Total",
    "shapley": "Shapley",
    "second": "Second order",
    "closed": "Closed",
}
_DEPENDENT_NAMES = {"first": "Full first order", "total": "Independent total"}
PAIR_KINDS = ("second", "closed")
# Inputs can be fixed when each one's total index is surely under the default tolerance...
NEGLIGIBLE = 0.02
# ...and their sum, which bounds the total index of all of them together, is small too.
_NEGLIGIBLE_TOGETHER = 0.05
# A lower bound that shows as 0.000 does not set an index apart from zero.
_ZERO = 0.0005
# As many panels of bars as fit across a page.
_MOST_OUTPUTS_APART = 3


class Index(NamedTuple):
    """NaN stands for a bound that does not exist yet."""

    estimate: float
    low: float
    high: float

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.high - self.low)

    @property
    def may_be_zero(self) -> bool:
        return self.low < _ZERO

    @property
    def cells(self) -> tuple[str, str]:
        """The estimate and the interval, for a table."""
        if math.isnan(self.estimate):
            return ABSENT, ABSENT
        interval = f"{self.low:z.3f} to {self.high:z.3f}" if self.has_interval else ABSENT
        return f"{self.estimate:z.3f}", interval


NO_INDEX = Index(math.nan, math.nan, math.nan)


class Fixable(NamedTuple):
    """`together` is the largest share of any output's variance in which they have a part."""

    names: list[str]
    together: float


class IndexSet:
    """The indices that exist, by output, kind and term. A pair is named `a & b`.

    `axes` and `undetermined` are as in `SensitivitySummary`. The `dependent` inputs have indices of
    their own, although they depend on others.
    """

    def __init__(
        self,
        indices: Indices,
        doubted: bool = False,
        axes: Mapping[str, Axis] | None = None,
        undetermined: Iterable[str] = (),
        dependent: Iterable[str] = (),
    ) -> None:
        self.dependent = tuple(dependent)
        self.doubted, self.axes, self.undetermined = doubted, axes or {}, frozenset(undetermined)
        self._indices: dict[str, dict[str, dict[str, Index]]] = {}
        for output, term, figures in indices.existing():
            terms = self._indices.setdefault(output, {}).setdefault(term.kind, {})
            terms[term.label] = Index(*figures)

    def __bool__(self) -> bool:
        return bool(self._indices)

    def of(self, kind: str, output: str | None = None) -> Mapping[str, Index]:
        return self._indices.get(output or self.overall, {}).get(kind, {})

    def ranked(self, kind: str, outputs: Sequence[str] = ()) -> list[str]:
        """The terms by their largest index over `outputs`, or by their overall one."""
        largest: dict[str, float] = {}
        for output in outputs or [self.overall]:
            for name, index in self.of(kind, output).items():
                largest[name] = max(index.estimate, largest.get(name, -math.inf))
        return sorted(largest, key=lambda name: -largest[name])

    @cached_property
    def overall(self) -> str:
        """The aggregate, or else the only output."""
        return AGGREGATE if AGGREGATE in self._indices else next(iter(self._indices), "")

    @cached_property
    def columns(self) -> list[str]:
        return [output for output in self._indices if output != AGGREGATE]

    @cached_property
    def series(self) -> dict[str, dict[int, str]]:
        """The column of each step of each series."""
        steps: dict[str, dict[int, str]] = defaultdict(dict)
        for column in self.columns:
            name, step = split_step(column)
            if step is not None:
                steps[name][step] = column
        return {name: columns for name, columns in steps.items() if len(columns) > 1}

    @cached_property
    def scalars(self) -> list[str]:
        steps = {column for columns in self.series.values() for column in columns.values()}
        return [column for column in self.columns if column not in steps]

    @cached_property
    def featured(self) -> list[str]:
        """The outputs to speak of. A few are best taken apart, since their units may differ."""
        if self.series:
            return [self.overall, *self.scalars[: _MOST_OUTPUTS_APART - 1]]
        return self.scalars if 0 < len(self.scalars) <= _MOST_OUTPUTS_APART else [self.overall]

    def kinds(self, among: Iterable[str]) -> list[str]:
        return [kind for kind in among if self.of(kind)]

    @cached_property
    def leading_kind(self) -> str:
        """The kind that the inputs are ranked by; empty if there are only indices of pairs."""
        # A dependent input's total index leaves out all that it shares with the others.
        shares = ("shapley", "first", "total") if self.dependent else ("total", "first", "shapley")
        return next(iter(self.kinds(("mu_star", *shares))), "")

    def kind_name(self, kind: str) -> str:
        return (_DEPENDENT_NAMES if self.dependent else {}).get(kind, KIND_NAMES[kind])

    @property
    def main_kinds(self) -> list[str]:
        return ["mu_star"] if self.are_effects else self.kinds(("first", "total", "shapley"))

    @property
    def are_effects(self) -> bool:
        """Morris's measures are no shares of the variance, and its few runs give rough totals."""
        return self.leading_kind == "mu_star"

    @cached_property
    def fixable(self) -> Fixable:
        """The inputs that matter to no output at any step; none while there is a doubt.

        An undetermined step counts only against an input that surely matters there. No index shows
        that a dependent input can be fixed: the others would then vary without it.
        """
        if self.doubted:
            return Fixable([], 0.0)
        sums = {column: 0.0 for column in self.columns if column not in self.undetermined}
        chosen = set()
        for name in reversed(self.ranked("total", list(sums))):
            totals = {column: self.of("total", column).get(name, NO_INDEX) for column in sums}
            vague = (self.of("total", column).get(name, NO_INDEX) for column in self.undetermined)
            if name in self.dependent or any(index.low > NEGLIGIBLE for index in vague):
                continue
            if all(index.high <= NEGLIGIBLE for index in totals.values()):
                grown = {key: sums[key] + max(index.estimate, 0) for key, index in totals.items()}
                if max(grown.values()) > _NEGLIGIBLE_TOGETHER:
                    break
                sums = grown
                chosen.add(name)
        names = [name for name in self.of("total") if name in chosen]
        return Fixable(names, max(sums.values(), default=0.0))

    def label(self, output: str) -> str:
        if output != AGGREGATE:
            return column_label(output, self.axes)
        if len(self.series) + len(self.scalars) == 1:
            return f"{next(iter([*self.series, *self.scalars]))} as a whole"
        return "all outputs together"
