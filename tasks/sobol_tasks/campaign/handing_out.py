"""A block's runs, exchanged with the tasks of a user's flow as `exchange.py` does with tables."""

import math
import time
import uuid
from collections.abc import Sequence

from sobol_core.errors import InputError, located
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.block_work import BlockWork
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.campaign.jobs import refuse_jobs_out
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.triage_record import LedgerRecord
from sobol_tasks.compute.dispatch import Dispatcher
from sobol_tasks.compute.hand_out import HandOutPool, Run
from sobol_tasks.compute.placing import placed
from sobol_tasks.compute.triage.outage import Outage
from sobol_tasks.compute.triage.triage import Triage
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.models.messages import Outcome, Recipe

# The task runner takes the place of these keys of `[compute]`.
_NO_CLUSTER = {"cluster": "local", "jobs": "workers"}


class Exchange:
    """What the `ask` and `tell` of one flow run share, so that they count as one call.

    All else is in the ledger, which is locked only while one of them is at work. `stored` counts
    the runs that they have stored, and `wanted` are the runs that the campaign now waits for.
    """

    def __init__(self, flow_run: object) -> None:
        self.flow_run, self.stored = flow_run, 0
        self.call: int | None = None
        self.wanted: list[Run] = []
        self._owner, self._began = uuid.uuid4().hex, time.monotonic()
        self._outages: dict[int, Outage] = {}

    def take_in(self, evaluator: Evaluator, analysis: Analysis, opened: OpenBlock) -> None:
        """Store what the receipts allow of the block, and find what is wanted next."""
        opened.take_runs_ahead()
        if not (rows := opened.missing()):
            return
        analysis.check_runs(on_trial=True)
        with located("compute"):
            refuse_jobs_out(opened.runs.ledger)
        level, compute = opened.block.level, evaluator.compute.model_copy(update=_NO_CLUSTER)
        model = evaluator.models[level]
        if not model.can_run:
            problem = 'give python = "model.py:simulate" or a command, for `evaluate` to run.'
            raise InputError(problem, model.recipe.key)
        pool = HandOutPool(compute, evaluator.runs_folder, model.fingerprint.digest)
        work = _HandedOutWork(evaluator, analysis, opened, rows, pool)
        recipe = placed(model.recipe, compute, evaluator.runs_folder)
        triage = Triage(pool, recipe, work.record())
        # The pauses between test runs, and the end of patience, go on from the last round's.
        outage = self._outages.setdefault(level, triage.outage)
        outage.is_on, triage.outage = triage.outage.is_on, outage
        # A worker keeps the model loaded for its owner, which an edit must therefore change.
        owner = f"{self._owner} {model.fingerprint.digest}"
        try:
            _RoundDispatcher(pool, recipe, owner, triage).run(work)
        finally:
            self.stored += work.stored
            keys = [opened.keys[row] for row in opened.missing()]
            pool.forget_all_but({(run_name(key), opened.runs.first_attempt(key)) for key in keys})
        self.wanted = pool.wanted
        if self.wanted and self._is_out_of_time(evaluator.compute.max_time):
            self.wanted = []
            analysis.run_out_of_time()

    def _is_out_of_time(self, max_time: float | None) -> bool:
        """However short `max_time` is, a call makes some progress."""
        return bool(self.stored) and time.monotonic() - self._began > (max_time or math.inf)


class _RoundDispatcher(Dispatcher):
    def __init__(self, pool: HandOutPool, recipe: Recipe, owner: str, triage: Triage) -> None:
        super().__init__(pool, recipe, owner)
        self._triage = triage


class _HandedOutWork(BlockWork):
    def __init__(
        self,
        evaluator: Evaluator,
        analysis: Analysis,
        opened: OpenBlock,
        rows: list[int],
        pool: HandOutPool,
    ) -> None:
        super().__init__(evaluator, analysis, opened, rows)
        self._pool = pool
        # The runs of earlier rounds tell whether this block is failing.
        keys = [opened.keys[row] for row in self.watch.order if opened.keys[row] in opened.runs]
        self.watch.count(len(keys), opened.runs.causes(keys, analysis.stage.usage).total())
        self._earlier = len(keys)

    @property
    def rows_to_come(self) -> int:
        return 0

    def may_grow(self) -> bool:
        return False

    def record(self) -> LedgerRecord:
        """A test run that one round hands out must keep its name for the next to hear of it."""
        evaluator, opened = self.evaluator, self.opened
        return LedgerRecord(
            *(opened.runs, self.model, opened.origin.call),
            *(evaluator.runs_folder, evaluator.progress.say),
            may_adopt_tests=True,
        )

    def may_start(self, started: int, slots: int, typical_run: float) -> bool:
        """While a model may yet be given up on, only `workers` says how many runs it is worth."""
        workers = self.evaluator.compute.workers or 1
        return not (started and self.watch.should_wait(self._earlier + started, workers))

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        hosts = (self._pool.hosts[run_name(self.opened.keys[row])] for row in rows)
        placed = [each._replace(host=host) for each, host in zip(outcomes, hosts, strict=True)]
        for row, outcome in zip(rows, placed, strict=True):
            super().store([row], [outcome])
