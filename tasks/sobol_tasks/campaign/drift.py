"""Running stored points again, to learn whether the model still gives what it gave."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.loop.outputs import Layout
from sobol_tasks.campaign.block_work import model_columns
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.compute.work import Work
from sobol_tasks.files.run_keys import DOUBLE, run_name
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.generations import last_seen
from sobol_tasks.ledger.groups import RunGroup, runs_of
from sobol_tasks.ledger.shapes import input_columns
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.recipe import PreparedModel


class Comparison(NamedTuple):
    """`difference` is the largest, as a share of that output's spread over the stored runs."""

    run: str
    difference: float
    remark: str


def compare_runs(ledger: Ledger, evaluator: Evaluator, count: int) -> list[Comparison]:
    """Make `count` stored runs of the model again, in a folder of their own. Nothing is stored."""
    last, model = last_seen(ledger, 0), evaluator.models[0]
    inputs = set(model.recipe.names) - set(model.derived.expressions)
    groups = [
        group
        for group in (runs_of(ledger, last[1], only_good=True) if last else [])
        if {*group.shape["names"], *group.shape["constants"]} == inputs
    ]
    if not groups:
        raise InputError("no run with these inputs is stored yet; run the study first.")
    # Keys are hashes, so the smallest are a fair sample, and the same one every time.
    sample = sorted((key, n, row) for n, g in enumerate(groups) for row, key in enumerate(g.keys))
    comparisons = []
    for number, group in enumerate(groups):
        work = _Repeats(model, group, [row for _, n, row in sample[:count] if n == number])
        evaluator.dispatcher(0).run(work)
        comparisons += work.comparisons
    return sorted(comparisons)


@dataclass
class _Repeats(Work):
    model: PreparedModel
    group: RunGroup
    rows: Sequence[int]
    comparisons: list[Comparison] = field(default_factory=list)
    used: Collection[str] | None = None

    def batch(self, rows: Sequence[int]) -> Batch:
        shape = self.group.shape.copy()
        shape["derived"] = self.model.derived.formulas
        columns = input_columns(shape, self.group.points[list(rows)])
        names = [run_name(self.group.keys[row]) for row in rows]
        return Batch(model_columns(self.model, columns), names, [1] * len(rows))

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            verdict = _compare(self.group.layout, self.group.outputs, row, outcome)
            self.comparisons.append(Comparison(run_name(self.group.keys[row]), *verdict))


def _compare(layout: Layout, stored: Floats, row: int, outcome: Outcome) -> tuple[float, str]:
    """Of the outputs that were good in the stored run."""
    good = [name for name, part in layout.slices.items() if np.isfinite(stored[row, part]).all()]
    layout, columns = layout.select(good)
    stored = stored[:, columns]
    if outcome.fails(good):
        return np.inf, f"now fails: {outcome.error}"
    if not set(layout.lengths) <= set(outcome.lengths):
        return np.inf, f"now gives the outputs {dict(outcome.lengths)}"
    now = np.frombuffer(outcome.values, DOUBLE)[Layout(outcome.lengths).select(layout.names)[1]]
    spread = np.nanmax(stored, axis=0) - np.nanmin(stored, axis=0)
    scale = np.where(spread > 0, spread, np.maximum(np.abs(stored[row]), np.finfo(float).tiny))
    with np.errstate(over="ignore"):
        differences = np.abs(now - stored[row]) / scale
    worst = int(differences.argmax())
    remark = f"{layout.columns[worst]} was {stored[row, worst]:.10g}, and is {now[worst]:.10g}"
    return float(differences[worst]), remark
