"""Indices from a Saltelli sample made elsewhere, equal to those that SALib gives for it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.estimators.pick_freeze import closed_terms, total_terms
from sobol_core.existing_runs.checks import check_distributions
from sobol_core.existing_runs.runs import TableRuns
from sobol_core.existing_runs.saltelli_design import SaltelliDesign, recognise
from sobol_core.inputs.groups import Group
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import generator
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Doubt, Estimate, Indices
from sobol_core.sensitivity.model_free.saltelli import Saltelli, SaltelliSettings
from sobol_core.sensitivity.settings import MAX_RUNS
from sobol_core.surrogates.common.coordinates import IndependentCoordinates

_PAIR_KINDS = {"second", "closed"}
# Unrelated outputs give every input a total index of 1; few models have all of them above this.
_UNRELATED_TOTAL = 0.75


def verified_design(runs: TableRuns, seed: int) -> SaltelliDesign | None:
    """The table's design, if it also has the groups and the distributions that were stated."""
    space, design = runs.space, recognise(runs.points)
    factors = {frozenset(factor.columns) for factor in space.factors}
    if design is None or (space.groups and factors != set(design.factors)):
        return None
    if runs.stated:
        rng, coordinates = generator(seed, "table"), IndependentCoordinates(space)
        sample = coordinates.encode(design.stacked(runs.points)[:, 0], rng)
        if check_distributions(coordinates.independent, sample, rng):
            return None
    return design


def can_give(design: SaltelliDesign, settings: Mapping[str, Any]) -> bool:
    kinds = {"first", "total", *(_PAIR_KINDS if design.mirrored else ())}
    return set(settings) <= set(SaltelliSettings.model_fields) and all(
        kind in kinds for kind in settings.get("indices") or ()
    )


def analyse_sample(
    design: SaltelliDesign, runs: TableRuns, settings: Mapping[str, Any], seed: int
) -> tuple[SaltelliSettings, Estimate]:
    chosen = {"interval": "asymptotic", "estimator": "oracle1", **settings, "max_runs": MAX_RUNS}
    kinds = ["first", "total", "second"] if design.mirrored else ["first", "total"]
    chosen["indices"] = settings.get("indices") or kinds
    parsed = SaltelliSettings.parse(chosen | {"method": "saltelli"})
    method = Saltelli(parsed, _grouped(runs.space, design), seed)
    if method.wants_pairs and not design.mirrored:
        raise InputError("this sample has no rows for second order; ask for first and total.")
    hybrids = [1 + design.factors.index(frozenset(f.columns)) for f in method.space.factors]
    slots = [0, *hybrids, *[slot + len(hybrids) for slot in hybrids if design.mirrored], -1]
    used = slots if method.wants_pairs else [0, *hybrids, -1]
    rows = design.stacked(runs.outputs)
    history = method.adopt(design.stacked(runs.points)[:, used], rows[:, used], runs.layout)
    estimate = method.estimate(history)
    explanation = f"The rows were verified as a Saltelli design with {len(rows):,} base points."
    if "estimator" not in settings and estimate.indices.terms:
        estimate = replace(estimate, indices=_as_salib(estimate.indices, method, rows[:, slots]))
        explanation += " The estimates use SALib's formulas."
    spare = len(runs.points) % design.slots
    notes = [f"The last {spare} row(s) complete no base point, and were left out."] if spare else []
    details = {**estimate.details, "explanation": explanation, "base_points": len(rows)}
    estimate = replace(estimate, warnings=(*notes, *estimate.warnings), details=details)
    return parsed, estimate.doubted(_check_order(estimate.indices))


def _grouped(space: InputSpace, design: SaltelliDesign) -> InputSpace:
    """A sample drawn by groups says nothing of their members alone."""
    members = [sorted(columns) for columns in design.factors if len(columns) > 1]
    groups = tuple(Group(inputs=tuple(space.names[i] for i in group)) for group in members)
    return replace(space, groups=space.groups or groups)


def _as_salib(indices: Indices, method: Saltelli, rows: Floats) -> Indices:
    """Saltelli et al. (2010) for first and total indices, and Saltelli (2002) for second.

    These are not confined to 0 .. 1. The intervals stay those of `method`, whose formulas for a
    sample with mirrors use more of it, and are stretched where they must be to hold the estimate.
    """
    count = method.count
    numbers = {factor.name: number for number, factor in enumerate(method.space.factors)}
    # Means pass over failed runs, and are NaN where there is no other run or no variance.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        rows = rows - np.nanmean(rows, axis=(0, 1))
        a, b, hybrids, mirrors = rows[:, 0], rows[:, -1], rows[:, 1:], rows[:, 1 + count :]
        first = np.array([np.nanmean(closed_terms(a, b, hybrids[:, i]), 0) for i in range(count)])

        def partial(kind: str, i: int, j: int = 0) -> Floats:
            if kind == "first":
                return first[i]
            if kind == "total":
                return np.nanmean(total_terms(a, hybrids[:, i]), axis=0)
            closed = np.nanmean(mirrors[:, i] * hybrids[:, j] - a * b, axis=0)
            return closed if kind == "closed" else closed - first[i] - first[j]

        variance = np.nanvar(np.concatenate([a, b]), axis=0)
        shares = np.column_stack(
            [partial(kind, *map(numbers.__getitem__, names)) for kind, names in indices.terms]
        )
        shares /= variance[:, None]
        if AGGREGATE in indices.outputs:
            exists = np.isfinite(indices.estimate[:-1]).any(axis=1) & (variance > 0)
            weights = exists * (1.0 if method.settings.scale_outputs else variance)
            shares = np.vstack([shares, weights[exists] @ shares[exists] / weights[exists].sum()])
    estimate = np.where(np.isfinite(indices.estimate + shares), shares, indices.estimate)
    low, high = np.minimum(indices.low, estimate), np.maximum(indices.high, estimate)
    return replace(indices, estimate=estimate, low=low, high=high)


def _check_order(indices: Indices) -> list[Doubt]:
    totals = indices.estimate[:, [term.kind == "total" for term in indices.terms]]
    if not (totals.size and (totals > _UNRELATED_TOTAL).all()):
        return []
    text = (
        "Every total index is near 1, as when the outputs are noise or are not in the order "
        "of the sample's rows. Check that order."
    )
    return [Doubt(text, 1.0)]
