"""A block's missing runs, as the work of a dispatcher."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from sobol_core.loop.outputs import Layout
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.campaign.observer import RunObserver, SeenRun
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.campaign.progress import Progress
from sobol_tasks.campaign.triage_record import LedgerRecord
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.compute.work import Work
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import WORTH_KEEPING, tidy_up
from sobol_tasks.models.recipe import PreparedModel


class WorkContext(Protocol):
    """What a block's work needs of the evaluator that has it made."""

    models: Sequence[PreparedModel]
    compute: ComputeSettings
    runs_folder: Path
    progress: Progress
    observer: RunObserver
    has_stored: bool

    def has_time(self, typical_run: float, slots: int) -> bool: ...

    def heed_cancellation(self) -> None: ...


def model_columns(
    model: PreparedModel, columns: Mapping[str, np.ndarray | list]
) -> dict[str, np.ndarray | list]:
    """Arrays for a vectorized function, and built-in values for any other model."""
    if model.settings.vectorized:
        return {name: np.asarray(column) for name, column in columns.items()}
    return {n: c.tolist() if isinstance(c, np.ndarray) else c for n, c in columns.items()}


def traceable(rows: Sequence[int], outcomes: Sequence[Outcome]) -> list[tuple[int, Outcome]]:
    """All but a batch's quick function calls, which no observer saw and which leave no files."""
    ended = zip(rows, outcomes, strict=True)
    return [(r, o) for r, o in ended if len(rows) == 1 or o.attempt or o.duration >= WORTH_KEEPING]


class BlockWork(Work):
    def __init__(
        self, evaluator: WorkContext, analysis: Analysis, opened: OpenBlock, rows: list[int]
    ) -> None:
        self.evaluator, self.analysis, self.opened = evaluator, analysis, opened
        self.model = evaluator.models[opened.block.level]
        self.watch = analysis.watch
        self.rows: Sequence[int] = self._in_order(rows)
        self.stored = 0
        self.used = self._used_outputs()

    @property
    def is_done(self) -> bool:
        return self.stored == len(self.rows)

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

    def begin(self, rows: Sequence[int], worker: str) -> None:
        if len(rows) == 1:
            self.evaluator.observer.began(self._seen(rows[0]))

    def record(self) -> LedgerRecord:
        evaluator, opened = self.evaluator, self.opened
        return LedgerRecord(
            *(opened.runs, self.model, opened.origin.call),
            *(evaluator.runs_folder, evaluator.progress.say),
            may_adopt_tests=evaluator.compute.jobs == "per_run",
        )

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        self.stored += len(rows)
        self._keep(rows, outcomes)
        if self.is_done and self.opened.block.is_local and not self.opened.runs.has_success:
            self.evaluator.progress.say(
                "The runs at the start all failed, and there is no good run yet to test the "
                "platform with. If it was down, `sobol retry` makes them again."
            )

    def may_start(self, started: int, slots: int, typical_run: float) -> bool:
        if self.watch.should_wait(started, slots):
            return False
        return self.evaluator.has_time(typical_run, slots)

    def tick(self, slots: int, typical_run: float) -> None:
        self.evaluator.heed_cancellation()
        self.evaluator.observer.tick()
        self._show(slots, typical_run)

    def _in_order(self, rows: list[int]) -> list[int]:
        """Those that the watch judges come first."""
        missing = set(rows)
        return list(dict.fromkeys([*(row for row in self.watch.order if row in missing), *rows]))

    def _used_outputs(self) -> Collection[str] | None:
        runs, settings = self.opened.runs, self.model.settings
        if not runs.rules.usage or runs.rules.usage.names is None:
            return None
        names = settings.outputs if settings.names_all_outputs else ()
        return runs.rules.usage.outputs(runs.layout or Layout(tuple((n, None) for n in names)))

    def _keep(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> None:
        outcomes = self.opened.store(rows, outcomes)
        for row, outcome in traceable(rows, outcomes):
            self._see_off(row, outcome)
        self.evaluator.has_stored = True
        self.evaluator.progress.count(outcomes)
        self.watch.count(len(rows), sum(1 for outcome in outcomes if outcome.error))
        self.analysis.check_runs(on_trial=True)

    def _seen(self, row: int) -> SeenRun:
        space, block = self.opened.space, self.opened.block
        name = run_name(self.opened.keys[row])
        return SeenRun(name, lambda: space.values(block.points[row], block.constants))

    def _see_off(self, row: int, outcome: Outcome) -> None:
        """Tell the observer of a stored run's end, and tidy up its folders."""
        self.evaluator.observer.ended(self._seen(row), outcome)
        key, keep = self.opened.keys[row], self.model.settings.keep_folders
        first = self.opened.runs.first_attempt(key)
        tidy_up(self.evaluator.runs_folder, run_name(key), first, outcome, keep)

    def _show(self, slots: int, typical_run: float) -> None:
        self.evaluator.progress.show(slots, typical_run)
