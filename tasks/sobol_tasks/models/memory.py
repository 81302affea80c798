"""Whether Linux has killed a process of this job for want of memory.

It picks the largest, which is the solver. The job itself lives on, so its queue knows nothing yet.
"""

import re
from contextlib import suppress
from pathlib import Path

# Added to the error of a run during which that happened.
OUT_OF_MEMORY = "for want of memory"


def memory_kills(
    membership: Path = Path("/proc/self/cgroup"), groups: Path = Path("/sys/fs/cgroup")
) -> int:
    """The count for this process's control group, of either version; 0 if there is none."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if "memory" in controllers.split(","):
                return _count(groups / "memory" / group.lstrip("/") / "memory.oom_control")
            if not controllers:
                return _count(groups / group.lstrip("/") / "memory.events")
    return 0


def _count(events: Path) -> int:
    found = re.search(r"^oom_kill (\d+)", events.read_text(), re.MULTILINE)
    return int(found[1]) if found else 0
