"""The rules for a changed model: which stored runs may stand for today's."""

import json
from dataclasses import asdict
from typing import NamedTuple

from sobol_core.errors import InputError
from sobol_tasks.files.text import abridged
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.formulas import changed_quantity
from sobol_tasks.ledger.jobs import JobTable
from sobol_tasks.ledger.runs import CURRENT, RunStore
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.messages import Lengths, as_lengths
from sobol_tasks.models.recipe import Fingerprint, PreparedModel


class Generation(NamedTuple):
    """`lengths` are the outputs that its runs should give, once that is settled."""

    salt: str
    lengths: Lengths | None


def open_runs(
    ledger: Ledger, level: int, model: PreparedModel, rules: OutputRules, *, is_anew: bool = True
) -> RunStore:
    """The runs that count for `model`, as `on_change` decides if it is not the one last seen.

    A call that `is_anew` makes the failures of a model that has never worked again.
    """
    now, last = model.fingerprint, last_seen(ledger, level)
    generation = ledger.value("SELECT generation FROM fingerprints WHERE digest = ?", now.digest)
    if generation and changed_quantity(ledger, generation, model.derived):
        generation = None  # It was kept under another formula, with which runs were then made.
    readers_fixed = False
    if generation is None and last is not None:
        earlier, earlier_generation = last
        only_readers = earlier.running == now.running
        is_stored = _has_success(ledger, earlier_generation)
        if not is_stored and only_readers and model.settings.command is not None:
            # Folders that were only misread need not be paid for again.
            generation, readers_fixed = earlier_generation, True
        elif not (is_stored or JobTable(ledger).have_runs_at_stake(earlier_generation)):
            generation = None
        elif model.settings.on_change == "keep":
            _check_formulas(ledger, earlier_generation, model)
            generation = earlier_generation
        elif model.settings.on_change == "refuse":
            raise _refusal(model, earlier, only_readers, is_stored)
    store = RunStore(ledger, generation, rules) if generation else None
    named = set(model.settings.outputs)
    stored = set(store.layout.names) if store and store.layout else named
    differ = named != stored if model.settings.names_all_outputs else not named <= stored
    if store and store.layout and differ:
        raise InputError(
            f"the stored runs have the outputs {', '.join(store.layout.names)}; read their folders "
            'again with `sobol reread`, or set on_change = "restart".',
            f"{model.recipe.key}.outputs",
        )
    with ledger.transaction():
        store = store or RunStore(ledger, _new_generation(ledger, now), rules)
        store.judge()
        if readers_fixed:
            ledger.write("DELETE FROM fingerprints WHERE generation = ?", generation)
        record_fingerprint(ledger, level, now, store.generation)
        if (is_anew or readers_fixed) and model.can_run and not (store.has_success or store.layout):
            store.set_failures_aside(reread=readers_fixed)
    return store


def counting_generation(ledger: Ledger, model: PreparedModel) -> int | None:
    """That of the stored runs which `open_runs` would let count. Nothing is written."""
    digest, last = model.fingerprint.digest, last_seen(ledger, 0)
    generation = ledger.value("SELECT generation FROM fingerprints WHERE digest = ?", digest)
    if generation is None and last and model.settings.on_change == "keep":
        generation = last[1]
    return (
        None if generation and changed_quantity(ledger, generation, model.derived) else generation
    )


def last_seen(ledger: Ledger, level: int) -> tuple[Fingerprint, int] | None:
    rows = ledger.rows(
        "SELECT parts, generation FROM levels JOIN fingerprints USING (digest) WHERE level = ?",
        level,
    )
    return (Fingerprint(**ledger.parse(rows[0][0])), rows[0][1]) if rows else None


def record_fingerprint(ledger: Ledger, level: int, now: Fingerprint, generation: int) -> None:
    parts = json.dumps(asdict(now))
    ledger.write("REPLACE INTO fingerprints VALUES (?, ?, ?)", now.digest, generation, parts)
    ledger.write("REPLACE INTO levels VALUES (?, ?)", level, now.digest)


def begin_revision(ledger: Ledger, level: int, now: Fingerprint, generation: int) -> None:
    """Before its runs are read again: forget a generation's layout and its earlier readers."""
    ledger.write(
        "UPDATE generations SET layout = NULL, revision = revision + 1 WHERE id = ?", generation
    )
    ledger.write("DELETE FROM fingerprints WHERE generation = ?", generation)
    record_fingerprint(ledger, level, now, generation)


def all_generations(ledger: Ledger) -> dict[int, Generation]:
    rows = ledger.rows("SELECT id, salt, layout FROM generations")
    return {
        number: Generation(salt, as_lengths(ledger.parse(layout)) if layout else None)
        for number, salt, layout in rows
    }


def _new_generation(ledger: Ledger, fingerprint: Fingerprint) -> int:
    # The salt goes into run names. Made from the fingerprint, it lets a new ledger adopt the
    # folders of this same model, and of no other.
    earlier = ledger.value(
        "SELECT count(*) FROM generations WHERE salt LIKE ?", f"{fingerprint.digest}%"
    )
    salt = f"{fingerprint.digest}-{earlier}" if earlier else fingerprint.digest
    return ledger.write("INSERT INTO generations (salt) VALUES (?)", salt)


def _has_success(ledger: Ledger, generation: int) -> bool:
    """A settled layout shows that runs were of use, if only to one stage or an earlier study."""
    return bool(
        ledger.value("SELECT layout FROM generations WHERE id = ?", generation)
        or ledger.value(
            f"SELECT 1 FROM runs WHERE generation = ? AND status = 'ok' AND {CURRENT} LIMIT 1",
            generation,
        )
    )


def _check_formulas(ledger: Ledger, generation: int, model: PreparedModel) -> None:
    """A user vouches for an edit of the model, but what a formula gives can be worked out."""
    if name := changed_quantity(ledger, generation, model.derived):
        raise InputError(
            "the stored runs were made with other values of it, so they cannot be kept. Set "
            f'{model.recipe.key}.on_change = "restart" to make new ones beside them, or undo the '
            "change.",
            f"derived.{name}",
        )


def _refusal(
    model: PreparedModel, earlier: Fingerprint, only_readers: bool, is_stored: bool
) -> InputError:
    listed = abridged(model.fingerprint.changes_from(earlier), 10)
    reread = " Or `sobol reread` reads the kept folders again." if only_readers else ""
    since = "its runs were stored" if is_stored else "its jobs began their runs"
    return InputError(
        f"the model has changed since {since} ({listed}). Set on_change = "
        '"keep" if they still hold, or "restart" to make new ones beside them; or undo the '
        f"change.{reread}",
        f"{model.recipe.key}.on_change",
    )
