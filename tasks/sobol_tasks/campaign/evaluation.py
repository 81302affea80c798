"""Getting a block's missing runs made and stored."""

import math
import time
import uuid
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sobol_core.errors import InputError, located
from sobol_core.loop.outputs import Layout
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.campaign.progress import Progress
from sobol_tasks.compute.placing import placed, with_implied_ranks
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.compute.work import Work
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import tidy_up
from sobol_tasks.models.recipe import PreparedModel

if TYPE_CHECKING:
    from sobol_tasks.compute.dispatch import Dispatcher
    from sobol_tasks.compute.pool import Pool


class Evaluator:
    """Dask is loaded, and its workers are started, only when a run has to be made."""

    def __init__(
        self,
        models: Sequence[PreparedModel],
        compute: ComputeSettings,
        study_folder: Path,
        runs: Path,
    ) -> None:
        self.models, self.compute, self.runs_folder = models, compute, runs
        self.progress = Progress()
        self._study_folder, self._owner = study_folder, uuid.uuid4().hex
        self._deadline = time.monotonic() + (compute.max_time or math.inf)
        self.has_stored = False
        self._pool: Pool | None = None
        self._dispatchers: dict[int, Dispatcher] = {}
        self._work: _BlockWork | None = None  # While runs are under way between two steps.

    def evaluate(self, analysis: Analysis, opened: OpenBlock) -> bool:
        """Until the block is whole, or a worker is free for an asynchronous search's next.

        False if the call's time is up first.
        """
        if not (rows := opened.missing()):
            return True
        if work := self._work:
            work.extend(opened)
        else:
            work = _BlockWork(self, analysis, opened, rows)
        analysis.check_runs(on_trial=True)
        self.progress.begin_block(analysis, len(rows))
        is_under_way = self.dispatcher(opened.block.level).run(work)
        self._work = work if is_under_way else None
        return is_under_way or work.stored == len(work.rows)

    def has_time(self, typical_run: float, slots: int) -> bool:
        """However short `max_time` is, a call with workers makes some progress."""
        return time.monotonic() + typical_run < self._deadline or (
            slots > 0 and not self.has_stored
        )

    def dispatcher(self, level: int) -> "Dispatcher":
        from sobol_tasks.compute.dispatch import Dispatcher

        model = self.models[level]
        if not model.can_run:
            raise InputError(
                'give python = "model.py:simulate" or a command; or make the runs yourself, '
                "with `sobol ask` and `sobol tell`.",
                model.recipe.key,
            )
        if level not in self._dispatchers:
            self._pool = self._pool or self._open_pool()
            recipe = placed(model.recipe, self.compute, self.runs_folder)
            self._dispatchers[level] = Dispatcher(self._pool, recipe, self._owner)
        return self._dispatchers[level]

    def close(self) -> None:
        self.progress.close()
        for dispatcher in self._dispatchers.values():
            dispatcher.abandon()
        pool, self._pool = self._pool, None
        if pool:
            pool.close(self._owner)

    def _open_pool(self) -> "Pool":
        from sobol_tasks.compute.dask_pools import LocalPool, SchedulerPool
        from sobol_tasks.compute.queues.pool import QueuePool

        compute = with_implied_ranks(self.compute, (model.recipe for model in self.models))
        with located("compute"):
            if compute.address:
                return SchedulerPool(compute, self._study_folder)
            if compute.cluster != "local":
                return QueuePool(compute, self._study_folder, self.runs_folder.parent)
            return LocalPool(compute)


def model_columns(
    model: PreparedModel, columns: Mapping[str, np.ndarray | list]
) -> dict[str, np.ndarray | list]:
    """Arrays for a vectorized function, and built-in values for any other model."""
    if model.settings.vectorized:
        return {name: np.asarray(column) for name, column in columns.items()}
    return {n: c.tolist() if isinstance(c, np.ndarray) else c for n, c in columns.items()}


class _BlockWork(Work):
    def __init__(
        self, evaluator: Evaluator, analysis: Analysis, opened: OpenBlock, rows: list[int]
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
