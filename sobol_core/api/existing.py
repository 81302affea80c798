"""Indices from runs that were made elsewhere, once their table has been read."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sobol_core.api.result import SensitivityResult
from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.existing_runs.checks import (
    check_distributions,
    check_independence,
    check_levels,
    check_twins,
    twin_sets,
)
from sobol_core.existing_runs.columns import first_few
from sobol_core.existing_runs.copula import FittedCopula
from sobol_core.existing_runs.copula_checks import check_copula
from sobol_core.existing_runs.runs import TableRuns
from sobol_core.existing_runs.saltelli_sample import analyse_sample, can_give, verified_design
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.driver import check_seed
from sobol_core.loop.history import Block, History, Stop, generator
from sobol_core.results.dependence import dependence_details
from sobol_core.results.indices import Doubt, Estimate
from sobol_core.results.sensitivity import SensitivitySummary
from sobol_core.sensitivity.registry import DEFAULT_METHOD, method_class, parse_settings
from sobol_core.sensitivity.settings import MAX_RUNS, SensitivitySettings
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.method import SurrogateMethod
from sobol_core.surrogates.common.coordinates import IndependentCoordinates

# With fewer, a fit that leaves one run out has no variance to share.
_FEWEST_RUNS = 3
_MOST_LISTED = 5


def analyse_table(runs: TableRuns, seed: int, settings: Mapping[str, Any]) -> SensitivityResult:
    _require_runs(runs.outputs)
    space, seed = runs.space, check_seed(seed)
    # A table that may have been misread supports nothing.
    misread = [Doubt(text, 1.0) for text in runs.doubts]
    name = settings.get("method", DEFAULT_METHOD)
    is_whole = not (runs.dependent or space.separated)
    design = verified_design(runs, seed) if is_whole and name in ("auto", "saltelli") else None
    if design and (name == "saltelli" or can_give(design, settings)):
        own, estimate = analyse_sample(design, runs, settings, seed)
        estimate = replace(estimate, warnings=(*runs.warnings, *estimate.warnings))
        return SensitivityResult(_summary(own, estimate.doubted(misread), len(runs.points)))
    if name == "saltelli" and is_whole:
        raise InputError(
            "these rows are no Saltelli design of the stated distributions and groups in SALib's "
            "order; restore every row to its place, or use auto, which takes any table.",
            "method",
        )
    warnings = [*runs.warnings, *_left_out(space, runs.points)]

    parsed = parse_settings({**settings, "max_runs": MAX_RUNS})
    kind = method_class(parsed.method)
    if not issubclass(kind, SurrogateMethod):
        raise InputError(
            f"method {parsed.method!r} needs runs of its own design; for a table, use auto, gp, "
            "pce or kl.",
            "method",
        )
    method = kind(parsed, space, seed)
    points, values, sample, doubts = _as_sample(runs, seed)
    method, copula, of_dependence = _allowing_for_dependence(method, sample, runs)
    if len(points) > method.question.most_runs:
        warnings.append(f"Only {method.question.most_runs:,} runs were used, chosen at random.")
    history = History((Block(points).evaluated(values),), runs.layout)

    estimate = method.estimate(history)
    if not runs.stated:
        estimate = _with_own_distributions(estimate, space, copula)
    if copula and estimate.indices.outputs:
        estimate = _with_copula(estimate, copula, method.fitted(method.analysed(history)), runs)
    estimate = replace(estimate, warnings=(*warnings, *estimate.warnings))
    summary = _summary(parsed, estimate.doubted([*misread, *doubts, *of_dependence]), history.runs)
    return SensitivityResult(summary, (), (method, history))


def _allowing_for_dependence(
    method: SurrogateMethod[Any, Any], sample: Floats, runs: TableRuns
) -> tuple[SurrogateMethod[Any, Any], FittedCopula | None, list[Doubt]]:
    """The method for a copula, if one is called for; and doubts on what that leaves out."""
    independent = IndependentCoordinates(method.space).independent
    try:
        if not (copula := FittedCopula.of(runs.space, sample, runs.dependent, runs.stated)):
            return method, None, check_independence(independent, sample)
        method = type(method)(method.settings, copula.coupled, method.seed)
    except InputError as error:
        if runs.dependent:
            raise
        return method, None, check_independence(independent, sample, obstacle=error.problem)
    doubts = [*check_copula(copula), *check_independence(independent, sample, copula.columns)]
    return method, copula, doubts


def _with_copula(
    estimate: Estimate, copula: FittedCopula, fitted: FittedRuns[Any, Any], runs: TableRuns
) -> Estimate:
    space, indices = copula.space, copula.widened(estimate.indices, fitted)
    declared = [name for group in space.separated for name in group.inputs]
    linked = [space.names[column] for column in copula.linked]
    explanation = (
        f"{estimate.details.get('explanation', '')} The dependence is a Gaussian copula fitted to "
        "the table, and the intervals allow for its sampling error."
    ).strip()
    details = {
        **estimate.details,
        **dependence_details([*declared, *linked]),
        "copula": {"inputs": copula.names, "correlation": copula.correlation.tolist()},
        "explanation": explanation,
    }
    needed, tolerance = estimate.runs_needed, fitted.settings.tolerance
    if needed is not None:
        # The copula's error falls as the root of the rows, however good the surrogate gets.
        growth = (indices.widest / tolerance) ** 2
        needed = max(0, math.ceil(len(copula.points) * (growth - 1)))
    warnings = estimate.warnings
    if not runs.dependent:
        # The kinds keep their names, so a reader of the bare numbers has only this to go by.
        warnings += (
            f"The inputs {first_few(list(map(repr, linked)), _MOST_LISTED)} are dependent in this "
            "table, and the indices allow for that: `first` is the full first-order index, and "
            "`total` the independent total index, which can be near 0 for an input that matters. "
            "Indices for independent inputs would take runs that vary them independently.",
        )
    return replace(
        estimate, indices=indices, warnings=warnings, runs_needed=needed, details=details
    )


def _with_own_distributions(
    estimate: Estimate, space: InputSpace, copula: FittedCopula | None
) -> Estimate:
    specs = {name: each.spec for name, each in space.by_name.items()}
    explanation = (
        f"{estimate.details.get('explanation', '')} The input distributions were taken from the "
        "table's columns, and the intervals treat them as exact"
        f"{', but for the centres and spreads of those in the copula' if copula else ''}."
    ).strip()
    details = {**estimate.details, "laws": specs, "explanation": explanation}
    return replace(estimate, details=details)


def _summary(settings: SensitivitySettings, estimate: Estimate, runs: int) -> SensitivitySummary:
    precise = estimate.indices.widest <= settings.tolerance and settings.tolerance > 0
    stop = Stop("doubt" if estimate.doubts else "tolerance" if precise else "budget")
    return SensitivitySummary.of(settings, estimate, runs, stop)


def _require_runs(values: Floats) -> None:
    if (count := np.isfinite(values).all(axis=1).sum()) < _FEWEST_RUNS:
        raise InputError(
            f"only {count} distinct runs have every output, and inputs that their distributions "
            "allow; check the columns and the distributions, or add runs.",
            "table",
        )


def _left_out(space: InputSpace, points: Floats) -> list[str]:
    lacking = np.isnan(points)
    if not lacking.any():
        return []
    names = ", ".join(repr(space.names[column]) for column in np.flatnonzero(lacking.any(0))[:5])
    problem = f"a value of {names} that is missing or does not follow its stated distribution"
    if lacking.any(axis=1).all():
        raise InputError(
            f"every row has {problem}; check the distributions' ranges and units.", "inputs"
        )
    return [f"{lacking.any(axis=1).sum():,} of {len(points):,} rows were left out, for {problem}."]


def _as_sample(runs: TableRuns, seed: int) -> tuple[Floats, Floats, Floats, list[Doubt]]:
    """The usable runs' points and outputs, in a random order that ignores the table's own.

    Then the points in coordinates that should be independent, and doubts on them.
    """
    space, points, values, stated = runs.space, runs.points, runs.outputs, runs.stated
    rows = np.hstack([points, np.nan_to_num(values, nan=np.inf)])[np.isfinite(points).all(axis=1)]
    # With a continuous input, an identical row is the same run listed twice.
    discrete = all(distribution.is_discrete for distribution in space.distributions)
    rows = rows[np.lexsort(rows.T)] if discrete else np.unique(rows, axis=0)
    rng, sets = generator(seed, "table"), twin_sets(space, rows[:, : space.dimension])
    rows = rows[np.lexsort([rng.random(len(rows)), rng.permutation(len(rows))[sets]])]
    points, values = np.hsplit(rows, [space.dimension])
    _require_runs(values)
    coordinates = IndependentCoordinates(space)
    sample = coordinates.encode(points[rng.permutation(len(points))], rng)
    doubts = check_levels(space, points, stated)
    # Runs on a few levels are bound to differ in single inputs, which needs no second telling.
    doubts += [twins for twins in check_twins(sets) if all(twins.share > d.share for d in doubts)]
    has_distributions = stated or coordinates.independent is not space
    if has_distributions and all(doubt.share < 1 for doubt in doubts):
        doubts += check_distributions(coordinates.independent, sample, rng)
    return points, np.where(np.isfinite(values), values, np.nan), sample, doubts
