"""Results as text on standard output."""

import sys
import textwrap
from typing import Any

from sobol_core.presentation import tables
from sobol_core.presentation.view import Analysis, analyses_of, warnings_of
from sobol_core.presentation.words.answer import answer
from sobol_tasks.ledger.failures import describe_cause
from sobol_tasks.publishing.results import results_text

_MOST_ROWS = 30
_WIDTH = 100


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_results(results: dict[str, Any], as_json: bool) -> None:
    if as_json:
        sys.stdout.write(results_text(results))
        return
    view = {"results": results | {"error": None}}  # It ends in a log, which must not be wrapped.
    analyses = analyses_of(view)
    if analyses and analyses[0].case:
        print_table(tables.case_table(analyses))
    elif analyses:
        _print_tables(analyses[0])
    warnings = [f"Warning: {warning}" for warning in warnings_of(view)]
    for paragraph in [*answer(view), *warnings]:
        print(textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ", break_on_hyphens=False))
    if results.get("error"):
        print(f"What went wrong: {results['error']}")
    elif results.get("failures") and not any("commonest cause" in text for text in warnings):
        print(describe_cause(**results["failures"][0]))
    runs = results["runs"]
    doubted = ", in doubt" * any(analysis.doubts for analysis in analyses)
    status = f" Status: {results['status']}{doubted}." if "status" in results else ""
    print(
        f"Runs: {runs['total']:,} in all, {runs['new']:,} new, {runs['failed']:,} failed.{status}"
    )


def print_table(table: tables.Table, most: int = _MOST_ROWS) -> None:
    rows = [table.head, *table.rows[:most]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(table.caption)
    for row in rows:
        cells = [
            cell.ljust(width) if column < table.text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        print(f"  {'  '.join(cells)}".rstrip())
    print(f"  and {len(table.rows) - most:,} more\n" if len(table.rows) > most else "")


def _print_tables(analysis: Analysis) -> None:
    indices = analysis.indices
    if analysis.sweep.get("statistics"):
        print_table(tables.sweep_table(analysis.sweep))
    for output in indices.featured if indices else ():
        if indices.leading_kind:
            print_table(tables.index_table(analysis, output))
        if indices.of("second") or indices.of("closed"):
            print_table(tables.index_table(analysis, output, pairs=True))
    if analysis.calibration.get("best"):
        print_table(tables.best_point_table(analysis.calibration))
