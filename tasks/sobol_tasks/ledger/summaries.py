"""A stage's stored summary, with the record of how it finished."""

from collections.abc import Mapping
from typing import Any, NamedTuple, NotRequired, TypedDict

from sobol_core.loop.history import Shortfall, Stop, Success

# Format 1 began without `stopped_by`. These words of its `reason` stand for it.
_EARLIER_REASONS: dict[str, Success | Shortfall] = {
    "Screening has decided": "screening",
    "has reached the target": "target",
    "Every combination": "exhausted",
    "no output has varied": "constant",
    "Only the noise": "noise",
    "The budget ended": "budget",
}


class StoredSummary(TypedDict):
    """A `StageResult` as JSON, of this release or an earlier one: the keys that the ledger reads.

    `finish` is `[[by, reason], settings, failed]`, and is never published.
    """

    status: str
    warnings: list[str]
    reason: NotRequired[str]
    stopped_by: NotRequired[Any]
    doubts: NotRequired[list[str]]
    finish: NotRequired[list[Any]]


class Finish(NamedTuple):
    """Why a stage stopped, under which of the study's `settings`, and with how many runs `failed`.

    That number is None if the stage finished before it was recorded.
    """

    stop: Stop
    settings: Any
    failed: int | None = None


def with_finish(summary: Mapping[str, object], finish: Finish) -> dict[str, object]:
    stop = [finish.stop.by, finish.stop.reason]
    return {**summary, "finish": [stop, finish.settings, finish.failed]}


def finish_of(summary: StoredSummary | None) -> Finish | None:
    if not summary or "finish" not in summary:
        return None
    stop, settings, failed = summary["finish"]
    return Finish(Stop(*stop), settings, failed)


def published(summary: StoredSummary) -> StoredSummary:
    """As the results hold it, with `stopped_by` and `doubts` whoever stored it."""
    shown, stop = summary.copy(), stop_of(summary)
    shown.pop("finish", None)
    shown.setdefault("stopped_by", stop.by if stop else None)
    shown.setdefault("doubts", [])
    return shown


def stop_of(summary: StoredSummary) -> Stop | None:
    if summary["status"] not in ("converged", "budget"):
        return None
    reason = summary.get("reason", "")
    usual: Success | Shortfall = "limit" if reason else "budget"
    if summary["status"] == "converged":
        usual = "tolerance"
    earlier = next((by for words, by in _EARLIER_REASONS.items() if words in reason), usual)
    return Stop(summary.get("stopped_by") or earlier, reason)
