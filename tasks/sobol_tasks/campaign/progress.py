"""Live progress on standard error: one line that rewrites itself, or a line now and then."""

import math
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from sobol_core.failures.giving_up import Tally
from sobol_tasks.campaign.analysis import Analysis
from sobol_tasks.models.messages import Outcome

_LOG_SECONDS = 10.0  # Between lines in a log, where each one stays.


class Progress:
    """`listener`, if set, hears each line with the share of the stage that is done."""

    def __init__(self) -> None:
        self.listener: Callable[[str, float], None] | None = None
        self._live = sys.stderr.isatty()
        self._analysis: Analysis | None = None
        self._block = self._done = self._failed_now = 0
        self._shown = -math.inf

    def begin_block(self, analysis: Analysis, missing: int) -> None:
        if analysis is not self._analysis:
            self._shown = -math.inf
        untaken = _untaken(analysis)
        self._analysis, self._block = analysis, untaken.runs + missing
        self._done, self._failed_now = untaken.runs, untaken.failed

    def count(self, outcomes: Sequence[Outcome]) -> None:
        self._done += len(outcomes)
        self._failed_now += sum(1 for outcome in outcomes if outcome.error)

    def show(self, slots: int, typical_run: float) -> None:
        analysis = self._analysis
        if analysis is None or time.monotonic() - self._shown < (0 if self._live else _LOG_SECONDS):
            return
        self._shown = time.monotonic()
        done = analysis.runs + self._done
        needed = analysis.stage.runs_needed(analysis.result) if analysis.result else None
        room = analysis.stage.budget - analysis.runs
        left = max(self._block, room if needed is None else min(room, needed)) - self._done
        parts = _state(analysis, done, self._failed_now)
        if not slots:
            parts.append("waiting for workers")
        elif typical_run:
            seconds = math.ceil(left / slots) * typical_run
            parts.append(
                f"{'at most' if needed is None else 'about'} {duration_text(seconds)} left"
            )
        self._write(f"{analysis.label}: {', '.join(parts)}", done / max(1, done + left))

    def await_runs_ahead(self, count: int) -> None:
        if self._analysis:
            waiting = f"waiting for the runs that were started ahead ({count:,})"
            self._write(f"{self._analysis.label}: its answer is stored; {waiting}", 1.0)

    def end_stage(self, analysis: Analysis) -> None:
        status = analysis.stop.status if analysis.stop else "stopped for now"
        untaken = analysis.untaken if analysis.stop else _untaken(analysis)
        parts = [*_state(analysis, analysis.runs + untaken.runs, untaken.failed), status]
        self._write(f"{analysis.label}: {', '.join(parts)}", 1.0 if analysis.stop else 0.0)
        self.close()

    def say(self, text: str) -> None:
        """A line that stays."""
        say(f"\r\x1b[K{text}\n" if self._live else f"{text}\n")

    def close(self) -> None:
        if self._live and self._shown > -math.inf:
            say("\n")
        self._analysis, self._shown = None, -math.inf

    def _write(self, line: str, share: float) -> None:
        self._shown = time.monotonic()
        width = shutil.get_terminal_size().columns - 1
        say(f"\r\x1b[K{line[:width]}" if self._live else f"{line}\n")
        if self.listener:
            self.listener(line, share)


def _untaken(analysis: Analysis) -> Tally:
    """The ended runs of its open blocks, which may take many calls to fill."""
    return analysis.untaken if analysis.untaken.runs else analysis.watch.ended()


def _state(analysis: Analysis, done: int, failed_now: int) -> list[str]:
    failed = analysis.failed + failed_now
    parts = [f"{done:,} runs done", f"{failed:,} failed"]
    if analysis.result and (words := analysis.stage.progress(analysis.result)):
        parts.append(words)
    return parts


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{math.ceil(seconds)} s"


def say(text: str) -> None:
    with suppress(OSError):  # A closed terminal or a full log must not end the campaign.
        print(text, end="", file=sys.stderr, flush=True)
