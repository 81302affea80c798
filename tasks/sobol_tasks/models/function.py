"""Running a Python function, scalar or vectorized, inside a host."""

import os
import time
import traceback
from collections.abc import Iterator
from typing import Any

from sobol_core.errors import located
from sobol_tasks.errors import disk_full, is_disk_full
from sobol_tasks.models.loading import load_function
from sobol_tasks.models.messages import Batch, Outcome, log_tail, outcome_of
from sobol_tasks.models.receipts import keep_outcome, kept_outcome
from sobol_tasks.models.workplace import Workplace

_LOG = 1  # Both of a host's output streams go to one file.


class FunctionModel:
    def __init__(self, workplace: Workplace) -> None:
        self.workplace = workplace
        self.settings = workplace.recipe.settings
        with located("python"):
            self.function = load_function(self.settings["python"], workplace.folder)

    def run(self, batch: Batch) -> Iterator[list[Outcome]]:
        """The outcomes in order, as they come. A vectorized call that raises yields none."""
        if len(batch) == 1:
            run = (self.workplace.runs, batch.names[0], batch.attempts[0])
            outcome = kept_outcome(*run)
            if outcome is None:
                outcome = self._call(batch, 0)[0]
                keep_outcome(*run, outcome)
            yield [outcome]
        elif self.settings["vectorized"]:
            yield self._call(batch, 0)
        else:
            yield from (self._call(batch, row) for row in range(len(batch)))

    def _call(self, batch: Batch, row: int) -> list[Outcome]:
        if os.lseek(_LOG, 0, os.SEEK_END):
            os.ftruncate(_LOG, 0)
        vectorized, started = self.settings["vectorized"], time.perf_counter()
        inputs = {name: col if vectorized else col[row] for name, col in batch.columns.items()}
        try:
            returned = self.function(inputs)
        except (Exception, SystemExit) as error:
            if is_disk_full(error):
                raise disk_full(getattr(error, "filename", None) or "the model's folder") from None
            if vectorized and len(batch) > 1:
                return []
            inside = error.__traceback__ and error.__traceback__.tb_next
            traceback.print_exception(type(error), error, inside)
            message = f"{type(error).__name__}: {error}"[:500]
            if inside is None or (isinstance(error, KeyError) and inside.tb_next is None):
                keys = ", ".join(f"x[{name!r}]" for name in list(inputs)[:10])
                message += f" (the function gets one mapping: {keys})"
            outcomes = [Outcome(error=message, duration=time.perf_counter() - started)]
        else:
            duration = time.perf_counter() - started
            outcomes = (
                _split(returned, len(batch), duration)
                if vectorized
                else [outcome_of(returned, duration)]
            )
        if any(outcome.error for outcome in outcomes):
            log = log_tail(_LOG)
            return [o._replace(log=log) if o.error else o for o in outcomes]
        return outcomes


def _split(returned: Any, runs: int, duration: float) -> list[Outcome]:
    import numpy as np  # Only a vectorized model's host pays for loading it.

    from sobol_core.outputs import stack_outputs

    with located("python"):
        layout, outputs = stack_outputs(returned, runs)
    return [
        Outcome(layout.lengths, row.tobytes(), duration=duration / runs)
        if finite
        else outcome_of(layout.split(row), duration / runs)
        for row, finite in zip(outputs, np.isfinite(outputs).min(axis=1), strict=True)
    ]
