"""Sobol' indices from runs that already exist."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sobol_core.api.existing import analyse_table
from sobol_core.api.keywords import Keywords, lists_keywords, method_keywords
from sobol_core.api.result import SensitivityResult
from sobol_core.existing_runs.runs import read_table_runs
from sobol_core.inputs.space import InputSpace
from sobol_core.sensitivity.settings import SensitivitySettings


@lists_keywords(
    # A table's runs are all used, whatever the budget.
    Keywords("Keywords of every method", SensitivitySettings, omitted=("outputs", "max_runs")),
    *method_keywords(("auto", "gp", "pce", "kl")),
)
def analyze(
    table: Any,
    outputs: str | Sequence[str],
    inputs: Mapping[str, Any] | Sequence[str] | InputSpace | None = None,
    *,
    groups: Iterable[Mapping[str, object]] = (),
    dependent: Sequence[str] = (),
    missing: float | Iterable[float] = (),
    seed: int = 0,
    **settings: Any,
) -> SensitivityResult:
    """Estimate the indices from a table with one row for each run.

    `table` is a DataFrame or a mapping of name to column. `outputs` names its output columns;
    `flow` also stands for the series `flow[0]`, `flow[1]`, ... NaN marks a failed run, and so do
    the codes in `missing`, such as -9999. A table whose values prove it to be SALib's Saltelli
    sample gets SALib's estimates.

    `inputs` maps names to distributions, as for `estimate`. If it only lists names, each
    distribution is taken from its column. Left out, it means all columns but the bookkeeping and
    other outputs of a table from Dakota, NetLogo or `sobol`; a column that follows from the others
    is then refused.

    Continuous columns that depend on each other are fitted by a Gaussian copula, and get the
    indices of a `separate` group. `dependent` names them, where that is too weak to be found.

    `groups` and `seed` are as for `estimate`. Other keywords are the keys of `[sensitivity]`;
    those that choose new runs have no effect. `method="saltelli"` takes the `interval` and
    `estimator` of `estimate`, but by default `asymptotic` and SALib's formulas.
    """
    runs = read_table_runs(table, outputs, inputs, groups, missing, dependent)
    return analyse_table(runs, seed, settings)
