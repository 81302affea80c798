"""A table of runs made elsewhere, read by the role of each column."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sobol_core.arrays import Booleans, Floats
from sobol_core.errors import InputError, located
from sobol_core.existing_runs.axes import on_common_axes
from sobol_core.existing_runs.columns import (
    Columns,
    first_few,
    read_columns,
    read_outputs,
    read_points,
)
from sobol_core.existing_runs.followers import followers
from sobol_core.existing_runs.own_distributions import own_distributions
from sobol_core.existing_runs.roles import (
    NETLOGO_RUN,
    NETLOGO_STEP,
    Role,
    column_roles,
    own_columns,
)
from sobol_core.existing_runs.table_codes import (
    coded_cells,
    input_doubts,
    overwhelming_codes,
    row_doubts,
)
from sobol_core.failures.codes import is_code, spelt
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout

Inputs = Mapping[str, Any] | Sequence[str] | InputSpace | None
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False)
class TableRuns:
    """A row of NaN in `outputs` is a failed run. `stated`: the user gave the distributions.

    `dependent` are the inputs that the user wants a copula fitted to.
    """

    space: InputSpace
    points: Floats
    outputs: Floats
    layout: Layout
    stated: bool
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]
    dependent: tuple[str, ...] = ()

    @property
    def failed(self) -> int:
        return int(np.isnan(self.outputs).any(axis=1).sum())


def read_table_runs(
    table: Any,
    outputs: str | Sequence[str],
    inputs: Inputs = None,
    groups: Iterable[Mapping[str, Any]] = (),
    missing: float | Iterable[float] = (),
    dependent: Sequence[str] = (),
) -> TableRuns:
    """The arguments are those of `analyze`."""
    codes, groups = _codes(missing), list(groups)
    is_unnamed = dependent is None or (isinstance(dependent, Sequence) and not dependent)
    coupled = () if is_unnamed else tuple(_names(dependent, "dependent"))
    stated = isinstance(inputs, Mapping | InputSpace)
    space = InputSpace.parse(inputs, groups) if stated else None
    named = space.names if space else None if inputs is None else _names(inputs, "inputs")
    wanted = _names(outputs, "outputs")
    columns, warnings = _rows_that_count(read_columns(table), [*wanted, *(named or ())])
    with located("outputs"):
        columns, axes, left_out = on_common_axes(columns, wanted, codes)
        layout, values, used = read_outputs(columns, wanted)
    layout = Layout(layout.lengths, tuple((n, axes[n]) for n in layout.names if n in axes))
    warnings += left_out
    failed = np.isnan(values).any(axis=1) | is_code(values, codes).any(axis=1)
    failed |= _told_as_failed(columns, used)
    values[failed] = np.nan
    if both := [name for name in named or () if name in used]:
        raise InputError(f"{both[0]!r} is an output too; keep it as one or the other.", "inputs")

    roles = column_roles(columns, used, named, failed)
    by_role = {role: [name for name in roles if roles[name] is role] for role in Role}
    as_read = {name: columns[name] for name in by_role[Role.INPUT]}
    huge = overwhelming_codes(_numeric(as_read, as_read, np.ones(len(values), dtype=bool)))
    if huge := [code for code in huge if not is_code(np.array([code]), codes)[0]]:
        listed = " or ".join(map(spelt, huge))
        warnings.append(f"Among the inputs, {listed} was taken as a code for a missing value.")
    columns |= {name: _without_codes(cells, codes + huge) for name, cells in as_read.items()}
    with located("inputs"):
        if space is None:
            guessed = [] if named else [*by_role[Role.ROW_NUMBERS], *by_role[Role.OUTCOME]]
            reasons = {name: roles[name].value for name in guessed}
            distributions, unusable = own_distributions(
                columns, named or by_role[Role.INPUT], reasons
            )
            if not distributions:
                raise InputError("no other column of the table varies; add the inputs' columns.")
            warnings += unusable
    space = space or InputSpace.parse(distributions, groups)
    with located("inputs"):
        points = read_points(columns, space)
    if named is None:
        _refuse_hidden_outputs(space, points, values, coupled)
        if siblings := by_role[Role.OTHER_OUTPUT]:
            warnings.append(f"These columns were taken as other outputs: {_listed(siblings)}.")

    usable = np.isfinite(points).all(axis=1) & ~failed
    doubts = input_doubts(_numeric(columns, space.names, usable))
    doubts += row_doubts(_numeric(columns, [*used, *by_role[Role.OTHER_OUTPUT]], usable), used)
    return TableRuns(space, points, values, layout, stated, tuple(warnings), tuple(doubts), coupled)


def _names(given: Any, key: str) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable) or not (names := [str(name) for name in names]):
        example = "y" if key == "outputs" else "x"
        raise InputError(f'name at least one column, as in ["{example}"].', key)
    return names


def _codes(missing: Any) -> list[float]:
    is_list = isinstance(missing, Iterable) and not isinstance(missing, str)
    codes = list(missing) if is_list else [] if missing is None else [missing]
    if not all(isinstance(code, Real) and not isinstance(code, bool) for code in codes):
        raise InputError(f"give numbers, as in [-9999], not {missing!r:.60}.", "missing")
    return [float(code) for code in codes]


def _rows_that_count(columns: Columns, named: Collection[str]) -> tuple[Columns, list[str]]:
    """Without the runs of cheaper levels, and with only the last step of each NetLogo run."""
    ours, warnings = own_columns(columns, named), []
    kept = np.ones(len(next(iter(columns.values()), ())), dtype=bool)
    if "level" in ours and ours["level"] not in named:
        kept = (columns[ours["level"]] == 0).to_numpy()
        if not kept.all():
            warnings.append(f"{np.sum(~kept):,} runs of the cheaper levels were left out.")
    if "model" in ours and columns[ours["model"]][kept].nunique() > 1:
        warnings.append("These runs come from several versions of the model; see `model`.")
    if NETLOGO_RUN in columns and NETLOGO_STEP in columns:
        steps = pd.to_numeric(columns[NETLOGO_STEP], errors="coerce")
        earlier = (steps < steps.groupby(columns[NETLOGO_RUN]).transform("max")).to_numpy()
        if earlier.any():
            kept = kept & ~earlier
            warnings.append(
                f"Each run's last step was analysed; {earlier.sum():,} rows of earlier steps "
                "were left out."
            )
    return {name: cells[kept].reset_index(drop=True) for name, cells in columns.items()}, warnings


def _told_as_failed(columns: Columns, outputs: Sequence[str]) -> Booleans:
    """In a table for `sobol tell`. An export leaves empty just the outputs that failed."""
    ours = own_columns(columns, outputs)
    if "status" not in ours or "folder" in ours:
        return np.zeros(len(columns[outputs[0]]), dtype=bool)
    return np.array([str(cell).lower().startswith("fail") for cell in columns[ours["status"]]])


def _without_codes(cells: pd.Series, codes: Sequence[float]) -> pd.Series:
    if not codes or cells.dtype.kind not in "iuf":
        return cells
    return cells.mask(coded_cells(cells.to_numpy(dtype=float, na_value=np.nan), codes))


def _numeric(columns: Columns, names: Iterable[str], rows: Booleans) -> dict[str, Floats]:
    return {
        name: columns[name].to_numpy(dtype=float, na_value=np.nan)[rows]
        for name in names
        if columns[name].dtype.kind in "iuf"
    }


def _refuse_hidden_outputs(
    space: InputSpace, points: Floats, outputs: Floats, coupled: Sequence[str]
) -> None:
    """An output that is taken for an input gets the indices of the true inputs."""
    columns = dict(zip(space.names, points.T, strict=True))
    failed = np.isnan(outputs).any(axis=1)
    found = [name for name, x in columns.items() if np.array_equal(np.isnan(x), failed)]
    reason = "empty just where the runs failed"
    if not failed.any() or len(found) in (0, len(columns)):
        dependent = [name for g in space.groups if g.kind != "plain" for name in g.inputs]
        dependent += coupled
        found, reason = followers(columns, outputs, dependent), "determined by the other columns"
    if found:
        rest = [name for name in columns if name not in found]
        example = ",".join([*rest[:_MOST_LISTED], "..."] if len(rest) > _MOST_LISTED else rest)
        raise InputError(
            f"{_listed(found)} {'is' if len(found) == 1 else 'are'} {reason}, as an output would "
            f"be. Name the true inputs: --inputs {example}, if that is what they are (in Python, "
            "inputs=[...]).",
            "inputs",
        )


def _listed(names: Sequence[str]) -> str:
    return first_few(list(map(repr, names)), _MOST_LISTED)
