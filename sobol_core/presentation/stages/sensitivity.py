"""A sensitivity analysis in tables and figures. Its sentences are in `sensitivity_words`."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Self

from sobol_core.presentation import figures
from sobol_core.presentation.index_set import KIND_NAMES, NEGLIGIBLE, NO_INDEX, PAIR_KINDS, IndexSet
from sobol_core.presentation.phrases import ABSENT, Finding, half_width, interval_name, listed
from sobol_core.presentation.stages import sensitivity_words as words
from sobol_core.presentation.stages.base import Section, StageView
from sobol_core.presentation.tables import TextTable
from sobol_core.results.axes import recorded_axes
from sobol_core.results.dependence import MEANINGS, dependent_inputs
from sobol_core.results.sensitivity import (
    ConvergencePoint,
    SensitivityDiagnostics,
    SensitivitySummary,
)

# A table for each of hundreds of outputs would swell the page; results.json has them all.
_MOST_OUTPUT_TABLES = 12
_MEANINGS = {
    "mu_star": "μ* is the mean size of an input's effect over its whole range, in standard "
    "deviations of the output.",
    "first": "A first-order index is the share of the variance that an input explains alone.",
    "total": "A total index is the share in which an input has any part, interactions included.",
    "shapley": "Shapley effects split each interaction evenly, and so add up to 1.",
    "second": "A second-order index is the share that a pair explains beyond its members' own.",
    "closed": "A closed index is all that a pair explains, its members' own shares included.",
}


class SensitivityView(StageView):
    case_headings = ("Leading inputs",)

    summary: SensitivitySummary
    diagnostics: SensitivityDiagnostics = SensitivityDiagnostics()
    convergence: tuple[ConvergencePoint, ...] = ()

    @cached_property
    def indices(self) -> IndexSet:
        summary = self.summary
        axes = recorded_axes(summary.axes)
        undetermined, dependent = summary.undetermined or (), dependent_inputs(summary.details)
        return IndexSet(summary.indices, bool(summary.doubts), axes, undetermined, dependent)

    @property
    def interval(self) -> str:
        return interval_name(self.summary.confidence)

    def findings(self, stages: Collection[str]) -> Iterable[Finding]:
        # A calibration says what it did fix.
        return words.findings(self.summary, self.indices, say_fixable="calibration" not in stages)

    def next_steps(self, stages: Collection[str]) -> Iterable[str]:
        return words.next_steps(self.summary, self.indices)

    def tables(self) -> Iterator[TextTable]:
        for output in self.indices.featured:
            if self.indices.leading_kind:
                yield self._table(output)
            if self.indices.kinds(PAIR_KINDS):
                yield self._table(output, pairs=True)

    def sections(self) -> Iterator[Section]:
        indices = self.indices
        if indices.leading_kind:
            yield self._main_section()
        if indices.of("sigma"):
            yield Section(
                "morris",
                "Elementary effects",
                "Far to the right, an input has a large effect. High up, its effect changes from "
                "place to place, through curvature or interactions.",
                lambda: figures.indices.morris(indices),
            )
        if indices.leading_kind and set(indices.scalars) - set(indices.featured):
            yield Section(
                "outputs",
                "Output by output",
                "The darker the cell, the more the input matters to that output.",
                lambda: figures.indices.by_output(indices),
            )
        if indices.leading_kind and indices.series:
            yield Section(
                "series",
                "Along the series",
                f"The leading inputs' indices at each step, with their {self.interval}s. "
                "Each is relative to that step's own variance, however small that is."
                + " Grey stretches vary too little to be determined."
                * bool(indices.undetermined),
                lambda: figures.indices.by_step(indices),
            )
        if kinds := indices.kinds(PAIR_KINDS):
            yield Section(
                "interactions",
                "Pairs of inputs",
                _MEANINGS[kinds[0]],
                lambda: figures.indices.pairs(indices),
                [self._table(output, pairs=True) for output in indices.featured],
            )
        if effects := self.diagnostics.main_effects:
            yield Section(
                "main_effects",
                "How each input acts",
                "The mean of the output when one input is held at a value and the others vary, "
                "according to the surrogate. The panels of an output share one scale.",
                lambda: figures.surrogates.main_effects(effects, indices),
            )

    def evidence(self) -> Iterator[Section]:
        if len(points := [point for point in self.convergence if point.terms]) > 1:
            yield Section(
                "convergence",
                "Convergence",
                "The leading indices, and the widest interval of any index, as runs were added.",
                lambda: figures.indices.convergence(points, self.indices, self.summary.tolerance),
            )
        if checks := self.diagnostics.validation:
            yield Section(
                "validation",
                "How good the surrogate is",
                "Each run against its prediction by a surrogate fitted without it. Q² is the share "
                "of the variance that is predicted: 1 is perfect, and 0 no better than the mean.",
                lambda: figures.surrogates.validation(checks, self.indices.label),
            )

    def case_cells(self) -> list[str]:
        kind = self.indices.leading_kind
        shares = self.indices.of(kind)
        leading = [n for n in self.indices.ranked(kind) if shares[n].estimate >= NEGLIGIBLE]
        return [listed(leading, 4) or ABSENT]

    @classmethod
    def facts(cls, cases: Mapping[str, Self]) -> Iterator[str]:
        yield f"method {', '.join(sorted({case.summary.method for case in cases.values()}))}"

    @classmethod
    def compared_findings(cls, cases: Mapping[str, Self]) -> Iterator[Finding]:
        if not (ranked := _ranked(cases)):
            return
        yield from words.compared_findings(ranked)
        if dependent := [indices for indices in ranked.values() if indices.dependent]:
            yield words.how_to_read(dependent[0])
        shares = [cases[name] for name, indices in ranked.items() if not indices.are_effects]
        widths = [case.summary.widest for case in shares]
        if widths and all(map(math.isfinite, widths)):
            widest = half_width(max(widths))
            yield Finding("How sure", f"The widest {shares[0].interval} of any case is {widest}.")

    @classmethod
    def compared_sections(cls, cases: Mapping[str, Self]) -> Iterator[Section]:
        if ranked := _ranked(cases):
            yield Section(
                "cases",
                "The cases side by side",
                "The darker the cell, the more the input matters in that case.",
                lambda: figures.indices.by_case(ranked),
            )

    def _main_section(self) -> Section:
        indices = self.indices
        outputs = list(dict.fromkeys([*indices.featured, *indices.scalars, indices.overall]))
        meanings = MEANINGS if indices.dependent else _MEANINGS
        guide = [meanings[kind] for kind in indices.main_kinds]
        guide.append(f"Lines show the {self.interval}s.")
        if indices.overall in indices.featured and len(indices.columns) > 1:
            guide.append("Taken together, outputs count by their variance unless they were scaled.")
        return Section(
            "indices",
            "Which inputs matter",
            " ".join(guide),
            lambda: figures.indices.bars(indices),
            [self._table(output) for output in outputs[:_MOST_OUTPUT_TABLES]],
            is_main=True,
        )

    def _table(self, output: str, pairs: bool = False) -> TextTable:
        indices = self.indices
        kinds = indices.kinds(kind for kind in KIND_NAMES if (kind in PAIR_KINDS) == pairs)
        head = ["Pair" if pairs else "Input"]
        leading = kinds[0] if pairs else indices.leading_kind
        rows = [[name] for name in indices.ranked(leading, [output])]
        for kind in kinds:
            head += [indices.kind_name(kind), self.interval]
            for row in rows:
                row += indices.of(kind, output).get(row[0], NO_INDEX).cells
        if not pairs and (fixable := set(indices.fixable.names)):
            head.append("Can be fixed")
            rows = [[*row, "yes" if row[0] in fixable else ""] for row in rows]
        caption = f"{'Pairs' if pairs else 'Indices'} for {indices.label(output)}"
        return TextTable(caption, head, rows)


def _ranked(cases: Mapping[str, SensitivityView]) -> dict[str, IndexSet]:
    return {name: case.indices for name, case in cases.items() if case.indices.leading_kind}
