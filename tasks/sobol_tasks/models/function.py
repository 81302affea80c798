"""Running a Python function, scalar or vectorized, inside a host."""

import math
import os
import time
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sobol_core.errors import located
from sobol_tasks.errors import disk_full, is_disk_full
from sobol_tasks.models.loading import load_function
from sobol_tasks.models.messages import (
    Batch,
    FunctionRecipe,
    Outcome,
    Unreadable,
    log_tail,
    outcome_of,
)
from sobol_tasks.models.processes import heed_stop
from sobol_tasks.models.receipts import WORTH_KEEPING, keep_outcome, kept_outcome, shows_log
from sobol_tasks.models.workplace import Workplace

if TYPE_CHECKING:
    from sobol_core.loop.returned import Returned

_LOG = 1  # Both of a host's output streams go to one file.


class FunctionModel:
    def __init__(self, workplace: Workplace, function: FunctionRecipe) -> None:
        self.workplace, self.vectorized = workplace, function.vectorized
        with located("python"):
            self.function = load_function(function.reference, workplace.folder)
        self._scalar_outputs: set[str] | None = None

    def run(self, batch: Batch) -> Iterator[list[Outcome]]:
        """The outcomes in order, as they come. A vectorized call that raises yields none."""
        if len(batch) == 1:
            run = (self.workplace.runs, batch.names[0], batch.attempts[0])
            outcome = kept_outcome(*run)
            if outcome is None:
                outcome = self._call(batch, 0)[0]
                heed_stop(outcome.duration if outcome.duration >= WORTH_KEEPING else 0.0)
                if not outcome.fails(batch.used):
                    keep_outcome(*run, outcome)
            yield [outcome]
        elif self.vectorized:
            yield self._call(batch, 0)
        else:
            yield from (self._call(batch, row) for row in range(len(batch)))

    def _call(self, batch: Batch, row: int) -> list[Outcome]:
        if os.lseek(_LOG, 0, os.SEEK_END):
            os.ftruncate(_LOG, 0)
            os.lseek(_LOG, 0, os.SEEK_SET)  # Or the next write leaves a gap of NUL bytes.
        vectorized, started = self.vectorized, time.perf_counter()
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
                self._split(returned, batch, duration)
                if vectorized
                else [outcome_of(returned, duration)]
            )
        if any(map(shows_log, outcomes)):
            log = log_tail(_LOG)
            return [o._replace(log=log) if shows_log(o) else o for o in outcomes]
        return outcomes

    def _split(self, result: Any, batch: Batch, duration: float) -> list[Outcome]:
        from sobol_core.loop.returned import read_returned  # Only this model's host loads NumPy.

        with located("python"):
            returned = read_returned(result, len(batch))
            scalars = tuple(
                (name, value)
                for name, value in returned.scalars.items()
                if math.isfinite(value) and (len(batch) > 1 or name in self._true_scalars(batch))
            )
        return _outcomes(returned, Outcome(duration=duration / len(batch), scalars=scalars))

    def _true_scalars(self, batch: Batch) -> set[str]:
        """A model may squeeze the column of a single point to a number: give it the point twice."""
        import numpy as np

        from sobol_core.loop.returned import read_returned

        if self._scalar_outputs is None:
            self._scalar_outputs = set()
            try:
                result = self.function({n: np.repeat(x, 2) for n, x in batch.columns.items()})
            except (Exception, SystemExit):
                return set()  # It only ever takes one point, so the batch size changes nothing.
            self._scalar_outputs = set(read_returned(result, 2).scalars)
        return self._scalar_outputs


def _outcomes(returned: "Returned", common: Outcome) -> list[Outcome]:
    import numpy as np

    def one_by_one(row: int) -> Outcome:
        values = {
            name: returned.series(name, row) or column[row].tolist()
            for name, column in returned.outputs.items()
        }
        values |= {name: Unreadable(problem) for name, problem in returned.unreadable.items()}
        return outcome_of(values, common.duration)._replace(scalars=common.scalars)

    if returned.axes:
        return [one_by_one(row) for row in range(len(next(iter(returned.axes.values()))))]
    lengths = tuple((name, returned.length(name)) for name in returned.outputs)
    table = np.hstack([returned.table(name, length) for name, length in lengths])
    return [
        Outcome(lengths, table[row].tobytes(), duration=common.duration, scalars=common.scalars)
        if finite
        else one_by_one(row)
        for row, finite in enumerate(np.isfinite(table).min(axis=1))
    ]
