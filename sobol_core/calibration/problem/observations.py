"""A table of observations, matched to a model's outputs."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.problem.settings import ObservationSettings
from sobol_core.errors import InputError, located, suggest
from sobol_core.failures.codes import is_code, spelt, suspected_codes
from sobol_core.loop.outputs import DEFAULT_OUTPUT, Layout

# How spreadsheets, R, pandas and people write an empty cell.
_GAPS = ("", "na", "n/a", "nan", "<na>", "none", "null", "-")
# Enough rows for the user to find the code in the table.
_MOST_LISTED = 5


@dataclass(frozen=True, eq=False)
class Observed:
    """The observations of one output that count: no gaps, no warm-up, no zero weights.

    `steps` are places in the series; for a number they are all 0, one for each replicate.
    """

    output: str
    is_series: bool
    steps: Integers
    columns: Integers
    values: Floats
    errors: Floats | None
    weights: Floats

    @property
    def precisions(self) -> Floats:
        """The factor of each squared difference."""
        return self.weights if self.errors is None else self.weights / self.errors**2


class ObservationTable:
    """Whatever can be checked before the model has run is checked on construction.

    `doubts` point at undeclared codes. Until `match` tells which observations count, they cover
    every column that may be observed.
    """

    def __init__(self, settings: ObservationSettings) -> None:
        if settings.values is None:
            raise InputError("in Python, read the table yourself and give it as values.", "file")
        self.settings = settings
        self._cells = {name: _cells(column) for name, column in settings.values.items()}
        for key in ("columns", "errors", "weights"):
            for output, source in (getattr(settings, key) or {}).items():
                with located(f"{key}.{output}"):
                    if isinstance(source, str):
                        self._numbers(source)
                    elif source < 0 or (source == 0 and key == "errors"):
                        raise InputError(f"must be above 0, not {source:g}.")
        if settings.step is not None:
            with located("step"):
                self._numbers(settings.step)
        self._doubts: dict[str, str] = {}
        others = map(str, (settings.step, *settings.errors.values(), *settings.weights.values()))
        spare = set(map(_folded, self._cells)) - set(map(_folded, others))
        for column in (settings.columns or {}).values() or self._cells:
            with suppress(InputError):  # A column of dates or notes.
                if settings.columns or _folded(column) in spare:
                    values = self._values(column)
                    self._look_for_codes(column, values, np.isfinite(values))

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(self._doubts.values())

    def digest(self) -> str:
        text = repr({name: [str(cell) for cell in cells] for name, cells in self._cells.items()})
        return hashlib.sha256(text.encode()).hexdigest()

    def match(self, layout: Layout) -> tuple[Observed, ...]:
        pairs = self._pairs(layout)
        for key in ("errors", "weights"):
            for output in getattr(self.settings, key):
                if output not in pairs:
                    raise InputError(
                        f"{output!r} is no observed output. {suggest(output, pairs)}", key
                    )
        if self.settings.errors and (lacking := pairs.keys() - self.settings.errors.keys()):
            raise InputError(f"give an error for {min(lacking)!r} too, or for no output.", "errors")
        self._doubts = {}
        matched = [self._observed(layout, output, column) for output, column in pairs.items()]
        kept = tuple(observed for observed in matched if len(observed.values))
        if not kept:
            raise InputError("no observation is left once gaps, warm-up and zero weights are out.")
        return kept

    def intended(self, layout: Layout) -> list[str]:
        """The outputs that the table seems to be about, where `match` fails."""
        if self.settings.columns:
            return list(self.settings.columns)
        observed = [name for name in self._cells if name != self.settings.step]
        return [
            name for name in layout.names if _folded(name) in map(_folded, observed)
        ] or observed

    def unmatched(self, layout: Layout) -> list[str]:
        """Columns that play no part, where the user may have meant them to."""
        settings = self.settings
        if settings.columns is not None or len(self._pairs(layout)) == len(layout.names):
            return []
        used = [*self._pairs(layout).values(), settings.step or ""]
        used += [str(source) for source in (*settings.errors.values(), *settings.weights.values())]
        return [name for name in self._cells if _folded(name) not in map(_folded, used)]

    def _pairs(self, layout: Layout) -> dict[str, str]:
        if self.settings.columns is not None:
            with located("columns"):
                layout.select(self.settings.columns)
            return self.settings.columns
        # An output that differs from another only by case must not take that one's column.
        spare = {_folded(name): name for name in self._cells if name not in layout.names}
        pairs = {
            output: output if output in self._cells else spare[_folded(output)]
            for output in layout.names
            if output != self.settings.step and (output in self._cells or _folded(output) in spare)
        }
        if not pairs:
            raise InputError(
                f"no column ({', '.join(self._cells)}) is named as an output "
                f"({', '.join(layout.names)}); match them, as in "
                f'columns = {{ {next(iter(layout.names), DEFAULT_OUTPUT)} = "column name" }}.',
                "columns",
            )
        return pairs

    def _observed(self, layout: Layout, output: str, column: str) -> Observed:
        selection, columns = layout.select([output])
        length = selection.lengths[0][1]
        values = self._values(column)
        steps = np.zeros(len(values)) if length is None else self._steps(output, values, length)
        weights = self._per_row("weights", output, values)
        weights = np.ones(len(values)) if weights is None else weights
        counts = np.isfinite(values) & (weights != 0)
        if length is not None:
            counts &= steps >= self.settings.warmup
        errors = self._per_row("errors", output, values)
        for key, numbers in (("weights", weights), ("errors", errors)):
            if numbers is not None and (bad := counts & ~(numbers > 0)).any():
                raise InputError(
                    f"row {bad.argmax() + 1} has an observation, so it needs a number above 0.",
                    f"{key}.{output}",
                )
        self._look_for_codes(column, values, counts)
        places = steps[counts].astype(np.int64)
        return Observed(
            output,
            length is not None,
            places,
            np.array(columns)[places],
            values[counts],
            None if errors is None else errors[counts],
            weights[counts],
        )

    def _values(self, column: str) -> Floats:
        values = self._numbers(column)
        return np.where(is_code(values, self.settings.missing), np.nan, values)

    def _look_for_codes(self, column: str, values: Floats, counts: Booleans) -> None:
        codes = [code for code in suspected_codes(values) if code in values[counts]]
        if codes:
            rows = np.flatnonzero(np.isin(values, codes) & counts) + 1
            listed = ", ".join(map(str, rows[:_MOST_LISTED]))
            if len(rows) > _MOST_LISTED:
                listed += ", ..."
            declared = ", ".join(map(spelt, [*self.settings.missing, *codes]))
            self._doubts[column] = (
                f"The observations of {column!r} hold {' and '.join(map(spelt, codes))} in data "
                f"{'rows' if len(rows) > 1 else 'row'} {listed}, which looks like a code for a "
                "missing value and is fitted as a measurement. If it is one, add "
                f"missing = [{declared}] to [calibration.observations]."
            )

    def _steps(self, output: str, values: Floats, length: int) -> Floats:
        if self.settings.step is None:
            if len(values) != length:
                raise InputError(
                    f"the table has {len(values)} rows, but the series {output!r} has {length} "
                    "steps; give one row a step, leaving gaps empty, or name a step column.",
                    "step",
                )
            return np.arange(length, dtype=float)
        steps = self._beside(values, self.settings.step, "step")
        if (bad := np.isfinite(values) & ~np.isin(steps, np.arange(length))).any():
            raise InputError(
                f"row {bad.argmax() + 1} has step {steps[bad][0]:g}, but the steps of {output!r} "
                f"are the whole numbers from 0 to {length - 1}.",
                "step",
            )
        return steps

    def _per_row(self, key: str, output: str, values: Floats) -> Floats | None:
        source = getattr(self.settings, key).get(output)
        if isinstance(source, str):
            return self._beside(values, source, f"{key}.{output}")
        return None if source is None else np.full(len(values), float(source))

    def _beside(self, values: Floats, column: str, key: str) -> Floats:
        """A column that has a number for each of `values`."""
        if len(numbers := self._numbers(column)) != len(values):
            raise InputError(f"has {len(numbers)} rows for {len(values)} observations.", key)
        return numbers

    def _numbers(self, column: str) -> Floats:
        names = {_folded(name): name for name in self._cells}
        name = column if column in self._cells else names.get(_folded(column))
        if name is None:
            raise InputError(f"the table has no column {column!r}. {suggest(column, self._cells)}")
        return np.array([_number(cell, name, row) for row, cell in enumerate(self._cells[name])])


def _folded(name: str) -> str:
    return name.strip().casefold()


def _cells(column: object) -> list[object]:
    if isinstance(column, Mapping):
        raise InputError("give each column a number or a list, not a table.", "values")
    return np.atleast_1d(np.asarray(column, dtype=object)).tolist()


def _number(cell: object, column: str, row: int) -> float:
    if str(cell).strip().casefold() in _GAPS:
        return np.nan
    try:
        if isinstance(cell, str | Real) and not isinstance(cell, bool) and np.isfinite(float(cell)):
            return float(cell)
    except ValueError:
        pass
    raise InputError(
        f"column {column!r}, row {row + 1} holds {cell!r:.40}; give a number, or leave it empty."
    )
