"""A batch under way, and when and how its runs failed."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from sobol_tasks.compute.triage.record import Record
from sobol_tasks.compute.triage.streaks import Failure
from sobol_tasks.models.messages import Batch, Outcome

# A run's own failure is repeated up to so often, and an outage may meet any of those repeats: a
# failure of another kind then confirms nothing. Beyond that, its message differs in every attempt.
_MOST_ALIKE_REPEATS = 2


@dataclass(eq=False)
class Start:
    """A batch under way. It has no `rows` if it is a test. `host` may not be known yet."""

    rows: list[int]
    batch: Batch
    host: str
    time: float


def start_times(start: Start, outcomes: Sequence[Outcome]) -> list[float | None]:
    """None for runs that came back sooner than they could have been made, and so were adopted."""
    if outcomes[0].ended:
        return [min(outcome.ended, time.time()) - outcome.duration for outcome in outcomes]
    if len(start.batch) == 1 and start.time + outcomes[0].duration > time.time():
        return [None]
    durations = (outcome.duration for outcome in outcomes[:-1])
    return list(accumulate(durations, initial=start.time))


def failure_of(
    record: Record, start: Start, place: int, outcome: Outcome, error: str, started: float | None
) -> Failure:
    """Of the run at this place of the batch. An adopted one may be as recent as any."""
    run, kind = start.batch.names[place], record.kind(error, outcome.log)
    attempt = max(outcome.attempt, start.batch.attempts[place])
    started = start.time if started is None else started
    ended = started + outcome.duration if len(start.batch) > 1 else time.time()
    row = start.rows[place] if start.rows else -1
    ended = min(outcome.ended, time.time()) or ended
    failure = Failure(row, run, attempt, outcome, error, kind, started, ended)
    failure.is_adopted = ended < start.time
    if (earlier := record.standing.get(run)) and earlier.cause in ("repeat", "lost"):
        # A run that kills its worker is cut off again in its repeat, before it is given up.
        repeats, is_alike = record.repeats(run), earlier.cause == "lost" or earlier.kind == kind
        failure.repeats = repeats if repeats > _MOST_ALIKE_REPEATS or is_alike else 0
    return failure
