"""Getting a block's missing runs made and stored."""

import math
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sobol_core.errors import InputError, located
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.campaign.cancelling import StopRequests
from sobol_tasks.campaign.jobs import refuse_jobs_out, tracker_of
from sobol_tasks.campaign.observer import RunObserver
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.progress import Progress
from sobol_tasks.campaign.run_ahead import AheadWork
from sobol_tasks.compute.placing import placed, with_implied_ranks
from sobol_tasks.compute.queues.roster import Roster
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import Cancelled, PlatformError
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.models.recipe import PreparedModel

if TYPE_CHECKING:
    from sobol_tasks.compute.dispatch import Dispatcher
    from sobol_tasks.compute.pool import Pool


class Evaluator:
    """Dask is loaded, and its workers are started, only when a run has to be made.

    Per-run jobs are recorded in the `ledger`, in whose folder a cancellation is asked for.
    """

    def __init__(
        self,
        models: Sequence[PreparedModel],
        compute: ComputeSettings,
        study_folder: Path,
        runs: Path,
        ledger: Ledger | None = None,
    ) -> None:
        self.models, self.compute, self.runs_folder = models, compute, runs
        self.progress, self.observer = Progress(), RunObserver()
        self._study_folder, self._owner = study_folder, uuid.uuid4().hex
        self._deadline = time.monotonic() + (compute.max_time or math.inf)
        self.has_stored = False
        self._ledger, self._stop_requests = ledger, ledger and StopRequests(ledger.folder)
        self._pool: Pool | None = None
        self._dispatchers: dict[int, Dispatcher] = {}
        self._work: BlockWork | None = None  # While runs are under way between two steps.

    def evaluate(self, analysis: Analysis, opened: OpenBlock) -> bool:
        """Until the block is whole, or a worker is free for an asynchronous search's next.

        False if the call's time is up first.
        """
        self.heed_cancellation()
        runs_ahead = self.compute.run_ahead and analysis.stage.runs_ahead
        self._recall()
        opened.take_runs_ahead()
        # A block that is whole starts no workers, but those that there are go on ahead of it.
        if not (rows := opened.missing()) and not (runs_ahead and self._pool):
            return True
        if work := self._work:
            work.extend(opened)
        else:
            work = (AheadWork if runs_ahead else BlockWork)(self, analysis, opened, rows)
        if rows:
            analysis.check_runs(on_trial=True)
        self.progress.begin_block(analysis, len(rows))
        dispatcher = self.dispatcher(opened.block.level)
        is_under_way = dispatcher.run(work)
        self._work = work if is_under_way else None
        if isinstance(self._work, AheadWork):
            self._work.go_on_in_background(dispatcher)
        return is_under_way or work.is_done

    def finish_runs_ahead(self, before_waiting: Callable[[], None]) -> None:
        """Once a stage has ended. Those under way are paid for, so they are waited for and kept.

        The stage has its answer, which no fault of the platform's takes away.
        """
        with suppress(PlatformError):
            self._recall()
        if isinstance(work := self._work, AheadWork):
            before_waiting()
            if self.compute.jobs == "per_run":
                self._give_up_queued_jobs(work)
            self.progress.await_runs_ahead(work.unfinished)
            with suppress(PlatformError):
                work.finish(self._dispatchers[0])
        self._work = None

    def heed_cancellation(self) -> None:
        if self._stop_requests:
            self._stop_requests.check()

    def has_time(self, typical_run: float, slots: int) -> bool:
        """However short `max_time` is, a call with workers makes some progress.

        Per-run jobs need no driver, so their pool alone says when to leave.
        """
        if self.compute.jobs == "per_run":
            return True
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
        with suppress(Exception, Cancelled):  # Whatever ends the call matters more.
            self._recall()
        for dispatcher in self._dispatchers.values():
            dispatcher.abandon()
        pool, self._pool = self._pool, None
        if pool:
            pool.close(self._owner)

    def _recall(self) -> None:
        """Take the dispatcher back from the thread that turned it between two blocks."""
        if isinstance(work := self._work, AheadWork):
            try:
                work.recall(self._dispatchers[0])
            finally:
                self._work = work if work.is_under_way else None

    def _give_up_queued_jobs(self, work: AheadWork) -> None:
        """They have cost nothing yet. The pool withdraws those that no dispatch asks for."""
        assert self._ledger
        assert self._pool
        self._dispatchers[0].abandon()
        self._pool.rest()
        tracker = tracker_of(self._ledger)
        tracker.read_files()
        work.keep_only({job.run for job in tracker.jobs.values() if tracker.state(job) != "queued"})

    def _open_pool(self) -> "Pool":
        from sobol_tasks.compute.dask_pools import LocalPool, SchedulerPool
        from sobol_tasks.compute.per_run.pool import PerRunPool
        from sobol_tasks.compute.queues.pool import QueuePool

        compute = with_implied_ranks(self.compute, (model.recipe for model in self.models))
        roster = Roster(self._ledger.folder) if self._ledger else None
        if roster:
            roster.end_leftovers()
        with located("compute"):
            if compute.jobs == "per_run":
                assert self._ledger
                models = {model.recipe.key: model.fingerprint.digest for model in self.models}
                tracker = tracker_of(self._ledger)
                return PerRunPool(compute, self._study_folder, tracker, models, self._deadline)
            if self._ledger:
                refuse_jobs_out(self._ledger)
            if compute.address:
                return SchedulerPool(compute, self._study_folder)
            if compute.cluster != "local":
                return QueuePool(compute, self._study_folder, self.runs_folder.parent, roster)
            return LocalPool(compute)
