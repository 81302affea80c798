"""Results as tables of text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from sobol_core.presentation.phrases import ABSENT, listed, number
from sobol_core.presentation.view import (
    KIND_NAMES,
    NEGLIGIBLE,
    NO_INDEX,
    PAIR_KINDS,
    Analysis,
    Index,
    View,
)
from sobol_core.presentation.words.calibration import extent, spread


@dataclass(frozen=True)
class Table:
    """The first `text_columns` hold words, and the others numbers."""

    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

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


def index_table(analysis: Analysis, output: str, pairs: bool = False) -> Table:
    indices = analysis.indices
    kinds = indices.kinds(kind for kind in KIND_NAMES if (kind in PAIR_KINDS) == pairs)
    leading = kinds[0] if pairs or not indices.leading_kind else indices.leading_kind
    head = [label for kind in kinds for label in (KIND_NAMES[kind], analysis.interval_name)]
    rows = [
        [
            name,
            *(
                cell
                for kind in kinds
                for cell in _cells(indices.of(kind, output).get(name, NO_INDEX))
            ),
        ]
        for name in indices.ranked(leading, [output])
    ]
    if not pairs and (fixable := set(indices.fixable.names)):
        head.append("Can be fixed")
        rows = [[*row, "yes" if row[0] in fixable else ""] for row in rows]
    caption = f"{'Pairs' if pairs else 'Indices'} for {indices.label(output)}"
    return Table(caption, ["Pair" if pairs else "Input", *head], rows)


def _cells(index: Index) -> tuple[str, str]:
    if math.isnan(index.estimate):
        return ABSENT, ABSENT
    interval = f"{index.low:z.3f} to {index.high:z.3f}" if index.has_interval else ABSENT
    return f"{index.estimate:z.3f}", interval


def best_point_table(summary: Mapping[str, Any]) -> Table:
    ranges = {row["input"]: row for row in (summary.get("near_optimal") or {}).get("ranges", ())}
    start = (summary.get("start") or {}).get("inputs", {})
    rows = []
    for name in summary["selected"]:
        row = ranges.get(name, {})
        verdict = ABSENT
        if row:
            verdict = "pinned down" if row["identified"] else "not pinned down"
            verdict = "in doubt" if summary.get("doubts") else verdict
            verdict += f", on its {row['on_bound']} bound" if row["on_bound"] else ""
        values = (
            number(point.get(name), spread(row)) for point in (start, summary["best"]["inputs"])
        )
        rows.append([name, verdict, *values, extent(row) if row else ABSENT])
    for name, value in (summary.get("fixed") or {}).items():
        rows.append([name, "fixed", number(start.get(name)), number(value), ABSENT])
    return Table("The best point", ["Input", "State", "Start", "Best", "Nearly as good"], rows, 2)


def fit_table(outputs: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for output in outputs:
        misses = [a - b for a, b in zip(output["simulated"], output["observed"], strict=True)]
        typical = math.hypot(*misses) / math.sqrt(len(misses))
        single = len(misses) == 1
        values = [output[key][0] if single else None for key in ("observed", "simulated")]
        figures = [*(number(value, typical) for value in values), number(typical)]
        rows.append([output["output"], f"{len(misses):,}", *figures])
    head = ["Output", "Observations", "Observed", "At the best point", "Root mean square miss"]
    if all(row[2] == ABSENT for row in rows):
        head, *rows = ([*row[:2], row[-1]] for row in (head, *rows))
    return Table("Misses", head, rows)


def screening_table(screening: Mapping[str, Any]) -> Table:
    rows = [[row["name"], row["decision"], *_cells(Index.of(row))] for row in screening["inputs"]]
    caption = f"Screening at a threshold of {screening['threshold']:g} ({screening['rule']})"
    return Table(caption, ["Input", "Decision", "Index", "Interval"], rows, 2)


def rounds_table(rounds: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [
            str(position),
            _assignments(row["constants"]),
            f"{row['runs']:,}",
            number(row["objective"]),
        ]
        for position, row in enumerate(rounds, 1)
    ]
    return Table("Rounds", ["Round", "Constants", "Runs", "Objective"], rows, 2)


def case_table(cases: Sequence[Analysis]) -> Table:
    calibrated = any(case.calibration for case in cases)
    rows = []
    for case in cases:
        best, start = (case.calibration.get(key) or {} for key in ("best", "start"))
        status = "in doubt" if case.stages[-1].get("doubts") else case.status
        runs = f"{sum(stage['runs'] for stage in case.stages):,}"
        if calibrated:
            values = [
                f"{name} = {number(best['inputs'][name], spread(case.ranges.get(name, {})))}"
                for name in (case.calibration["selected"] if best else ())
            ]
            objectives = [number(point.get("objective")) for point in (start, best)]
            rows.append([case.case, status, listed(values, 4) or ABSENT, runs, *objectives])
        else:
            kind = case.indices.leading_kind
            shares = case.indices.of(kind)
            leading = [n for n in case.indices.ranked(kind) if shares[n].estimate >= NEGLIGIBLE]
            rows.append([case.case, status, listed(leading, 4) or ABSENT, runs])
    head = (
        ["Best point", "Runs", "At the start", "Best"] if calibrated else ["Leading inputs", "Runs"]
    )
    return Table("Cases", ["Case", "Status", *head], rows, 3)


def sweep_table(sweep: Mapping[str, Any]) -> Table:
    labels = {"mean": "Mean", "sd": "SD", "min": "Least", "q05": "5%"}
    labels |= {"median": "Median", "q95": "95%", "max": "Most"}
    rows = [
        [row["output"], f"{row['count']:,}", *(number(row[key], row["sd"]) for key in labels)]
        for row in sweep["statistics"]
    ]
    return Table("Statistics of the outputs", ["Output", "Runs", *labels.values()], rows)


def input_table(view: View) -> Table:
    levels = ("5%", "50%", "95%")
    rows = []
    for given in view.get("inputs", ()):
        spec, quantiles = dict(given["spec"]), given.get("quantiles") or {}
        distribution = f"{spec.pop('dist', '')}: {_assignments(spec)}".strip(": ")
        values = [given.get("nominal"), *(quantiles.get(level) for level in levels)]
        low, high = values[1], values[3]
        width = high - low if isinstance(low, float) and isinstance(high, float) else None
        rows.append([given["name"], distribution, *(number(value, width) for value in values)])
    for name, value in view.get("constants", {}).items():
        rows.append([name, "constant", _exact(value), *[ABSENT] * len(levels)])
    return Table("Inputs", ["Input", "Distribution", "Nominal", *levels], rows, 2)


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_exact(value)}" for key, value in values.items())


def _exact(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_exact, value[:12]))}{', ...' if len(value) > 12 else ''}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
