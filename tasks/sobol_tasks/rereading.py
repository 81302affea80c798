"""Reading the kept folders again, after a fix to the model's readers."""

from collections import Counter
from dataclasses import replace

from sobol_core.errors import InputError, ModelError
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.generations import last_seen, record_fingerprint
from sobol_tasks.ledger.groups import read_groups
from sobol_tasks.ledger.keys import run_name
from sobol_tasks.ledger.runs import CURRENT, Origin, RunStore
from sobol_tasks.models.command import RECEIPT
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import RUNS_FOLDER, attempt_folder
from sobol_tasks.models.recipe import Model

_ORIGIN = ", ".join(Origin._fields)


def reread(ledger: Ledger, level: int, model: Model) -> Counter[str]:
    """Counts the runs `read`, `failed`, and `gone`: those with no folder left, to be made again.

    The earlier readings are set aside, not deleted.
    """
    counts: Counter[str] = Counter()
    last = last_seen(ledger, level)
    if last is None or not model.settings.command:
        return counts
    earlier, generation = last
    if earlier.running != model.fingerprint.running and model.settings.on_change != "keep":
        changes = ", ".join(model.fingerprint.changes_from(earlier))
        raise InputError(
            f'more than its readers has changed ({changes}); set on_change = "keep" if the '
            "folders still hold.",
            f"{model.recipe.key}.on_change",
        )
    runs_folder, readings = ledger.folder / RUNS_FOLDER, []
    with Host(replace(model.recipe, runs_folder=str(runs_folder))) as host:
        for group in read_groups(ledger, f"attempt, {_ORIGIN}", "generation = ?", generation):
            for row, (attempt, *origin) in enumerate(zip(*group.facts.values(), strict=True)):
                name = run_name(group.keys[row])
                if (attempt_folder(runs_folder, name, attempt) / RECEIPT).exists():
                    outcome = _read(host, name, attempt)
                    readings.append(
                        (Origin(*origin), group.keys[row], group.points[[row]], outcome)
                    )
                    counts["failed" if outcome.error else "read"] += 1
                else:
                    counts["gone"] += 1
    if not counts["read"]:
        cause = readings[0][-1].error if readings else "no folder was kept (keep_folders)"
        raise ModelError(f"No run could be read, so nothing was changed: {cause}")
    with ledger.transaction():
        ledger.write(
            f"UPDATE runs SET next_attempt = attempt + 1 WHERE generation = ? AND {CURRENT}",
            generation,
        )
        ledger.write(
            "UPDATE generations SET layout = NULL, revision = revision + 1 WHERE id = ?", generation
        )
        ledger.write("DELETE FROM fingerprints WHERE generation = ?", generation)
        record_fingerprint(ledger, level, model.fingerprint, generation)
        store = RunStore(ledger, generation)
        for origin, key, point, outcome in readings:
            store.store(origin, [key], point, [outcome])
        store.settle_layout(sorted(key for _, key, _, _ in readings))
    return counts


def _read(host: Host, name: str, attempt: int) -> Outcome:
    outcome = host.run(Batch({}, [name], [attempt], read_only=True))[0]
    if host.closed:
        raise ModelError(f"Reading {name} failed, so nothing was changed: {outcome.error}")
    return outcome
