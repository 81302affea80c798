"""The outputs in the rows of a table that `sobol tell` is given."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.axes import row_series
from sobol_core.existing_runs.columns import output_of, step_columns
from sobol_core.loop.outputs import Layout
from sobol_core.series.axis import Series
from sobol_core.series.companions import Companion, companions
from sobol_tasks.files.tables import number_column, numbers_or_marks
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.messages import Outcome, Unreadable, outcome_of


def told_outcomes(
    table: pd.DataFrame,
    ours: dict[str, str],
    others: Collection[str],
    known: Collection[str],
    rules: OutputRules,
) -> list[Outcome | None]:
    """None for a row that lacks a used output as yet. A bad cell spoils only its own output."""
    outputs, used = _output_columns(table, others, known, rules)
    axes = companions(outputs)

    def words(name: str) -> list[str]:
        cells = table[ours[name]] if ours[name] in table else [None] * len(table)
        return [cell.strip() if isinstance(cell, str) else "" for cell in cells]

    outcomes: list[Outcome | None] = []
    for row, (error, status) in enumerate(zip(words("error"), words("status"), strict=True)):
        values = {name: column[row] for name, column in outputs.items()}
        with located(f"data row {row + 1}"):
            series = _take_series(values, axes)
        needed = np.hstack([[], *(values[name] for name in values if name in used)])
        if status.lower().startswith("fail"):
            outcomes.append(Outcome(error=error or "told as failed"))
        elif not np.isinf(needed).any() and (np.isnan(needed).any() or not len(needed)):
            outcomes.append(Outcome(error=error) if error else None)
        elif bad := [name for name in values if not np.isfinite(values[name]).all()]:
            cause = error or "told as failed"
            faults = {name: Unreadable(f"output {name!r}: {cause}") for name in bad}
            partial = outcome_of(values | series | faults)
            outcomes.append(partial if partial.values else Outcome(error=cause))
        else:
            outcomes.append(outcome_of(values | series))
    return outcomes


def _take_series(values: dict[str, Floats], axes: Sequence[Companion]) -> dict[str, Series]:
    """Takes the axes out of one row's `values`, and cuts their series to the run's own length."""
    found = {}
    for axis in axes:
        places, own = np.atleast_1d(values.pop(axis.name), values[axis.output])
        if series := row_series(axis, places, own):
            found[axis.output], values[axis.output] = series, series.values
    return found


def _output_columns(
    table: pd.DataFrame, others: Collection[str], known: Collection[str], rules: OutputRules
) -> tuple[dict[str, Floats], Collection[str]]:
    """Each output's column, or its (rows, steps) array for a series; and the outputs in use."""
    # A series with an axis may have any number of steps, and so its columns are not all known.
    axes = companions(dict.fromkeys(map(output_of, table.columns)))
    axes = [axis for axis in axes if not known or f"{axis.output}[0]" in known]
    on_axes = {name for axis in axes for name in (axis.output, axis.name)}
    names = [
        name
        for name in table.columns
        if output_of(name) in on_axes
        or (name in known if known else name not in others and _holds_numbers(table[name]))
    ]
    if not names and not {"error", "status"} & set(table.columns):
        wanted = ", ".join(dict.fromkeys(known)) or "y"
        raise InputError(f"the table has no outputs; add a column for each, as in: {wanted:.200}.")
    steps = {output: step_columns(output, names) for output in dict.fromkeys(map(output_of, names))}
    used = rules.used(Layout(tuple((name, len(each) or None) for name, each in steps.items())))
    # Without any output that a stage names, all are kept, and the stage says what it lacks.
    used = used if used & steps.keys() else frozenset(steps)
    outputs = {}
    for output, columns in steps.items():
        if columns and output in names:
            raise InputError(f"{output!r} is both a column and a series; rename one.")
        read = [
            number_column(table, name) if output in used else numbers_or_marks(table[name])
            for name in columns or [output]
        ]
        outputs[output] = np.column_stack(read) if columns else read[0]
    return outputs, used


def _holds_numbers(column: pd.Series) -> bool:
    """Also with a stray word among them, which is then refused and not passed over."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return False
    return bool(pd.to_numeric(column, errors="coerce").notna().any())
