"""How many runs go in one Dask task, from how long they have taken."""

from collections import deque
from collections.abc import Sequence

from sobol_tasks.models.messages import FunctionRecipe, Outcome

# A run at least this slow goes alone, and is stored the moment that it ends.
_EXPENSIVE = 0.02
# So a crash costs each worker at most about this much of the cheap runs.
_BATCH_SECONDS = 0.2
# Bounds the size of a task's message, and of its commit.
_LARGEST_BATCH = 5000
# A long run is this quantile of the last so many tasks, which always leaves out the very longest:
# to cut off a rare outlier once costs less than to end every job early for fear of another.
_LONG_QUANTILE, _RECENT_TASKS = 0.95, 100


class Pace:
    """Without a `function` the model is a command, whose runs always go alone."""

    def __init__(self, function: FunctionRecipe | None) -> None:
        self.size = 1
        self.typical_run = self.long_run = 0.0
        self._recent: deque[float] = deque(maxlen=_RECENT_TASKS)
        self._vectorized = function is not None and function.vectorized
        self._ceiling = _LARGEST_BATCH if function else 1
        self._quickest_call = float("inf")

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        elapsed = sum(outcome.duration for outcome in outcomes)
        each = elapsed / len(outcomes)
        self.typical_run = 0.8 * self.typical_run + 0.2 * each if self.typical_run else each
        has_failed = all(outcome.error for outcome in outcomes)
        if not has_failed or elapsed > self.long_run:
            self._recent.append(elapsed)
            self.long_run = sorted(self._recent)[int(_LONG_QUANTILE * (len(self._recent) - 1))]
        if has_failed:
            return  # A quick failure says nothing of the time that a good run takes.
        if self._vectorized:
            size = self._vectorized_size(len(outcomes), elapsed)
        else:
            each = max(each, self.typical_run, 1e-9)
            size = 1 if each >= _EXPENSIVE else int(_BATCH_SECONDS / each)
        self.size = max(1, min(size, 4 * self.size, self._ceiling))

    def _vectorized_size(self, runs: int, elapsed: float) -> int:
        """A call's fixed cost may dwarf that of its rows: grow while the rows come nearly free."""
        self._quickest_call = min(self._quickest_call, elapsed)
        if elapsed < 1.5 * self._quickest_call and elapsed >= _BATCH_SECONDS:
            return max(self.size, 2 * runs)
        if elapsed >= 1.5 * self._quickest_call >= _BATCH_SECONDS:
            self._ceiling = min(self._ceiling, max(1, runs // 2))
            return self._ceiling
        return int(runs * _BATCH_SECONDS / max(elapsed, 1e-9))
