"""From a view of a campaign to its report."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from html import escape

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from sobol_core.presentation.figures.canvas import as_svg
from sobol_core.presentation.pages.answer import case_findings, findings
from sobol_core.presentation.pages.sections import sections_of
from sobol_core.presentation.phrases import count
from sobol_core.presentation.stages.base import Section
from sobol_core.presentation.tables import input_table
from sobol_core.presentation.view import View
from sobol_core.results.campaign import RunTotals

# Each figure takes some 50 ms, so only up to this many cases get all of theirs...
_MOST_FULL_CASES = 3
# ...and up to this many get those that the comparison of cases lacks.
_MOST_DRAWN_CASES = 12
_STATES = {
    "failed": "Failed",
    "running": "Not finished",
    "budget": "Stopped at the budget",
    "converged": "Finished",
}


def render_report(view: View) -> str:
    """A page with its style and figures inline, and no script. Users' text is escaped."""
    assert view.campaign
    sections = sections_of(view)
    cases = view.cases if view.has_cases else ()

    def drawn(section: Section) -> str:
        most = _MOST_DRAWN_CASES if section.is_per_case else _MOST_FULL_CASES
        if not section.drawing or (section.case and len(cases) > most):
            return ""
        return _figure(section)

    def shown(case: str) -> list[tuple[Section, str]]:
        own = [(section, drawn(section)) for section in sections if section.case == case]
        return [(s, svg) for s, svg in own if svg or s.tables or s.name == "failures"]

    return _template().render(
        title=view.title or "Results",
        status=view.campaign.status,
        state=_STATES[view.campaign.status],
        facts=list(_facts(view, view.campaign.runs)),
        findings=findings(view),
        warnings=view.warnings,
        sections=shown(""),
        cases=[(case.name, case_findings(case), shown(case.name)) for case in cases],
        cases_open=len(cases) <= _MOST_FULL_CASES,
        errors=view.errors,
        inputs=input_table(view.inputs, view.constants),
        provenance=[
            (key.replace("_", " ").capitalize(), _as_text(value))
            for key, value in view.campaign.provenance.items()
            if value not in (None, "", {}, [])
        ],
    )


def _figure(section: Section) -> str:
    try:
        svg = as_svg(section.draw(), section.key)
    except (ValueError, OverflowError) as error:
        # Values beyond any axis must not cost a finished campaign its report.
        return f"<p>This figure could not be drawn: {escape(str(error))}</p>"
    # The groups' ids repeat from figure to figure, and nothing refers to them.
    return re.sub(r'<g id="[^"]*"', "<g", svg)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("sobol_tasks.publishing.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def _facts(view: View, runs: RunTotals) -> Iterator[str]:
    yield count(runs.total, "run") + (f", {runs.failed:,} failed" if runs.failed else "")
    if runs.unused:
        yield f"{runs.unused:,} more made ahead and unused"
    if view.inputs:
        yield count(sum(not each.formula for each in view.inputs), "input")
    for kind, views in view.by_stage():
        yield from kind.facts(views)


def _as_text(value: object) -> str:
    if isinstance(value, Mapping):
        nested = any(isinstance(item, Mapping) for item in value.values())
        return ("\n" if nested else ", ").join(
            f"{key}: {_as_text(item)}" for key, item in value.items()
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return str(value)
