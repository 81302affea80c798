"""Starting long runs in growing waves, so that an outage meets few of them."""

import time
from collections.abc import Collection

from sobol_tasks.compute.triage.starts import Start

# A wave has so many runs, and as many more as are under way. So each doubles those that last.
_FIRST_WAVE = 8
# Waves are this share of a typical run apart. Six of them fill 500 workers, at a cost of 2%.
_GAP_SHARE = 0.005
# Seconds. A solver takes longer than the shortest gap to find its licence or files gone, so runs
# that are too short for that one start at once. The longest is also the gap until a run has ended.
_SHORTEST_GAP, _LONGEST_GAP = 1.0, 10.0


class Waves:
    """Runs that start together fail together. One that lasts shows that the platform works."""

    def __init__(self) -> None:
        self._wave: set[Start] = set()
        self._began, self._size = 0.0, _FIRST_WAVE

    def has_room(self, running: Collection[Start], typical_run: float) -> bool:
        """With no run under way there is nothing to wait for."""
        gap = min(_GAP_SHARE * typical_run, _LONGEST_GAP) if typical_run else _LONGEST_GAP
        if gap < _SHORTEST_GAP or not self._wave or time.monotonic() >= self._began + gap:
            self._wave.clear()
            self._began, self._size = time.monotonic(), _FIRST_WAVE + len(running)
        return len(self._wave) < self._size or not running

    def add(self, start: Start) -> None:
        self._wave.add(start)

    def succeed(self, start: Start) -> None:
        """Its place goes to another, so that finished runs are adopted without delay."""
        self._wave.discard(start)
