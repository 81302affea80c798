"""Waiting out an outage: when to test again, and when to give up."""

import time

from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Outcome
from sobol_tasks.models.setbacks import place_text

# The pause between test runs doubles from this many seconds,
_FIRST_PAUSE = 2.0
# up to this share of `patience`, so that half an hour's outage takes a dozen tests,
_LONGEST_PAUSE_SHARE = 0.25
# and to so many seconds, for which a campaign may lie idle after the outage's end.
_LONGEST_PAUSE = 1800.0
_LOG_LINES = 15


class Outage:
    """It `is_on` from a test run that fails to one that passes.

    The clock goes on until a run is stored, so tests that pass now and then cannot keep a campaign
    that gets nowhere alive for ever.
    """

    def __init__(self, patience: float, is_on: bool) -> None:
        self.patience, self.is_on = patience, is_on
        self.failed_tests = 0
        self._since = self._next_test = self._pause = 0.0

    @property
    def is_test_due(self) -> bool:
        return time.monotonic() >= self._next_test

    def fail_test(self, outcome: Outcome) -> PlatformError | None:
        """Returns the error to end the call with, once patience is up."""
        now = time.monotonic()
        if not self.failed_tests:
            self._since = now
        longest = min(_LONGEST_PAUSE, _LONGEST_PAUSE_SHARE * self.patience)
        self._pause = min(2 * self._pause if self.failed_tests else _FIRST_PAUSE, longest)
        self.is_on, self.failed_tests = True, self.failed_tests + 1
        self._next_test = min(now + self._pause, self._since + self.patience)
        if now < self._since + self.patience:
            return None
        log = [f"  {line}" for line in outcome.log.splitlines()[-_LOG_LINES:]]
        lines = [
            f"An outage has outlasted compute.patience ({self.patience:g} s). {symptom(outcome)}",
            *(["The end of its log:", *log] if log else []),
            "No failure of the outage was stored. Once it is over, the same command goes on.",
        ]
        return PlatformError("\n".join(lines))

    def note_progress(self) -> None:
        if not self.is_on:
            self.failed_tests = 0


def symptom(outcome: Outcome) -> str:
    where, error = place_text(outcome.host, outcome.job), outcome.error.partition("\n")[0]
    return f"A run that succeeded before now fails{where}: {error}"
