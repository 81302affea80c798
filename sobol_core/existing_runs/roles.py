"""What each column of a table of runs is, as far as the names and their order tell."""

import re
from collections.abc import Collection
from enum import Enum

import numpy as np
import pandas as pd

from sobol_core.arrays import Booleans
from sobol_core.existing_runs.columns import Columns, output_of

# The columns that NetLogo's BehaviorSpace adds to its tables.
NETLOGO_RUN = "[run number]"
NETLOGO_STEP = "[step]"
# Those that `sobol ask` and `sobol tell` use, and those that `sobol export` writes.
_ASK = ("run", "level", "status", "error")
_EXPORT = (*_ASK, "duration", "finished", "stage", "model", "seed", "version", "folder")
_RUN_NAME = re.compile(r"r[0-9a-f]{16}", re.IGNORECASE)
_DAKOTA_ID = re.compile(r"%?(?:eval|mcmc)_id")
# What Dakota calls the responses that have no descriptors.
_DAKOTA_RESPONSE = re.compile(
    r"obj_fn|(?:response_fn|obj_fn|least_sq_term|nln_ineq_con|nln_eq_con)_\d+"
)
_COUNTER = re.compile(
    r"unnamed: \d+|(?:run|case|sample|trial|job|sim|simulation|eval|row|experiment|realization)"
    r"[ _.]?(?:id|no\.?|nr|num|number|#)?|id|idx|index|no\.?|#",
    re.IGNORECASE,
)
_OUTCOME = re.compile(
    r"status|state|error|message|ok|success|failed|converged|(?:exit|return)[ _]?(?:code|status)",
    re.IGNORECASE,
)


class Role(Enum):
    INPUT = "input"
    OUTPUT = "output"
    OTHER_OUTPUT = "output that is not analysed"
    BOOKKEEPING = "bookkeeping"
    ROW_NUMBERS = "row numbers"
    OUTCOME = "tells which runs failed"
    IGNORED = "ignored"


def column_roles(
    columns: Columns, outputs: Collection[str], inputs: Collection[str] | None, failed: Booleans
) -> dict[str, Role]:
    """`outputs` are the analysed columns. Unless `inputs` names them, what is left is an input.

    Dakota, NetLogo and `sobol` all write the inputs first and the outputs after them.
    """
    ours = own_columns(columns, outputs)
    dakota = [name for name in columns if _DAKOTA_ID.fullmatch(name)]
    bookkeeping = {*ours.values(), *dakota, *(["interface"] if dakota else [])}
    bookkeeping |= {NETLOGO_RUN, NETLOGO_STEP}
    is_ordered = bool(ours or dakota) or NETLOGO_RUN in columns
    series = {output_of(name) for name in outputs if output_of(name) != name}
    roles: dict[str, Role] = {}
    has_inputs = past_inputs = False
    for name, cells in columns.items():
        if name in outputs:
            role = Role.OUTPUT
        elif inputs is not None and name in inputs:
            role = Role.INPUT
        elif name in bookkeeping:
            role = Role.BOOKKEEPING
        elif _counts_runs(name, cells):
            role = Role.ROW_NUMBERS
        elif _is_outcome(name, cells, failed):
            role = Role.OUTCOME
        elif past_inputs or _DAKOTA_RESPONSE.fullmatch(name) or output_of(name) in series:
            role = Role.OTHER_OUTPUT
        else:
            role = Role.INPUT if inputs is None else Role.IGNORED
        roles[name] = role
        has_inputs |= role is Role.INPUT
        if is_ordered and has_inputs:
            past_inputs |= role in (Role.OUTPUT, Role.OTHER_OUTPUT) or name == NETLOGO_STEP
    return roles


def own_columns(columns: Columns | pd.DataFrame, outputs: Collection[str] = ()) -> dict[str, str]:
    """The bookkeeping of a table from `sobol export` or `sobol ask`, and its columns' names."""
    # Ours give way, by a prefix, where the model has an input or output of the same name.
    found = {key: f"sobol_{key}" if f"sobol_{key}" in columns else key for key in _EXPORT}
    if all(name in columns for name in found.values()):
        return found
    if found["run"] not in columns or not are_run_names(columns[found["run"]]):
        return {}
    found = {key: found[key] for key in _ASK if found[key] in columns}
    # An input called `level` keeps its name in a study without levels, and is seldom 0, 1, ...
    second = list(columns)[list(columns).index(found["run"]) + 1 :][:1]
    if "level" in found and not ([found["level"]] == second and _are_levels(columns[second[0]])):
        del found["level"]
    return {key: name for key, name in found.items() if name not in outputs}


def are_run_names(cells: pd.Series) -> bool:
    return all(_RUN_NAME.fullmatch(str(cell).strip()) for cell in cells)


def _are_levels(cells: pd.Series) -> bool:
    """Each table of `sobol ask` is of one level, so joined ones change level only seldom."""
    if cells.dtype.kind not in "iu" or not (cells == 0).any():
        return False
    return bool(cells.min() == 0 and 4 * np.count_nonzero(np.diff(cells)) < len(cells))


def _counts_runs(name: str, cells: pd.Series) -> bool:
    if not _COUNTER.fullmatch(name) or not cells.is_unique:
        return False
    return cells.dtype.kind != "f" or not (cells % 1).any()


def _is_outcome(name: str, cells: pd.Series, failed: Booleans) -> bool:
    return bool(_OUTCOME.fullmatch(name) and failed.any() and cells[~failed].nunique() <= 1)
