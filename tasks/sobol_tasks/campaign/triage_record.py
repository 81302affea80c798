"""The ledger, as the triage of one model's failures needs it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from sobol_tasks.compute.triage.record import KnownGood, Record
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.ledger.failures import failure_kind
from sobol_tasks.ledger.known_good import GoodRun, quickest_good_runs
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.setbacks import add_bad_host, bad_hosts, recent_job_hosts
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import discard_attempt, has_attempt
from sobol_tasks.models.recipe import PreparedModel
from sobol_tasks.models.setbacks import Setback

# Tests take turns among so many runs, lest one that was a fluke be taken for an outage.
_TEST_RUNS = 3


class LedgerRecord(Record):
    """`may_adopt_tests` is for jobs that outlive a call, whose results only a later one gets."""

    def __init__(
        self,
        runs: RunStore,
        model: PreparedModel,
        call: int,
        folder: Path,
        say: Callable[[str], None],
        *,
        may_adopt_tests: bool,
    ) -> None:
        self._runs, self._model, self._call, self._folder = runs, model, call, folder
        self._say, self._may_adopt_tests = say, may_adopt_tests
        self._good: list[GoodRun] = []
        self._searched_at = 0

    @property
    def standing(self) -> Mapping[str, Setback]:
        return self._runs.setbacks.standing

    @property
    def was_down(self) -> bool:
        test = self._runs.setbacks.latest_test
        return test is not None and bool(test.error)

    def repeats(self, run: str) -> int:
        return self._runs.setbacks.repeats[run]

    def errors(self, outcomes: Sequence[Outcome]) -> list[str]:
        runs = self._runs
        return [runs.fault_in(run) if run.error or runs.rules.missing else "" for run in outcomes]

    def kind(self, error: str, log: str) -> str:
        return failure_kind(error, log)

    def known_good(self, turn: int) -> KnownGood | None:
        runs, model = self._runs, self._model
        # The search reads the whole table, so it is made again only when that has doubled.
        if runs.has_success and runs.count >= (2 if self._good else 1) * self._searched_at + 1:
            self._good = quickest_good_runs(runs, model, _TEST_RUNS)
            self._searched_at = runs.count
        if not self._good:
            return None
        run = self._good[turn % len(self._good)]
        name, attempt = run_name(run.key), max(2, run.attempt + 1, runs.first_attempt(run.key))
        while not self._may_adopt_tests and has_attempt(self._folder, name, attempt):
            attempt += 1
        batch = Batch(self._as_given(run.columns), [name], [attempt])
        return KnownGood(batch, run.duration)

    def add(self, setbacks: Sequence[Setback]) -> None:
        self._runs.setbacks.add(self._call, setbacks)
        for each in setbacks:
            if each.cause == "test" and (
                not each.error or self._model.settings.keep_folders == "none"
            ):
                discard_attempt(self._folder, each.run, each.attempt)

    def verdicts(self) -> dict[str, bool]:
        return self._runs.setbacks.verdicts()

    def set_verdict(self, kind: str, is_models: bool) -> None:
        self._runs.setbacks.set_verdict(kind, is_models)

    def job_hosts(self) -> set[str]:
        return recent_job_hosts(self._runs.ledger)

    def bad_hosts(self) -> set[str]:
        return set(bad_hosts(self._runs.ledger, still_avoided=True))

    def add_bad_host(self, host: str, error: str) -> None:
        add_bad_host(self._runs.ledger, host, error)

    def say(self, text: str) -> None:
        self._say(text)

    def _as_given(self, columns: Mapping[str, list]) -> Mapping[str, np.ndarray | list]:
        is_vectorized = self._model.settings.vectorized
        return {n: np.asarray(c) for n, c in columns.items()} if is_vectorized else columns
