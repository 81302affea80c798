"""Reading the kept folders again, after a fix to the model's readers."""

from dataclasses import replace
from typing import NamedTuple

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, ModelError
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.generations import begin_revision, last_seen
from sobol_tasks.ledger.groups import runs_of
from sobol_tasks.ledger.runs import Origin, RunStore
from sobol_tasks.ledger.runs_ahead import AheadStore, RunAhead
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.command import RECEIPT
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch, Outcome, fault_of
from sobol_tasks.models.receipts import RUNS_FOLDER, attempt_folder
from sobol_tasks.models.recipe import PreparedModel


class _RereadRun(NamedTuple):
    origin: Origin
    key: bytes
    point: Floats
    outcome: Outcome


class RereadCounts(NamedTuple):
    """`gone` are successes with no folder left."""

    read: int
    failed: int
    gone: int


def reread(ledger: Ledger, level: int, model: PreparedModel) -> RereadCounts | None:
    """None if the level has nothing to read. The earlier readings are set aside, not deleted."""
    last = last_seen(ledger, level)
    if last is None or not model.settings.command:
        return None
    earlier, generation = last
    key, on_change = f"{model.recipe.key}.on_change", model.settings.on_change
    if earlier.running != model.fingerprint.running and on_change != "keep":
        changes = ", ".join(model.fingerprint.changes_from(earlier))
        raise InputError(
            f'more than its readers has changed ({changes}); set this to "keep" if the folders '
            "still hold.",
            key,
        )
    readings, gone = _read_folders(ledger, generation, model)
    outcomes = [reading.outcome for reading in readings]
    _check_readings(outcomes, RunStore(ledger, generation).usable_outputs())
    doubtful = gone if earlier != model.fingerprint and on_change != "keep" else []
    if doubtful and on_change == "refuse":
        raise InputError(
            f'{len(gone):,} runs have no folder left to read. Set this to "keep" if their outputs '
            'still hold, or to "restart" to make them again.',
            key,
        )
    ahead = _read_runs_ahead(ledger, generation, model, earlier == model.fingerprint)
    with ledger.transaction():
        RunStore(ledger, generation).set_aside([*doubtful, *(reading.key for reading in readings)])
        begin_revision(ledger, level, model.fingerprint, generation)
        store = RunStore(ledger, generation, OutputRules(model.settings.missing))
        for reading in readings:
            store.store(reading.origin, [reading.key], reading.point, [reading.outcome])
        store.ahead.add(ahead)
        store.settle_layout(sorted(reading.key for reading in readings))
    read = sum(1 for outcome in outcomes if outcome.values)
    return RereadCounts(read, len(outcomes) - read, len(gone))


def _check_readings(outcomes: list[Outcome], earlier: set[str]) -> None:
    """Refuse readers that read nothing, or that lose an output which `earlier` ones gave."""
    read = [outcome for outcome in outcomes if outcome.values]
    if not read:
        cause = outcomes[0].error if outcomes else "no folder was kept (keep_folders)"
        raise ModelError(f"No run could be read, so nothing was changed: {cause}")
    for name in sorted(earlier):
        if all(outcome.fails([name]) for outcome in read):
            cause = fault_of(read[0].error, [name])
            raise ModelError(f"No run could be read in full, so nothing was changed: {cause}")


def _read_folders(
    ledger: Ledger, generation: int, model: PreparedModel
) -> tuple[list[_RereadRun], list[bytes]]:
    runs_folder, readings, gone = ledger.folder / RUNS_FOLDER, [], []
    with Host(replace(model.recipe, runs_folder=str(runs_folder))) as host:
        for group in runs_of(ledger, generation):
            for key, point, run in zip(group.keys, group.points, group.records, strict=True):
                if (attempt_folder(runs_folder, run_name(key), run.attempt) / RECEIPT).exists():
                    outcome = _read(host, run_name(key), run.attempt)
                    readings.append(_RereadRun(run.origin, key, point[None, :], outcome))
                elif run.is_good:
                    gone.append(key)
    return readings, gone


def _read_runs_ahead(
    ledger: Ledger, generation: int, model: PreparedModel, is_unchanged: bool
) -> list[RunAhead]:
    """Those that still count, by the same rule as the other runs."""
    store, runs_folder, kept = AheadStore(ledger, generation), ledger.folder / RUNS_FOLDER, []
    if not store.keys:
        return []
    with Host(replace(model.recipe, runs_folder=str(runs_folder))) as host:
        for run in map(store.read, store.keys):
            name, attempt = run_name(run.key), run.outcome.attempt
            if (attempt_folder(runs_folder, name, attempt) / RECEIPT).exists():
                kept.append(run._replace(outcome=_read(host, name, attempt)))
            elif is_unchanged or model.settings.on_change == "keep":
                kept.append(run)
    return kept


def _read(host: Host, name: str, attempt: int) -> Outcome:
    outcome = host.run(Batch({}, [name], [attempt], read_only=True))[0]
    if host.closed:
        raise ModelError(f"Reading {name} failed, so nothing was changed: {outcome.error}")
    return outcome
