"""From a view of a campaign to its report."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from html import escape
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from sobol_core.presentation.figures.canvas import as_svg
from sobol_core.presentation.pages.sections import Section, sections_of
from sobol_core.presentation.phrases import count
from sobol_core.presentation.tables import input_table
from sobol_core.presentation.view import Analysis, View, analyses_of, warnings_of
from sobol_core.presentation.words.answer import findings, findings_of

# Each figure takes some 50 ms, so of many cases only those that the overview lacks are drawn.
_MOST_FULL_CASES = 3
_MOST_DRAWN_CASES = 12
_CASE_FIGURES = ("ranges", "fit")
_STATES = {
    "failed": "Failed",
    "running": "Not finished",
    "budget": "Stopped at the budget",
    "converged": "Finished",
}


def render_report(view: View) -> str:
    """A page with its style and figures inline, and no script. Users' text is escaped."""
    results, analyses = view["results"], analyses_of(view)
    sections = sections_of(view, analyses)
    cases = [analysis for analysis in analyses if analysis.case]
    status = results["status"]

    def drawn(section: Section) -> str:
        most = _MOST_DRAWN_CASES if section.name in _CASE_FIGURES else _MOST_FULL_CASES
        if not section.drawing or (section.case and len(cases) > most):
            return ""
        return _figure(section)

    def shown(case: str) -> list[tuple[Section, str]]:
        own = [(section, drawn(section)) for section in sections if section.case == case]
        return [(s, svg) for s, svg in own if svg or s.tables or s.name == "failures"]

    return _template().render(
        title=view.get("title") or "Results",
        status=status,
        state=_STATES[status],
        facts=list(_facts(view, analyses)),
        findings=findings(view, analyses),
        warnings=warnings_of(view),
        sections=shown(""),
        cases=[(case.case, findings_of(case), shown(case.case)) for case in cases],
        cases_open=len(cases) <= _MOST_FULL_CASES,
        errors=view.get("failures", {}).get("errors", []),
        inputs=input_table(view),
        provenance=list(_flattened(results.get("provenance") or {})),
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


def _facts(view: View, analyses: list[Analysis]) -> Iterator[str]:
    if runs := view["results"].get("runs"):
        failed = f", {runs['failed']:,} failed" if runs["failed"] else ""
        yield count(runs["total"], "run") + failed
    if view.get("inputs"):
        yield count(len(view["inputs"]), "input")
    if methods := sorted({one.sensitivity["method"] for one in analyses if one.sensitivity}):
        yield f"method {', '.join(methods)}"


def _flattened(provenance: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in provenance.items():
        if value not in (None, "", {}, []):
            yield key.replace("_", " ").capitalize(), _as_text(value)


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        nested = any(isinstance(item, Mapping) for item in value.values())
        return ("\n" if nested else ", ").join(
            f"{key}: {_as_text(item)}" for key, item in value.items()
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return str(value)
