"""Why the stored runs failed."""

import re
from collections import Counter
from collections.abc import Collection
from functools import lru_cache

from sobol_core.results.campaign import FailureCause
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.runs import CURRENT
from sobol_tasks.ledger.setbacks import place_of
from sobol_tasks.models.receipts import RUNS_FOLDER, attempt_folder
from sobol_tasks.models.setbacks import place_text

_MOST_KINDS = 10
# Exit codes and signals tell causes apart. Other numbers, and the values shown, only runs.
_DETAIL = re.compile(
    r"(output '[^']*'|(?:code|signal) \d+\b)|(?<=not finite).*|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
)
# Numbers, times, and the names of runs and temporary files.
_WORD_WITH_DIGIT = re.compile(r"(?<!\S)\S*\d\S*")
_LAST_WORDS = 200  # Characters.


def commonest_cause(causes: Counter[str]) -> str:
    """A sentence on the errors of a stage's failed runs, which `causes` counts."""
    kinds: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for cause, count in sorted(causes.items()):
        kinds[kind := _kind(cause)] += count
        examples.setdefault(kind, cause)
    kind, count = kinds.most_common(1)[0]
    return describe_cause(examples[kind], count)


def describe_cause(error: str, count: int) -> str:
    return f"The commonest cause of failure, in {count:,} of the runs: {_first_line(error)}"


def common_errors(ledger: Ledger, generations: Collection[int]) -> list[FailureCause]:
    """The commonest errors, each with one run's log. Errors that differ in a number are one."""
    counts: Counter[str] = Counter()
    examples: dict[str, tuple[str, bytes, str, int, int]] = {}
    for generation, *run in ledger.scan_runs(
        "generation, error, key, log, attempt, id", f"status = 'failed' AND {CURRENT}"
    ):
        if generation in generations:
            counts[kind := _kind(run[0])] += 1
            # The least, and not the first, so that the order of arrival changes nothing.
            examples[kind] = min(examples.get(kind, tuple(run)), tuple(run))
    errors = []
    for kind in sorted(counts, key=lambda kind: (-counts[kind], kind))[:_MOST_KINDS]:
        error, key, log, attempt, number = examples[kind]
        folder = attempt_folder(ledger.folder / RUNS_FOLDER, run_name(key), attempt)
        kept = str(folder) if folder.is_dir() else ""
        host, job = place_of(ledger, number)
        errors.append(
            FailureCause(error=error, count=counts[kind], log=log, folder=kept, host=host, job=job)
        )
    return errors


def explain_failures(ledger: Ledger, generation: int, headline: str, advice: str) -> str:
    errors = common_errors(ledger, [generation])
    lines = [headline]
    lines += [f"  {kind.count} x {kind.error}" for kind in errors[:3]]
    if errors and errors[0].log:
        lines += ["The end of one's log:", *(f"  {s}" for s in errors[0].log.splitlines()[-15:])]
    if errors and errors[0].folder:
        lines.append(f"Its folder: {errors[0].folder}")
    if errors and errors[0].host:
        lines.append(f"It ran{place_text(errors[0].host, errors[0].job)}.")
    return "\n".join([*lines, advice])


def failure_kind(error: str, log: str) -> str:
    """A solver may give one exit code for all its troubles, but its last words tell them apart."""
    last_line = log.rpartition("\n")[2]
    # Python ends its account of a crash with the modules that earlier runs happened to load.
    last_line = "" if last_line.startswith("Extension modules:") else last_line
    last_words = _WORD_WITH_DIGIT.sub("", last_line[-_LAST_WORDS:])
    return f"{_kind(error)}\n{' '.join(last_words.split())}"


@lru_cache(maxsize=4096)
def _kind(error: str) -> str:
    return _DETAIL.sub(lambda match: match[1] or "", _first_line(error))


def _first_line(error: str) -> str:
    return error.partition("\n")[0]
