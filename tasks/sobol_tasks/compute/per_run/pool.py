"""A pool in which each run is a job, which any later call finds again.

Starting a run means attaching to its oldest job that this call has not yet heard of, and submitting
one only if there is none. A job that went badly is kept until its run is stored. So a new call
hears the same ends in the same order, and counts retries as if it had never been away.
"""

import os
import pickle
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.compute.per_run.commands import Refused
from sobol_tasks.compute.per_run.endings import never_started, outcome_of_job
from sobol_tasks.compute.per_run.script import JobScripts, check_per_run
from sobol_tasks.compute.per_run.tracker import Tracker, commands_of
from sobol_tasks.compute.pool import BatchResult, Limit, Pool
from sobol_tasks.compute.queues.kinds import unknown_hosts
from sobol_tasks.compute.queues.refusals import Refusals
from sobol_tasks.compute.queues.request import job_limits
from sobol_tasks.compute.settings import PER_RUN_WORKERS, ComputeSettings
from sobol_tasks.errors import PlatformError, disk_full, is_disk_full
from sobol_tasks.models.job_files import Job, JobReceipt
from sobol_tasks.models.messages import Batch, Outcome, Recipe

# Seconds between two questions to a controller that the whole site shares. They begin at the first
# number, when mistakes in the set-up show, and grow to the second.
_POLL_SECONDS = (2.0, 30.0)
# Receipts are looked for this many times as often.
_LOOKS_PER_POLL = 6
# The longest that submitting may keep the dispatcher from its other duties.
_SUBMIT_SECONDS = 2.0
# So many jobs of one run that end before they begin it show a wrong set-up, and not a bad node.
_MOST_FALSE_STARTS = 3
_RULES = attrgetter("timeout", "retries", "grace_time")


@dataclass(eq=False)
class _Wanted:
    """A run that the dispatcher has started. Without a `job`, it waits to be submitted."""

    recipe: Recipe
    batch: Batch
    report: Callable[[BatchResult], None]
    job: Job | None = None
    false_starts: int = 0
    is_good: bool = False


class PerRunPool(Pool):
    """`models` has each recipe's fingerprint by its key, and `deadline` is when to leave."""

    largest_batch = 1

    def __init__(
        self,
        settings: ComputeSettings,
        study_folder: Path,
        tracker: Tracker,
        models: Mapping[str, str],
        deadline: float,
    ) -> None:
        super().__init__(settings)
        check_per_run(settings)
        self._commands = commands_of(settings.cluster)
        if not self._commands.is_here:
            problem = f"`{self._commands.program}` is not on the PATH; run on a login node."
            raise InputError(problem, "cluster")
        self._scripts = JobScripts(settings, self._commands, study_folder)
        self._tracker, self._models, self._deadline = tracker, models, deadline
        self._slots = {f"place {n + 1}": 1 for n in range(settings.workers or PER_RUN_WORKERS)}
        self._refusals = Refusals(settings.patience)
        self._unknown_hosts: set[str] = set()
        self._wanted: list[_Wanted] = []
        self._heard: list[Job] = []
        self._opened = self._answered = self._looked = self._polled = time.monotonic()
        self._is_leaving = self._has_left = False
        self._inherited = set(tracker.jobs)
        tracker.ask_queue()
        self._drop_needless()
        self._unclaimed = list(tracker.jobs.values())
        self._replace_outdated()

    def slots(self) -> dict[str, int]:
        return self._slots

    def limits(self) -> Mapping[str, Limit]:
        return job_limits(self.settings)

    def runs_under_way(self) -> Collection[str]:
        return {job.run for job in self._unclaimed}

    def start(
        self,
        worker: str,
        owner: str,
        recipe: Recipe,
        batch: Batch,
        report: Callable[[BatchResult], None],
    ) -> Callable[[], None]:
        wanted = _Wanted(recipe, batch, report)
        self._wanted.append(wanted)
        self._attach(wanted)

        def release() -> None:
            if wanted.is_good and wanted.job:
                self._tracker.forget(wanted.job)

        return release

    def keep_up(self, *, is_failing: bool) -> bool:
        """Once time is up, the jobs are looked at only once more, so that the call ends."""
        if is_failing:  # Those that are queued would most likely go the same way.
            self._tracker.read_files()
            self._drop_queued()
            self._has_left = False
            return False
        if not self._is_leaving:
            self._is_leaving = time.monotonic() > self._deadline
            self._look()
        if any([self._report(wanted) for wanted in list(self._wanted)]):  # noqa: C419  All of them.
            return True
        # All that the study asks for now has been started, so nothing else need stay in the queue.
        self._drop([job for job in self._unclaimed if self._withdraws(job)])
        self._has_left = self._submit_waiting() and self._is_leaving
        return not self._has_left

    def rest(self) -> None:
        """The jobs that the dispatcher has left behind are there for whoever asks next."""
        self._unclaimed += [wanted.job for wanted in self._wanted if wanted.job]
        self._unclaimed = [job for job in self._unclaimed if job.name in self._tracker.jobs]
        self._wanted.clear()

    def close(self, owner: str) -> None:
        """Unless it left for lack of time, the next call is to try afresh what was cut off.

        A failure that is yet to be judged stays, since it has been paid for.
        """
        self._drop_needless()
        if not self._has_left:
            tracker = self._tracker
            finished = {name for name, receipt in tracker.receipts.items() if receipt.is_finished}
            self._drop([job for job in self._heard if job.name in tracker.jobs.keys() - finished])

    def _attach(self, wanted: _Wanted) -> None:
        run = wanted.batch.names[0], wanted.batch.attempts[0]
        own = [job for job in self._unclaimed if (job.run, job.attempt) == run]
        self._drop(
            [j for j in own if self._has_other_rules(j, wanted.recipe) and self._withdraws(j)]
        )
        wanted.job = next((job for job in own if job.name in self._tracker.jobs), None)
        if wanted.job:
            self._unclaimed.remove(wanted.job)
        if earlier := [j for j in self._unclaimed if j.run == run[0] and j.attempt < run[1]]:
            self._drop(earlier)

    def _look(self) -> None:
        tracker, now = self._tracker, time.monotonic()
        shortest, longest = _POLL_SECONDS
        pause = min(longest, max(shortest, (now - self._opened) / 10))
        if self._is_leaving and now - self._polled < shortest:
            tracker.read_files()
        elif self._is_leaving or now - self._polled > pause:
            if tracker.ask_queue():
                self._answered = now
            self._polled = self._looked = time.monotonic()
            # A pause is longer than a short patience, and one silence is no outage.
            if now - self._answered > max(self.settings.patience, 3 * longest):
                raise PlatformError(
                    "The queue has not answered for longer than compute.patience. The jobs go on; "
                    "run again once it is up."
                )
        elif now - self._looked > pause / _LOOKS_PER_POLL:
            tracker.read_files()
            self._looked = time.monotonic()

    def _report(self, wanted: _Wanted) -> bool:
        """Whether its job has come to an end, of which the dispatcher has now heard."""
        tracker = self._tracker
        while (job := wanted.job) is not None:
            receipt = tracker.receipts.get(job.name)
            if receipt and self._is_of_no_use(job, receipt, wanted.recipe):
                tracker.forget(job)
            elif receipt and receipt.refusal:
                raise self._refusal(receipt)
            elif job.name in tracker.stuck and self._withdraws(job):
                raise self._stuck(job)
            elif not receipt and job.name in tracker.gone and tracker.withdraw(job):
                self._count_false_start(wanted, job)
            elif outcome := self._outcome(job, receipt, wanted):
                wanted.is_good = outcome.kill is None and not outcome.fails(wanted.batch.used)
                if not wanted.is_good:
                    self._heard.append(job)
                self._wanted.remove(wanted)
                self._answered = time.monotonic()
                self._refusals.job_left()
                wanted.report([outcome])
                return True
            else:
                break
            self._attach(wanted)
        return False

    def _outcome(self, job: Job, receipt: JobReceipt | None, wanted: _Wanted) -> Outcome | None:
        """A run that went badly waits for its job to go, for only then does the queue say why."""
        if receipt and receipt.is_finished and not receipt.outcome.fails(wanted.batch.used):
            return receipt.outcome
        if job.name in self._tracker.gone if receipt else self._tracker.is_past_hope(job):
            return outcome_of_job(job, self._tracker.files(job), receipt, self._scripts.request)
        return None

    def _is_of_no_use(self, job: Job, receipt: JobReceipt, recipe: Recipe) -> bool:
        """Whether the study has been edited or restored since, so that a new job must take over.

        That job adopts a solver's finished folder, and only reads it anew.
        """
        is_other_model = job.model != self._models[recipe.key]
        if receipt.refusal:
            is_other_call = job.name in self._inherited
            return is_other_model or (
                is_other_call and (receipt.is_stale or self._has_other_settings(job))
            )
        if receipt.was_ended and recipe.timeout and recipe.timeout < receipt.elapsed:
            return self._has_other_rules(job, recipe)  # A new timeout would end it first.
        return is_other_model and recipe.command is not None

    def _refusal(self, receipt: JobReceipt) -> Exception:
        """The jobs that would only say the same are dropped, lest they say it after the cure."""
        tracker = self._tracker
        self._drop([tracker.jobs[name] for name, each in tracker.receipts.items() if each.refusal])
        self._drop_queued()
        return (InputError if receipt.is_input_error else PlatformError)(receipt.refusal)

    def _stuck(self, job: Job) -> PlatformError:
        reason = self._tracker.stuck[job.name]
        self._drop_queued()
        return PlatformError(
            f"The queue will never start job {job.queue_id} ({reason}). Check walltime, nodes and "
            "the other keys of [compute] against the queue's limits."
        )

    def _count_false_start(self, wanted: _Wanted, job: Job) -> None:
        self._heard.append(job)
        wanted.false_starts += not self._has_other_settings(job)
        if wanted.false_starts >= _MOST_FALSE_STARTS:
            tracker = self._tracker
            error = never_started(wanted.false_starts, tracker.files(job))
            unbegun = [job for job in tracker.jobs.values() if job.name not in tracker.receipts]
            self._drop([job for job in unbegun if tracker.withdraw(job)])
            raise error

    def _submit_waiting(self) -> bool:
        """Whether it has submitted all that it can for now."""
        room, began = len(self._slots) - len(self._tracker.out()), time.monotonic()
        for wanted in [wanted for wanted in self._wanted if wanted.job is None][: max(0, room)]:
            if not self._refusals.may_submit():
                break
            if time.monotonic() - began > _SUBMIT_SECONDS:
                return False
            self._submit(wanted)
        return True

    def _submit(self, wanted: _Wanted) -> None:
        tracker, request = self._tracker, self._scripts.request
        run, attempt = wanted.batch.names[0], wanted.batch.attempts[0]
        name, model = f"{run}-{attempt}-{os.urandom(4).hex()}", self._models[wanted.recipe.key]
        job = Job(
            name, run, attempt, model, self.settings.cluster, request.walltime, request.memory
        )
        files = tracker.files(job)
        tracker.add(job)
        try:
            tracker.folder.mkdir(parents=True, exist_ok=True)
            files.task.write_bytes(pickle.dumps((wanted.recipe, wanted.batch)))
            avoided = (self.avoided_hosts | wanted.batch.keep_off) - self._unknown_hosts
            files.script.write_bytes(os.fsencode(self._scripts.text(name, files, avoided)))
        except OSError as error:
            problem = f"A job cannot be written to {tracker.folder}: {error.strerror}."
            if is_disk_full(error):
                raise disk_full(tracker.folder) from None
            raise PlatformError(f"{problem} Check its permissions, and run again.") from None
        try:
            job.queue_id = self._commands.submit(files.script)
        except Refused as refusal:
            if tracker.withdraw(job):
                tracker.forget(job)
                if unknown := unknown_hosts(str(refusal), avoided):
                    self._unknown_hosts |= unknown
                    self._submit(wanted)
                else:
                    self._refusals.refused(str(refusal), bool(tracker.out()), avoided)
                return
        tracker.book.update(job)
        self._refusals.accepted()
        wanted.job = job

    def _replace_outdated(self) -> None:
        """Withdraw jobs whose submission was cut short, and those queued under other settings."""
        tracker, outdated = self._tracker, []
        for job in self._unclaimed:
            if job.queue_id is None:
                outdated += [job] if tracker.withdraw(job) else []
            elif job.model not in self._models.values() or self._has_other_settings(job):
                outdated += [job] if self._withdraws(job) else []
        self._drop(outdated)

    def _has_other_settings(self, job: Job) -> bool:
        return not self._scripts.is_current(self._tracker.files(job))

    def _has_other_rules(self, job: Job, recipe: Recipe) -> bool:
        """Those for ending and repeating a run, which neither fingerprint nor script shows."""
        if job.name not in self._inherited:
            return False
        try:
            then, _ = pickle.loads(self._tracker.files(job).task.read_bytes())
            return _RULES(then) != _RULES(recipe)
        except Exception:  # Another release wrote it, or it is half tidied away.
            return True

    def _withdraws(self, job: Job) -> bool:
        return self._tracker.state(job) == "queued" and self._tracker.withdraw(job)

    def _drop_queued(self) -> None:
        self._drop([job for job in self._tracker.jobs.values() if self._withdraws(job)])

    def _drop_needless(self) -> None:
        needless = self._tracker.book.needless()
        self._tracker.drop([job for job in self._tracker.jobs.values() if job.name in needless])

    def _drop(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        self._tracker.drop(jobs)
        self._unclaimed = [job for job in self._unclaimed if job.name in self._tracker.jobs]
