"""Figures and notebook display for every kind of result."""

from html import escape
from typing import TYPE_CHECKING

from sobol_core.errors import InputError, suggest
from sobol_core.presentation.pages.answer import findings
from sobol_core.presentation.pages.sections import sections_of
from sobol_core.presentation.phrases import Finding
from sobol_core.presentation.stages.base import Section
from sobol_core.presentation.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A cell's output should fit a screen or two: so many rows of a table...
_NOTEBOOK_ROWS = 20
# ...and so many tables of a section.
_NOTEBOOK_TABLES = 3


class Displayed:
    """A result that has a `view`, as an attribute or a property."""

    if TYPE_CHECKING:

        @property
        def view(self) -> View: ...

    def plot(self, name: str | None = None) -> "Figure":
        """One of the report's figures, by default its first. Save it with `savefig`."""
        sections = self._drawable()
        if not sections:
            raise InputError("this result has nothing to plot; see its warnings.")
        if name is not None and name not in sections:
            raise InputError(f"this result has no figure {name!r}. {suggest(name, sections)}")
        return sections[name or next(iter(sections))].draw()

    def figures(self) -> dict[str, "Figure"]:
        """Every figure that applies to this result, by name."""
        return {name: section.draw() for name, section in self._drawable().items()}

    def _drawable(self) -> dict[str, Section]:
        return {section.key: section for section in sections_of(self.view) if section.drawing}

    def _repr_html_(self) -> str:
        view = self.view
        sections = sections_of(view)
        notes = findings(view) + [Finding("Warning", text) for text in view.warnings]
        parts = [f"<p><i>{note.topic}:</i> {note.html}</p>" for note in notes]
        parts += [
            f"<p><b>{escape(table.caption)}</b></p>{table.html(_NOTEBOOK_ROWS)}"
            for section in sections
            if section.is_main and not section.case
            for table in section.tables[:_NOTEBOOK_TABLES]
        ]
        if names := [section.key for section in sections if section.drawing]:
            parts.append(f"<p>Figures for <code>plot(name)</code>: {escape(', '.join(names))}.</p>")
        # These classes keep MathJax from reading the text between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
