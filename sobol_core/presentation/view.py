"""The plain data that results are shown from, read into handier shapes.

A view is a mapping. `results` holds what `results.json` holds; the other keys are optional:
`title`, `inputs`, `constants`, `analyses` (each case's `convergence`, `diagnostics` and
`calibration_diagnostics`), `runs` (a sample of them, by column) and `failures`.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sobol_core.loop.outputs import AGGREGATE

View = Mapping[str, Any]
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
PAIR_KINDS = ("second", "closed")
# Inputs can be fixed when each one's total index is surely small, and so is their sum, which
# bounds the total index of all of them together.
NEGLIGIBLE = 0.02
_NEGLIGIBLE_TOGETHER = 0.05
_STEP = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)
# A lower bound that shows as 0.000 does not set an index apart from zero.
_ZERO = 0.0005
_MOST_OUTPUTS_APART = 3


class Index(NamedTuple):
    """NaN stands for a bound that does not exist yet."""

    estimate: float
    low: float
    high: float

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Index":
        return cls(*(math.nan if record[key] is None else record[key] for key in cls._fields))

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.high - self.low)

    @property
    def may_be_zero(self) -> bool:
        return self.low < _ZERO


NO_INDEX = Index(math.nan, math.nan, math.nan)


class Fixable(NamedTuple):
    """`together` is the largest share of any output's variance in which they have a part."""

    names: list[str]
    together: float


class IndexSet:
    """The index records of one analysis, by output, kind and term. A pair is named `a & b`."""

    def __init__(self, records: Iterable[Mapping[str, Any]], doubted: bool = False) -> None:
        self.doubted = doubted
        self._indices: dict[str, dict[str, dict[str, Index]]] = {}
        for record in records:
            terms = self._indices.setdefault(record["output"], {}).setdefault(record["kind"], {})
            terms[" & ".join(record["inputs"])] = Index.of(record)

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
        for match in filter(None, map(_STEP.fullmatch, self.columns)):
            steps[match[1]][int(match[2])] = match[0]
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
        return next(iter(self.kinds(("mu_star", "total", "first", "shapley"))), "")

    @property
    def main_kinds(self) -> list[str]:
        return ["mu_star"] if self.are_effects else self.kinds(("first", "total", "shapley"))

    @property
    def are_effects(self) -> bool:
        """Morris's measures are no shares of the variance, and its few runs give rough totals."""
        return self.leading_kind == "mu_star"

    @cached_property
    def fixable(self) -> Fixable:
        """The inputs that matter to no output at any step; none while there is a doubt."""
        if self.doubted:
            return Fixable([], 0.0)
        sums = dict.fromkeys(self.columns, 0.0)
        chosen = set()
        for name in reversed(self.ranked("total", self.columns)):
            totals = {column: self.of("total", column).get(name, NO_INDEX) for column in sums}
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
            return output
        if len(self.series) + len(self.scalars) == 1:
            return f"{next(iter([*self.series, *self.scalars]))} as a whole"
        return "all outputs together"


@dataclass(frozen=True, eq=False)
class Analysis:
    """What is known of one case, or of the study itself, whose `case` is empty."""

    case: str
    sweep: Mapping[str, Any] = field(default_factory=dict)
    sensitivity: Mapping[str, Any] = field(default_factory=dict)
    calibration: Mapping[str, Any] = field(default_factory=dict)
    convergence: Sequence[Mapping[str, Any]] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    calibration_diagnostics: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def indices(self) -> IndexSet:
        return IndexSet(self.sensitivity.get("indices", ()), bool(self.sensitivity.get("doubts")))

    @cached_property
    def ranges(self) -> dict[str, Mapping[str, Any]]:
        """Each calibrated input's near-optimal range, once the calibration has ended."""
        rows = (self.calibration.get("near_optimal") or {}).get("ranges", ())
        return {row["input"]: row for row in rows}

    @property
    def stages(self) -> list[Mapping[str, Any]]:
        return [stage for stage in (self.sweep, self.sensitivity, self.calibration) if stage]

    @property
    def doubts(self) -> list[str]:
        return list(dict.fromkeys(d for stage in self.stages for d in stage.get("doubts", ())))

    @property
    def status(self) -> str:
        return self.stages[-1]["status"]

    @property
    def interval_name(self) -> str:
        return f"{100 * self.sensitivity.get('confidence', 0.95):g}% interval"


def analyses_of(view: View) -> list[Analysis]:
    results = view["results"]
    analyses = []
    for case, stages in {"": results, **(results.get("cases") or {})}.items():
        known = {**stages, **view.get("analyses", {}).get(case, {})}
        parts = {key: known[key] for key in Analysis.__dataclass_fields__ if known.get(key)}
        analyses.append(Analysis(case, **parts))
    return [analysis for analysis in analyses if analysis.stages]


def warnings_of(view: View) -> list[str]:
    """The warnings but for the doubts among them, with which the answer opens.

    A campaign gathers its stages' warnings; a result in memory has only its stage's.
    """
    analyses = analyses_of(view)
    own = [w for each in analyses for stage in each.stages for w in stage.get("warnings", ())]
    doubts = tuple(doubt for analysis in analyses for doubt in analysis.doubts)
    return [w for w in view["results"].get("warnings", own) if not w.endswith(doubts)]
