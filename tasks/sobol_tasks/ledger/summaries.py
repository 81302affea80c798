"""A stage's stored summary, with the record of how it finished."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sobol_core.loop.history import Shortfall, Stop, Success

_FINISH = "finish"
# Format 1 began without `stopped_by`. These words of its `reason` stand for it.
_EARLIER_REASONS: dict[str, Success | Shortfall] = {
    "Screening has decided": "screening",
    "has reached the target": "target",
    "Every combination": "exhausted",
    "no output has varied": "constant",
    "Only the noise": "noise",
    "The budget ended": "budget",
}


class Finish(NamedTuple):
    """Why a stage stopped, under which of the study's `settings`, and with how many runs `failed`.

    That number is None if the stage finished before it was recorded.
    """

    stop: Stop
    settings: Any
    failed: int | None = None


def with_finish(summary: Mapping[str, Any], finish: Finish) -> dict[str, Any]:
    stop = [finish.stop.by, finish.stop.reason]
    return {**summary, _FINISH: [stop, finish.settings, finish.failed]}


def finish_of(summary: Mapping[str, Any] | None) -> Finish | None:
    if not summary or _FINISH not in summary:
        return None
    stop, settings, failed = summary[_FINISH]
    return Finish(Stop(*stop), settings, failed)


def published(summary: Mapping[str, Any]) -> dict[str, Any]:
    """As the results hold it, with `stopped_by` and `doubts` whoever stored it."""
    shown = {key: value for key, value in summary.items() if key != _FINISH}
    if "stopped_by" not in shown:
        stop = stop_of(summary)
        shown["stopped_by"] = stop and stop.by
    shown.setdefault("doubts", [])
    return shown


def stop_of(summary: Mapping[str, Any]) -> Stop | None:
    if summary["status"] not in ("converged", "budget"):
        return None
    reason = summary.get("reason", "")
    usual: Success | Shortfall = "limit" if reason else "budget"
    if summary["status"] == "converged":
        usual = "tolerance"
    earlier = next((by for words, by in _EARLIER_REASONS.items() if words in reason), usual)
    return Stop(summary.get("stopped_by") or earlier, reason)
