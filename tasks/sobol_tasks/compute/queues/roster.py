"""A driver's worker jobs in a file: for `sobol status`, and for whoever comes after its death."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sobol_tasks.compute.queues.kinds import QUEUES
from sobol_tasks.files.writing import drafted
from sobol_tasks.models.job_files import JOBS_FOLDER


class Roster:
    """Jobs are given by their ids, each with whether its worker has come.

    No run depends on it, so one that cannot be written or read counts as empty.
    """

    def __init__(self, campaign: Path) -> None:
        self.path = campaign / JOBS_FOLDER / "workers.json"
        self._written: dict[str, bool] = {}

    def write(self, cluster: str, jobs: Mapping[str, bool]) -> None:
        if jobs == self._written:
            return
        self._written = dict(jobs)
        with suppress(OSError):
            if jobs:
                self.path.parent.mkdir(exist_ok=True)
                with drafted(self.path) as draft:
                    draft.write_text(json.dumps({"cluster": cluster, "jobs": jobs}))
            else:
                self.path.unlink()

    def living(self) -> tuple[dict[str, bool], bool]:
        """Those that the queue still lists, or else all; and whether it answered."""
        cluster, jobs = self._read()
        listed = QUEUES[cluster].living_jobs() if jobs else {}
        if listed is None:
            return jobs, False
        return {job: has_worker for job, has_worker in jobs.items() if job in listed}, True

    def end_leftovers(self) -> int:
        """For the holder of the campaign's lock. Returns how many jobs a dead driver had left."""
        cluster, jobs = self._read()
        living, has_answered = self.living()
        if not (jobs and has_answered):
            return 0
        QUEUES[cluster].cancel(living)
        with suppress(OSError):
            self.path.unlink()
        return len(living)

    def _read(self) -> tuple[str, dict[str, bool]]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads(self.path.read_text())
            if stored["cluster"] in QUEUES:
                return stored["cluster"], dict(stored["jobs"])
        return "", {}
