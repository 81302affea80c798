"""Results as text on standard output."""

import sys
import textwrap
from collections.abc import Mapping

from sobol_core.presentation.pages.answer import answer
from sobol_core.presentation.pages.sections import case_table
from sobol_core.presentation.tables import TextTable
from sobol_core.presentation.view import View
from sobol_tasks.ledger.failures import describe_cause
from sobol_tasks.publishing.results import results_text

# Of a table: about a screen. The report has the rest.
_MOST_ROWS = 30
# Fixed, so that the text is the same in a terminal and in a log.
_WIDTH = 100


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_results(results: Mapping[str, object], as_json: bool) -> None:
    """`results` is what `results.json` holds."""
    if as_json:
        sys.stdout.write(results_text(results))
        return
    view = View.load(results)
    own = (table for stage in view.cases[0].stages.values() for table in stage.tables())
    for table in [case_table(view)] if view.has_cases else own:
        print_table(table)
    warnings = [f"Warning: {warning}" for warning in view.warnings]
    for paragraph in [*answer(view), *warnings]:
        print(textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ", break_on_hyphens=False))
    campaign = view.campaign
    assert campaign
    if campaign.error:
        print(f"What went wrong: {campaign.error}")
    elif campaign.failures and not any("commonest cause" in text for text in warnings):
        print(describe_cause(campaign.failures[0].error, campaign.failures[0].count))
    runs = campaign.runs
    doubted = ", in doubt" if any(case.doubts for case in view.cases) else ""
    unused = f"; {runs.unused:,} more were made ahead and are unused" if runs.unused else ""
    print(
        f"Runs: {runs.total:,} in all, {runs.new:,} new, {runs.failed:,} failed{unused}. "
        f"Status: {campaign.status}{doubted}."
    )


def print_table(table: TextTable, most: int = _MOST_ROWS) -> None:
    print(table.text(most), end="\n\n")
