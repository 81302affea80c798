"""The jobs that each make one run, from before they are submitted until they are done with."""

from dataclasses import astuple, fields

from sobol_tasks.files.run_keys import run_name
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.models.job_files import JOBS_FOLDER, Job, JobFiles

_COLUMNS = [field.name for field in fields(Job)]


class JobTable:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def jobs(self) -> list[Job]:
        """In the order of their submission."""
        rows = self._ledger.rows(f"SELECT {', '.join(_COLUMNS)} FROM jobs ORDER BY rowid")
        return [Job(*row) for row in rows]

    def add(self, job: Job) -> None:
        self._ledger.write(
            f"INSERT INTO jobs ({', '.join(_COLUMNS)}, runs_before) "
            f"VALUES ({'?, ' * len(_COLUMNS)}(SELECT coalesce(max(id), 0) FROM runs))",
            *astuple(job),
        )

    def update(self, job: Job) -> None:
        statement = "UPDATE jobs SET queue_id = ?, missed = ? WHERE name = ?"
        self._ledger.write(statement, job.queue_id, job.missed, job.name)

    def remove(self, job: Job) -> None:
        self._ledger.write("DELETE FROM jobs WHERE name = ?", job.name)

    def have_runs_at_stake(self, generation: int) -> bool:
        """Whether a job of that generation is making its run, or has made it well."""
        statement = "SELECT name FROM jobs JOIN fingerprints ON digest = model WHERE generation = ?"
        for (name,) in self._ledger.rows(statement, generation):
            files = JobFiles(self._ledger.folder / JOBS_FOLDER, name)
            receipt = files.read_receipt()
            if receipt.outcome.values if receipt else files.read_claim():
                return True
        return False

    def are_awaited(self) -> bool:
        """Whether the last call left jobs behind, and no error: the next then carries it on."""
        last_error = self._ledger.value("SELECT error FROM calls ORDER BY id DESC LIMIT 1")
        return not last_error and bool(self._ledger.value("SELECT 1 FROM jobs LIMIT 1"))

    def needless(self, *, with_repeats: bool = False) -> set[str]:
        """The names of those whose run has been stored since, or whose model was started anew.

        Repeats are of runs that were stored before, to test whether the platform works.
        """
        jobs = self._ledger.rows("SELECT name, run, runs_before FROM jobs")
        if not jobs:
            return set()
        if with_repeats:
            jobs = [(name, run, 0) for name, run, _ in jobs]
        since = min(before for _, _, before in jobs)
        stored = {
            run_name(key): number
            for number, key in self._ledger.scan_runs("id, key", "id > ?", since)
        }
        outdated = self._ledger.rows(
            "SELECT name FROM jobs JOIN fingerprints ON digest = model WHERE generation NOT IN "
            "(SELECT generation FROM levels JOIN fingerprints USING (digest))"
        )
        done = {name for name, run, before in jobs if stored.get(run, 0) > before}
        return done | {name for (name,) in outdated}
