"""Runs made elsewhere: a block's table going out, and its outputs coming back."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.roles import own_columns
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_core.series.axis import Series
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.told_outputs import told_outcomes
from sobol_tasks.files.overwriting import refuse_foreign_table
from sobol_tasks.files.points import input_column, label_names, table_points
from sobol_tasks.files.run_keys import DOUBLE, run_name
from sobol_tasks.files.tables import number_column, read_table, write_table
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.verdicts import RawRuns
from sobol_tasks.models.messages import Outcome
from sobol_tasks.publishing.export import unused_name

_OUR_COLUMNS = ("run", "level", "status", "error")
# A spreadsheet may save numbers as it shows them. So much is allowed, in shares of an input's
# spread: where the run's name already says which run it is, and where only its values do.
_ROUNDING_WITH_NAME = 0.02
_ROUNDING_WITHOUT = 1e-3
_SAME_OUTPUT = 1e-5  # Relative: an output that is told again may have been cut to six digits.

# What becomes of a told row: stored, stored as failed, known already, or not yet run.
Fate = Literal["new", "failed", "known", "blank"]
# By block, and by row in it.
ToldRuns = dict[OpenBlock, dict[int, Outcome]]
_Run = tuple[OpenBlock, int]


def write_block(opened: OpenBlock | None, space: InputSpace, path: Path, has_levels: bool) -> int:
    """Write the block's missing runs, or only a header if there is none; return their number."""
    rows = opened.missing() if opened else []
    inputs: Mapping[str, object] = {name: [] for name in space.model_names}
    ours: dict[str, object] = {"run": [], **({"level": []} if has_levels else {})}
    if opened:
        inputs = opened.space.columns(opened.block.points[rows], opened.block.constants)
        names = [run_name(opened.keys[row]) for row in rows]
        ours = {key: names if key == "run" else opened.block.level for key in ours}
    named = {unused_name(name, inputs): column for name, column in ours.items()}
    write_table(pd.DataFrame({**named, **inputs}), path)
    return len(rows)


def take_outputs(
    blocks: Sequence[OpenBlock], path: Path, has_levels: bool, warn: Callable[[str], object]
) -> Counter[Fate]:
    """Store the table's new runs, or none if a row is at fault. Counts the rows by their fate."""
    counts, new = _read_outputs(_read(blocks, path, warn), blocks, path, has_levels)
    with blocks[-1].runs.ledger.transaction():
        store_told(new)
    return counts


def store_told(new: ToldRuns) -> None:
    for opened, told in new.items():
        if told:
            opened.runs.set_aside([opened.keys[row] for row in told])
            opened.store(list(told), list(told.values()))


def sort_told(
    runs: Sequence[tuple[OpenBlock, int]], outcomes: Sequence[Outcome | None]
) -> tuple[Counter[Fate], ToldRuns]:
    """The fates of a table's rows, and what is to be stored. `runs` has each row's place."""
    counts: Counter[Fate] = Counter()
    new: ToldRuns = defaultdict(dict)
    for number, ((opened, row), outcome) in enumerate(zip(runs, outcomes, strict=True), 1):
        with located(f"data row {number}"):
            fate = _fate(opened, row, outcome, new[opened].get(row))
        counts[fate] += 1
        if outcome and fate != "known":
            new[opened][row] = outcome
    return counts, new


def refuse_to_overwrite(blocks: Sequence[OpenBlock], path: Path, has_levels: bool) -> None:
    """Pass only a file that holds nothing but runs that were asked for, and outputs once told."""
    if not path.is_file() or not path.stat().st_size:
        return
    skipped: list[str] = []
    try:
        counts = _read_outputs(_read(blocks, path, skipped.append), blocks, path, has_levels)[0]
    except InputError:
        counts = Counter()
    if counts.keys() != {"known"}:
        refuse_foreign_table(path, "ask")
    table, space = _read(blocks, path, skipped.append), blocks[-1].space
    if "folder" in own_columns(table):
        raise InputError("this is a table of `sobol export`; ask into another file.", file=path)
    if skipped:
        raise InputError(
            "it holds rows that are commented out, which would be lost; ask into another file.",
            file=path,
        )
    asked = {*_input_names(blocks), *our_names(space).values()} - {"error", "status"}
    added = table[[name for name in table if name not in asked]]
    # A run is known only with its outputs, so any other row with something added has news.
    if counts["new"] or counts["failed"] or added.notna().any(axis=1).sum() > counts["known"]:
        raise InputError(
            "it holds outputs that are not stored yet; give it to `sobol tell`, or ask into "
            "another file.",
            file=path,
        )


def _input_names(blocks: Sequence[OpenBlock]) -> list[str]:
    return list(dict.fromkeys(n for b in blocks for n in b.space.model_names))


def our_names(space: InputSpace) -> dict[str, str]:
    return {name: unused_name(name, space.model_names) for name in _OUR_COLUMNS}


def _known_outputs(blocks: Sequence[OpenBlock]) -> list[str]:
    return list(dict.fromkeys(n for b in blocks if b.runs.layout for n in b.runs.layout.columns))


def _read(blocks: Sequence[OpenBlock], path: Path, warn: Callable[[str], object]) -> pd.DataFrame:
    """Among numbers, an empty cell is NaN and a word such as `failed` is infinite."""
    ours = our_names(blocks[-1].space)
    expected = [*ours.values(), *_input_names(blocks), *_known_outputs(blocks)]
    spaces = {id(opened.space): opened.space for opened in blocks}.values()
    labels: dict[str, set[str]] = defaultdict(set)
    for space in spaces:
        for name, texts in label_names(space).items():
            labels[name].update(texts)
    return read_table(path, expected, labels=labels, marked=math.inf, warn=warn)


def _read_outputs(
    table: pd.DataFrame, blocks: Sequence[OpenBlock], path: Path, has_levels: bool
) -> tuple[Counter[Fate], ToldRuns]:
    inputs, ours, known = _input_names(blocks), our_names(blocks[-1].space), _known_outputs(blocks)
    if table.empty:
        return Counter(), {}
    with located(file=path):
        named = ours["run"] in table
        runs = _by_name(table, ours["run"], blocks) if named else _by_value(table, blocks)
        # `error` or `status` may be an output's name; only words in them speak of a failure.
        others = {*inputs, ours["run"], *([ours["level"]] if has_levels else [])}
        return sort_told(runs, told_outcomes(table, ours, others, known, blocks[-1].runs.rules))


def _fate(opened: OpenBlock, row: int, outcome: Outcome | None, earlier: Outcome | None) -> Fate:
    """`earlier` is what a row above, in the same table, told of this run."""
    if outcome is None:
        return "blank"
    runs, key = opened.runs, opened.keys[row]
    if outcome.values and (problem := runs.conformed(outcome._replace(error="")).error):
        raise InputError(f"{problem}; give the same output columns each time.")
    layout = runs.layout or runs.split(outcome if outcome.values else earlier or outcome)[0]
    told = _good_values(outcome, layout, runs)
    used = layout.select(name for name in layout.names if name in runs.rules.used(layout))[1]
    fate: Fate = "new" if outcome.values and np.isfinite(told[used]).all() else "failed"
    if not earlier and key not in runs:
        return fate
    if not outcome.values:
        return "known"
    stored = _good_values(earlier, layout, runs) if earlier else runs.outputs([key], layout)[0]
    had, has = np.isfinite(stored), np.isfinite(told)
    if not np.isfinite(stored[used]).all() and fate == "new":  # A success replaces a failure.
        return fate
    if (changed := had & has & ~np.isclose(stored, told, _SAME_OUTPUT, 0)).any():
        before, now = stored[changed][:3].tolist(), told[changed][:3].tolist()
        raise _told_otherwise(key, f"{before} before, and now {now}")
    stored_series = runs.split(earlier)[1].series if earlier else runs.series(key)
    for name, series in runs.split(outcome)[1].series.items():
        if not _are_same(series, stored_series.get(name, series)):
            raise _told_otherwise(key, f"another series {name!r} before")
    return fate if has[had].all() and has.sum() > had.sum() else "known"


def _told_otherwise(key: bytes, what: str) -> InputError:
    return InputError(
        f"run {run_name(key)} was told {what}; nothing was stored. Remove the row, or if the "
        'earlier outputs are wrong, change [model] version with on_change = "restart".'
    )


def _are_same(one: Series, other: Series) -> bool:
    pairs = (one.axis.places, other.axis.places), (one.values, other.values)
    return len(one.axis) == len(other.axis) and all(
        np.allclose(*pair, _SAME_OUTPUT, 0) for pair in pairs
    )


def _good_values(outcome: Outcome, layout: Layout, runs: RunStore) -> Floats:
    if not outcome.values:
        return np.full(len(layout.columns), np.nan)
    own, split = runs.split(outcome)
    values = np.frombuffer(split.values, DOUBLE)[None]
    return np.asarray(RawRuns(own, values, runs.rules.missing).laid_out(layout)[0])


def _by_name(table: pd.DataFrame, column: str, blocks: Sequence[OpenBlock]) -> list[_Run]:
    asked = {
        run_name(key): (opened, row)
        for opened in blocks
        for row, key in reversed(list(enumerate(opened.keys)))
    }
    names = [str(name).strip().lower() for name in table[column]]
    for number, name in enumerate(names, 1):
        if name not in asked:
            raise InputError(
                f"{name!r} is no run that this study asks for; keep the column as `sobol ask` "
                "wrote it, and the study as it was then.",
                f"data row {number}",
            )
    runs = [asked[name] for name in names]
    for opened in dict.fromkeys(opened for opened, _ in runs):
        here = [number for number, run in enumerate(runs) if run[0] is opened]
        points = opened.block.points[[runs[number][1] for number in here]]
        inputs = zip(opened.space.names, opened.space.distributions, points.T, strict=True)
        for name, distribution, values in inputs:
            if name in table:
                told = input_column(table, name, distribution)[here]
                gaps = np.abs(told - values) / _spread(distribution)
                if gaps.max() > _ROUNDING_WITH_NAME:
                    raise InputError(
                        f"{name} is not the value asked for under this run's name. Was one column "
                        "sorted alone, or rounded hard? Take the inputs from `sobol ask` again.",
                        f"data row {here[gaps.argmax()] + 1}",
                    )
    return runs


def _by_value(table: pd.DataFrame, blocks: Sequence[OpenBlock]) -> list[_Run]:
    space = blocks[-1].space
    if len({(b.origin.level, b.origin.input_shape) for b in blocks}) > 1 or not all(
        name in table for name in space.names
    ):
        raise InputError("keep the column `run` that `sobol ask` wrote; it names each row's run.")
    first: dict[bytes, _Run] = {}
    for opened in blocks:
        for row, key in enumerate(opened.keys):
            first.setdefault(key, (opened, row))
    runs = list(first.values())
    spreads = np.array([_spread(distribution) for distribution in space.distributions])
    asked = np.array([opened.block.points[row] for opened, row in runs])
    gaps, nearest = KDTree(asked / spreads).query(table_points(table, space) / spreads, p=np.inf)
    if gaps.max() > _ROUNDING_WITHOUT:
        raise InputError(
            "these inputs are no point that this study asks for; take them from `sobol ask`, "
            "with its column `run`. For runs of your own design, use `sobol adopt`.",
            f"data row {(gaps > _ROUNDING_WITHOUT).argmax() + 1}",
        )
    check_derived(table, space.columns(asked[nearest], blocks[-1].block.constants), space)
    return [runs[index] for index in nearest]


def check_derived(table: pd.DataFrame, asked: Mapping[str, np.ndarray], space: InputSpace) -> None:
    """Without their names, only these columns show that runs were made under another formula."""
    for name in space.derived.expressions:
        if name in table and asked[name].dtype.kind in "if":
            allowed = _ROUNDING_WITHOUT * np.fmax.reduce(np.abs(asked[name]))
            if (differs := np.abs(number_column(table, name) - asked[name]) > allowed).any():
                raise InputError(
                    f"{name} is not what its formula gives now; keep the study as it was when "
                    "these runs were asked for.",
                    f"data row {differs.argmax() + 1}",
                )


def _spread(distribution: Distribution) -> float:
    if distribution.is_discrete:
        return 1.0
    return float(np.ptp(distribution.ppf(np.array([0.01, 0.99]))))
