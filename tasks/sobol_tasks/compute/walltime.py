"""Time limits in the notation of each job queue."""

import math
import re

# What dask-jobqueue asks for, unless the user's Dask configuration says otherwise.
DEFAULT_WALLTIME = 1800.0
# The seconds that `a` stands for in the walltimes `a` and `a:b`.
_FIRST_UNITS = {"slurm": (60, 60), "pbs": (1, 60), "sge": (1, 60), "lsf": (60, 3600)}


def read_walltime(walltime: object, cluster: str) -> float | None:
    """The seconds of a limit as that queue reads it; None if there is none, or it is not known."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime).strip())
    if match is None:
        return None
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    first_unit = 3600 if days or len(parts) == 3 else _FIRST_UNITS[cluster][len(parts) - 1]
    seconds = sum(part * first_unit / 60**place for place, part in enumerate(parts))
    return 86400 * int(days or 0) + seconds or None


def write_walltime(seconds: float, cluster: str) -> str:
    """Rounded up to what the queue can express: LSF has no seconds."""
    if cluster == "lsf":
        return "{:02}:{:02}".format(*divmod(math.ceil(seconds / 60), 60))
    minutes, rest = divmod(math.ceil(seconds), 60)
    return "{:02}:{:02}:{:02}".format(*divmod(minutes, 60), rest)
