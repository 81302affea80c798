"""Getting a block's missing runs made and stored."""

import math
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sobol_core.errors import InputError, located
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.progress import Progress
from sobol_tasks.compute.placing import placed, with_implied_ranks
from sobol_tasks.compute.settings import ComputeSettings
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
        self._work: BlockWork | None = None  # While runs are under way between two steps.

    def evaluate(self, analysis: Analysis, opened: OpenBlock) -> bool:
        """Until the block is whole, or a worker is free for an asynchronous search's next.

        False if the call's time is up first.
        """
        if not (rows := opened.missing()):
            return True
        if work := self._work:
            work.extend(opened)
        else:
            work = BlockWork(self, analysis, opened, rows)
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
