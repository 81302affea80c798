"""A block's missing runs, as the work of a dispatcher."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sobol_core.loop.outputs import Layout
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.compute.work import Work
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import tidy_up
from sobol_tasks.models.recipe import PreparedModel

if TYPE_CHECKING:
    from sobol_tasks.campaign.evaluation import Evaluator


def model_columns(
    model: PreparedModel, columns: Mapping[str, np.ndarray | list]
) -> dict[str, np.ndarray | list]:
    """Arrays for a vectorized function, and built-in values for any other model."""
    if model.settings.vectorized:
        return {name: np.asarray(column) for name, column in columns.items()}
    return {n: c.tolist() if isinstance(c, np.ndarray) else c for n, c in columns.items()}


class BlockWork(Work):
    def __init__(
        self, evaluator: "Evaluator", analysis: Analysis, opened: OpenBlock, rows: list[int]
    ) -> None:
        self.evaluator, self.analysis, self.opened = evaluator, analysis, opened
        self.model = evaluator.models[opened.block.level]
        self.watch, missing = analysis.watch, set(rows)
        ordered = (row for row in self.watch.order if row in missing)
        self.rows: Sequence[int] = list(dict.fromkeys([*ordered, *rows]))
        self.stored = 0
        self.used: Collection[str] | None = None
        usage = opened.runs.rules.usage
        if usage and usage.names is not None:
            names = self.model.settings.outputs if self.model.settings.names_all_outputs else ()
            named = Layout(tuple((name, None) for name in names))
            self.used = usage.outputs(opened.runs.layout or named)

    @property
    def rows_to_come(self) -> int:
        return self.analysis.runs_to_come

    def may_grow(self) -> bool:
        return self.analysis.may_propose_more

    def extend(self, opened: OpenBlock) -> None:
        """Add those of its missing runs that are new."""
        known = set(self.opened.keys)
        new = opened.part([row for row in opened.missing() if opened.keys[row] not in known])
        first, self.opened = len(self.opened.keys), joined([self.opened, new])
        self.rows = [*self.rows, *range(first, len(self.opened.keys))]

    def batch(self, rows: Sequence[int]) -> Batch:
        block, keys = self.opened.block, [self.opened.keys[row] for row in rows]
        columns = self.opened.space.columns(block.points[list(rows)], block.constants)
        attempts = [self.opened.runs.first_attempt(key) for key in keys]
        names = list(map(run_name, keys))
        return Batch(model_columns(self.model, columns), names, attempts, used=self.used)

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        runs, keep = self.opened.runs, self.model.settings.keep_folders
        outcomes = self.opened.store(rows, outcomes)
        self.stored += len(rows)
        self.evaluator.has_stored = True
        self.evaluator.progress.count(outcomes)
        if len(rows) == 1:
            key = self.opened.keys[rows[0]]
            folder = self.evaluator.runs_folder
            tidy_up(folder, run_name(key), runs.first_attempt(key), outcomes[0], keep)
        self.watch.count(len(rows), sum(1 for outcome in outcomes if outcome.error))
        self.analysis.check_runs(on_trial=True)

    def may_start(self, started: int, slots: int, typical_run: float) -> bool:
        if self.watch.should_wait(started, slots):
            return False
        return self.evaluator.has_time(typical_run, slots)

    def tick(self, slots: int, typical_run: float) -> None:
        self.evaluator.progress.show(slots, typical_run)
