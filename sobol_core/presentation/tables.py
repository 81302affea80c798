"""Results as tables of text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

from sobol_core.presentation.phrases import ABSENT, assignments, exact, number
from sobol_core.results.campaign import InputDescription


@dataclass(frozen=True)
class TextTable:
    """The first `text_columns` hold words, and the others numbers."""

    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def text(self, most: int) -> str:
        """The caption and the first `most` rows, aligned for a terminal."""
        rows = [self.head, *self.rows[:most]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [self.caption]
        for row in rows:
            cells = [
                cell.ljust(width) if column < self.text_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            lines.append(f"  {'  '.join(cells)}".rstrip())
        if (hidden := len(self.rows) - most) > 0:
            lines.append(f"  and {hidden:,} more")
        return "\n".join(lines)

    def html(self, most: int) -> str:
        """The first `most` rows, all text escaped."""

        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ["left" if i < self.text_columns else "right" for i in range(len(cells))]
            return "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )

        body = "".join(f"<tr>{row('td', cells)}</tr>\n" for cells in self.rows[:most])
        if (hidden := len(self.rows) - most) > 0:
            body += f'<tr><td colspan="{len(self.head)}">and {hidden:,} more rows</td></tr>'
        return f"<table><thead><tr>{row('th', self.head)}</tr></thead><tbody>{body}</tbody></table>"


def input_table(inputs: Sequence[InputDescription], constants: Mapping[str, object]) -> TextTable:
    rows = []
    for given in inputs:
        spec = dict(given.spec)
        distribution = f"{spec.pop('dist', '')}: {assignments(spec)}".strip(": ")
        if given.formula:
            distribution = f"derived: {given.formula}"
        low, _, high = given.quantiles
        width = high - low if isinstance(low, float) and isinstance(high, float) else None
        values = [number(value, width) for value in (given.nominal, *given.quantiles)]
        rows.append([given.name, distribution, *values])
    rows += [[name, "constant", exact(value), *[ABSENT] * 3] for name, value in constants.items()]
    head = ["Input", "Distribution", "Nominal", "5%", "50%", "95%"]
    return TextTable("Inputs", head, rows, text_columns=2)
