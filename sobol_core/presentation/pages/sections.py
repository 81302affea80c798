"""Which figures and tables a view calls for, and how to read each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from sobol_core.presentation import tables
from sobol_core.presentation.phrases import count
from sobol_core.presentation.tables import Table
from sobol_core.presentation.view import PAIR_KINDS, Analysis, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


@dataclass(frozen=True)
class Section:
    """`drawing` names the function that draws `subject`, so that Matplotlib loads only for that."""

    name: str
    title: str
    guide: str
    drawing: str = ""
    subject: Any = None
    tables: Sequence[Table] = ()
    case: str = ""

    @property
    def key(self) -> str:
        return f"{self.case}/{self.name}" if self.case else self.name

    def draw(self) -> "Figure":
        from sobol_core.presentation.figures.canvas import styled

        with styled():
            return resolve_name(f"sobol_core.presentation.figures.{self.drawing}")(self.subject)


def sections_of(view: View, analyses: Sequence[Analysis]) -> list[Section]:
    sections = list(_cases([analysis for analysis in analyses if analysis.case]))
    for analysis in analyses:
        found = [*_calibration(analysis), *_indices(analysis), *_evidence(analysis)]
        found += _sweep(analysis, {} if analysis.case else view.get("runs") or {})
        sections += [replace(section, case=analysis.case) for section in found]
    return [*sections, *_failures(view)]


def _indices(analysis: Analysis) -> Iterator[Section]:
    indices = analysis.indices
    outputs = list(dict.fromkeys([*indices.featured, *indices.scalars, indices.overall]))
    if indices.leading_kind:
        guide = [_MEANINGS[kind] for kind in indices.main_kinds]
        guide.append(f"Lines show the {analysis.interval_name}s.")
        if indices.overall in indices.featured and len(indices.columns) > 1:
            guide.append("Taken together, outputs count by their variance unless they were scaled.")
        yield Section(
            "indices",
            "Which inputs matter",
            " ".join(guide),
            "indices:bars",
            analysis,
            [tables.index_table(analysis, output) for output in outputs[:_MOST_OUTPUT_TABLES]],
        )
    if indices.of("sigma"):
        yield Section(
            "morris",
            "Elementary effects",
            "Far to the right, an input has a large effect. High up, its effect changes from "
            "place to place, through curvature or interactions.",
            "indices:morris",
            analysis,
        )
    if indices.leading_kind and set(indices.scalars) - set(indices.featured):
        yield Section(
            "outputs",
            "Output by output",
            "The darker the cell, the more the input matters to that output.",
            "indices:by_output",
            analysis,
        )
    if indices.series and indices.leading_kind:
        yield Section(
            "series",
            "Along the series",
            f"The leading inputs' indices at each step, with their {analysis.interval_name}s. "
            "Each is relative to that step's own variance, however small that is.",
            "indices:by_step",
            analysis,
        )
    if kinds := indices.kinds(PAIR_KINDS):
        yield Section(
            "interactions",
            "Pairs of inputs",
            _MEANINGS[kinds[0]],
            "indices:pairs",
            analysis,
            [tables.index_table(analysis, output, pairs=True) for output in indices.featured],
        )
    if analysis.diagnostics.get("main_effects"):
        yield Section(
            "main_effects",
            "How each input acts",
            "The mean of the output when one input is held at a value and the others vary, "
            "according to the surrogate. The panels of an output share one scale.",
            "surrogates:main_effects",
            analysis,
        )


def _evidence(analysis: Analysis) -> Iterator[Section]:
    if sum("terms" in point for point in analysis.convergence) > 1:
        yield Section(
            "convergence",
            "Convergence",
            "The leading indices, and the widest interval of any index, as runs were added.",
            "indices:convergence",
            analysis,
        )
    if analysis.diagnostics.get("validation"):
        yield Section(
            "validation",
            "How good the surrogate is",
            "Each run against its prediction by a surrogate fitted without it. Q² is the share of "
            "the variance that is predicted: 1 is perfect, and 0 no better than the mean.",
            "surrogates:validation",
            analysis.diagnostics["validation"],
        )
    if checked := analysis.calibration_diagnostics.get("validation"):
        yield Section(
            "search_validation",
            "How good the search's surrogate is",
            "Each run's objective against its prediction from the other runs. The near-optimal "
            "ranges are only as good as this surrogate.",
            "surrogates:validation",
            [{"output": f"objective, {checked.get('scale', 'linear')} scale", **checked}],
        )


def _calibration(analysis: Analysis) -> Iterator[Section]:
    summary, diagnostics = analysis.calibration, analysis.calibration_diagnostics
    if not summary.get("best"):
        return
    near = summary.get("near_optimal") or {}
    drawable = any("low" in row for row in analysis.ranges.values())
    screening = [tables.screening_table(summary["screening"])] if summary.get("screening") else []
    yield Section(
        "ranges",
        "Calibrated values",
        f"Each bar spans the values that do nearly as well as the best ({near['basis']}), within "
        "the range that was searched. The other inputs may have to move too."
        if drawable
        else "",
        "calibration:ranges" if drawable else "",
        analysis,
        [tables.best_point_table(summary), *screening],
    )
    if diagnostics.get("fit"):
        yield Section(
            "fit",
            "Fit to the observations",
            "What the model gives at the best point, against what was observed.",
            "calibration:fit",
            diagnostics["fit"],
            [tables.fit_table(diagnostics["fit"])],
        )
    if diagnostics.get("progress", {}).get("best"):
        yield Section(
            "progress",
            "Progress of the calibration",
            "Each run's objective, and the best so far. A line that still moves at its end "
            "calls for more runs.",
            "calibration:progress",
            [analysis],
            [tables.rounds_table(summary["rounds"])] if summary.get("rounds") else [],
        )


def _cases(cases: Sequence[Analysis]) -> Iterator[Section]:
    if not cases:
        return
    ranked = [case for case in cases if case.indices.leading_kind]
    yield Section(
        "cases",
        "The cases side by side",
        "The darker the cell, the more the input matters in that case." if ranked else "",
        "indices:by_case" if ranked else "",
        ranked,
        [tables.case_table(cases)],
    )
    searched = [c for c in cases if c.calibration_diagnostics.get("progress", {}).get("best")]
    if len(searched) > 1:
        yield Section(
            "progress",
            "Progress of each calibration",
            "Each run's objective, and the best so far.",
            "calibration:progress",
            searched,
        )


def _sweep(analysis: Analysis, runs: Mapping[str, Any]) -> Iterator[Section]:
    failed = runs.get("failed", [])
    if analysis.sweep.get("statistics"):
        drawable = bool(runs.get("outputs")) and failed.count(False) > 1
        yield Section(
            "sweep",
            "The sweep",
            "The spread of each output, and the output against the inputs that it follows most "
            f"closely, over {count(failed.count(False), 'run')} of the campaign."
            if drawable
            else "",
            "runs:sweep" if drawable else "",
            runs,
            [tables.sweep_table(analysis.sweep)],
        )


def _failures(view: View) -> Iterator[Section]:
    runs = view.get("runs") or {}
    failed = runs.get("failed", [])
    if any(failed) or view.get("failures", {}).get("errors"):
        drawable = any(failed) and not all(failed)
        yield Section(
            "failures",
            "Where runs failed",
            "Failed runs against the inputs that set them apart most. The results describe only "
            "the part of the input space that ran."
            if drawable
            else "",
            "runs:failures" if drawable else "",
            runs,
        )
