"""What the platform did to a campaign, in words."""

from collections import Counter, defaultdict

from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.setbacks import all_setbacks, bad_hosts
from sobol_tasks.models.setbacks import Cause, place_text

_WORDS: dict[Cause, str] = {
    "test": "to test the platform",
    "open test": "for a test that has not ended",
    "repeat": "failed and made again as a check",
    "outage": "failed in an outage",
    "node": "failed on a bad node",
    "walltime": "killed at the walltime",
    "memory": "killed for memory",
    "lost": "cut off",
}


def bad_host_warnings(ledger: Ledger) -> list[str]:
    return [
        f"The node {host} failed runs that others finished, so it was avoided and those runs were "
        f"made again. Its last error: {error}"
        for host, error in bad_hosts(ledger).items()
    ]


def extra_starts(ledger: Ledger, call: int) -> str:
    """A sentence on what this call spent beside the runs that it stored; empty if nothing."""
    setbacks = all_setbacks(ledger, call)
    counts = Counter(setback.cause for setback in setbacks)
    parts = [f"{counts[cause]:,} {words}" for cause, words in _WORDS.items() if counts[cause]]
    seconds = sum(setback.duration for setback in setbacks)
    return f"Starts beside the stored runs ({seconds:,.0f} s): {', '.join(parts)}." if parts else ""


def setbacks_by_run(ledger: Ledger) -> dict[str, str]:
    """Each run's other attempts by its name, with the cause, host and job of each."""
    texts = defaultdict(list)
    for each in all_setbacks(ledger):
        error = each.error and ": " + each.error.partition("\n")[0]
        texts[each.run].append(f"{each.cause}{place_text(each.host, each.job)}{error}")
    return {run: "; ".join(own) for run, own in texts.items()}
