"""A pool that only lists its runs for a Prefect task runner, and hears of them later.

Each run that is made leaves a receipt. A dispatcher on this pool is told of the receipts that there
are, and leaves as soon as it would have to wait: what it has started by then is to be handed out.
A receipt stays until its run is stored, so every dispatcher hears of the same tries again, and
applies the rules for failures as if one had seen them all.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from sobol_tasks.compute.pool import BatchResult, Pool
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.compute.worker import run_batch
from sobol_tasks.models.job_files import JobFiles, JobReceipt
from sobol_tasks.models.messages import Batch, Outcome, Recipe

_RECEIPTS_FOLDER = "tasks"
# At a time. Prefect submits a few tasks a second, and a runner holds them all in memory.
_MOST_RUNS = 1000


class Run:
    """One try of one run, with all that it takes to make it.

    It is no dataclass, since Prefect would then search each field of it for futures.
    """

    def __init__(self, owner: str, recipe: Recipe, batch: Batch, receipt: str) -> None:
        self.owner, self.recipe, self.batch = owner, recipe, batch
        self.name = batch.names[0]
        self.files = JobFiles(Path(recipe.runs_folder, _RECEIPTS_FOLDER), receipt)

    def __repr__(self) -> str:
        return f"<Run {self.name}>"

    @property
    def inputs(self) -> dict[str, object]:
        """What the model gets, by name."""
        values = {name: column[0] for name, column in self.batch.columns.items()}
        return {name: v.item() if hasattr(v, "item") else v for name, v in values.items()}

    def make(self) -> Outcome | Exception:
        """Unless it has been made. An exception says why it could not be."""
        if receipt := self.files.read_receipt():
            return receipt.outcome
        made = run_batch(self.owner, self.recipe, self.batch)
        if isinstance(made, Exception):
            return made
        return made[0]._replace(ended=made[0].ended or time.time())


class HandOutPool(Pool):
    """For one model, whose fingerprint is `model`."""

    largest_batch = 1

    def __init__(self, settings: ComputeSettings, runs_folder: Path, model: str) -> None:
        super().__init__(settings)
        self.wanted: list[Run] = []
        self._folder, self._model = runs_folder / _RECEIPTS_FOLDER, model
        self._tries: Counter[tuple[str, int]] = Counter()
        self._ended: list[tuple[Outcome, Callable[[BatchResult], None]]] = []
        self._heard: list[Run] = []
        # The runner decides where a run goes, so the dispatcher must not count on avoiding a host.
        self.hosts: dict[str, str] = {}

    def slots(self) -> dict[str, int]:
        return {"task runner": _MOST_RUNS}

    def runs_under_way(self) -> Collection[str]:
        return {path.name.partition("-")[0] for path in self._folder.glob("*.receipt")}

    def start(
        self,
        worker: str,
        owner: str,
        recipe: Recipe,
        batch: Batch,
        report: Callable[[BatchResult], None],
    ) -> Callable[[], None]:
        name, attempt = which = batch.names[0], batch.attempts[0]
        self._tries[which] += 1
        run = Run(owner, recipe, batch, f"{name}-{attempt}-{self._tries[which]}-{self._model}")
        if receipt := run.files.read_receipt():
            self._heard.append(run)
            self.hosts[name] = receipt.outcome.host
            self._ended.append((receipt.outcome._replace(host=""), report))
        else:
            self.wanted.append(run)
        return lambda: None

    def keep_up(self, *, is_failing: bool) -> bool:
        """With nothing to hand out, the dispatcher stays: it is pausing before a test run."""
        ended, self._ended = self._ended, []
        for outcome, report in sorted(ended, key=lambda each: each[0].ended):
            report([outcome])
        return bool(ended) or not (self.wanted or is_failing)

    def forget_all_but(self, undecided: Collection[tuple[str, int]]) -> None:
        """Remove the receipts that were heard of, but for these runs' names and first attempts."""
        for run in self._heard:
            if (run.name, run.batch.attempts[0]) not in undecided:
                run.files.receipt.unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    def close(self, owner: str) -> None:
        return


def leave_receipt(files: JobFiles, outcome: Outcome) -> None:
    """Raises `OSError` on a worker that does not see the campaign's folder."""
    if not files.receipt.exists():
        for folder in (files.receipt.parents[1], files.receipt.parent):
            folder.mkdir(exist_ok=True)
        files.write_receipt(JobReceipt(outcome, outcome.duration))
