"""What differs between Slurm, PBS, SGE and LSF, beyond what dask-jobqueue knows."""

import os
import re
from typing import Any, NamedTuple

from sobol_core.errors import InputError


class JobQueue(NamedTuple):
    """`first_units` are the seconds that `a` stands for in the walltimes `a` and `a:b`.

    `list_jobs` prints the ids of the user's jobs. `own_requests` are the options, of which the
    user must give one, where dask-jobqueue cannot ask for cores and memory by itself.
    """

    class_name: str
    first_units: tuple[int, int]
    list_jobs: tuple[str, ...] = ()
    own_requests: tuple[str, ...] = ()

    def cluster_class(self) -> Any:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                'job queues need the extra: pip install ".[cluster]" in a clone.', "cluster"
            ) from None
        return getattr(dask_jobqueue, self.class_name)

    def walltime_seconds(self, walltime: object) -> float | None:
        """A job's time limit as this queue reads it; None if it is not known."""
        match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime).strip())
        if match is None:
            return None
        days, parts = match[1], [int(part) for part in match[2].split(":")]
        first_unit = 3600 if days or len(parts) == 3 else self.first_units[len(parts) - 1]
        seconds = sum(part * first_unit / 60**place for place, part in enumerate(parts))
        return 86400 * int(days or 0) + seconds or None


_SQUEUE = ("squeue", "--noheader", "--all", "--format=%A", f"--user={os.getuid()}")
QUEUES = {
    "slurm": JobQueue("SLURMCluster", (60, 60), list_jobs=_SQUEUE),
    "pbs": JobQueue("PBSCluster", (1, 60)),
    "sge": JobQueue("SGECluster", (1, 60), own_requests=("job_extra_directives", "resource_spec")),
    "lsf": JobQueue("LSFCluster", (60, 3600)),
}
