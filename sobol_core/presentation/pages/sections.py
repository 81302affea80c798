"""The figures and tables of all stages and cases, in the order in which a page shows them."""

from collections.abc import Iterator
from dataclasses import replace

from sobol_core.presentation import figures
from sobol_core.presentation.phrases import ABSENT
from sobol_core.presentation.stages.base import Section
from sobol_core.presentation.tables import TextTable
from sobol_core.presentation.view import View


def sections_of(view: View) -> list[Section]:
    sections = _compared(view) if view.has_cases else []
    for case in view.cases:
        aimed, others = case.by_aim()
        found = [section for stage in reversed(aimed.values()) for section in stage.sections()]
        found += [section for stage in case.stages.values() for section in stage.evidence()]
        found += [section for stage in others for section in stage.sections()]
        sections += [replace(section, case=case.name) for section in found]
    return [*sections, *_failures(view)]


def case_table(view: View) -> TextTable:
    """A row for each case, with the columns of the last stage that has any."""
    shown = ((kind.case_headings, views) for kind, views in view.by_stage() if kind.case_headings)
    headings, views = next(shown, ((), {}))
    rows = []
    for case in view.cases:
        cells = views[case.name].case_cells() if case.name in views else [ABSENT] * len(headings)
        status = "in doubt" if case.last.summary.doubts else case.last.summary.status
        runs = sum(stage.summary.runs for stage in case.stages.values())
        rows.append([case.name, status, *cells[:1], f"{runs:,}", *cells[1:]])
    words = ["Case", "Status", *headings[:1]]
    return TextTable("Cases", [*words, "Runs", *headings[1:]], rows, text_columns=len(words))


def _compared(view: View) -> list[Section]:
    sections = {"cases": Section("cases", "The cases side by side")}
    for kind, views in view.by_stage():
        sections |= {section.name: section for section in kind.compared_sections(views)}
    sections["cases"] = replace(sections["cases"], tables=[case_table(view)], is_main=True)
    return list(sections.values())


def _failures(view: View) -> Iterator[Section]:
    failed = view.runs.failed
    if any(failed) or view.errors:
        yield Section(
            "failures",
            "Where runs failed",
            "Failed runs against the inputs that set them apart most. The results describe only "
            "the part of the input space that ran.",
            (lambda: figures.runs.failures(view.runs)) if any(failed) and not all(failed) else None,
        )
