"""Sobol' indices from runs that already exist."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sobol_core.api.driver import check_seed
from sobol_core.api.existing import analyse_runs, require_runs
from sobol_core.api.result import SensitivityResult
from sobol_core.errors import InputError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.tables.columns import Columns, read_columns, read_outputs, read_points
from sobol_core.tables.own_laws import own_laws


def analyze(
    table: Any,
    outputs: str | Sequence[str],
    inputs: Mapping[str, Any] | Sequence[str] | InputSpace | None = None,
    *,
    groups: Iterable[Mapping[str, Any]] = (),
    seed: int = 0,
    **settings: Any,
) -> SensitivityResult:
    """Estimate the indices from a table with one row for each run.

    `table` is a DataFrame or a mapping of name to column. `outputs` names its output columns;
    `flow` also stands for the series `flow[0]`, `flow[1]`, ...; NaN marks a failed run. `inputs`
    maps names to laws, as for `estimate`. If it only lists names, or is left out to mean all other
    columns, each law is taken from its column. Other keywords are the keys of `[sensitivity]`.
    A table whose values prove it to be SALib's Saltelli sample gets SALib's estimates.
    """
    seed, columns = check_seed(seed), read_columns(table)
    names = [outputs] if isinstance(outputs, str) else outputs
    with located("outputs"):
        if not isinstance(names, Iterable) or not (names := [str(name) for name in names]):
            raise InputError('name at least one column, as in ["y"].')
        layout, values, used = read_outputs(columns, names)
    require_runs(values)
    stated = isinstance(inputs, Mapping | InputSpace)
    space, warnings = _space(columns, used, inputs, groups)
    with located("inputs"):
        points = read_points(columns, space)
    return analyse_runs(space, points, values, layout, settings, seed, stated, warnings)


def _space(
    columns: Columns, outputs: Sequence[str], inputs: Any, groups: Iterable[Mapping[str, Any]]
) -> tuple[InputSpace, list[str]]:
    warnings: list[str] = []
    if inputs is None:
        inputs = [name for name in columns if name not in outputs]
    if isinstance(inputs, Iterable) and not isinstance(inputs, Mapping):
        with located("inputs"):
            names = [inputs] if isinstance(inputs, str) else [str(name) for name in inputs]
            inputs, warnings = own_laws(columns, names)
            if not inputs:
                raise InputError("no other column of the table varies; add the inputs' columns.")
    space = InputSpace.parse(inputs, groups)
    if both := [name for name in space.names if name in outputs]:
        raise InputError(f"{both[0]!r} is an output too; keep it as one or the other.", "inputs")
    return space, warnings
