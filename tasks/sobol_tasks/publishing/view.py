"""All that the report and the figures show of a campaign, loaded from its ledger."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sobol_core.arrays import Floats, plain
from sobol_core.inputs.expression import undefined
from sobol_core.inputs.space import InputSpace
from sobol_core.presentation.view import View
from sobol_core.results.campaign import InputDescription, RunSample
from sobol_tasks.files.writing import write_whole
from sobol_tasks.ledger.calls import latest_call
from sobol_tasks.ledger.current import current_convergence, current_diagnostics
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.failures import common_errors
from sobol_tasks.ledger.groups import sampled_runs
from sobol_tasks.publishing.results import REPORT_FILE, read_results

# Enough for a histogram and for rates of failure, and quick to read from any ledger.
_MOST_RUNS_SHOWN = 2000
# Points from which a derived quantity's quantiles are taken, to about a percentile.
_DERIVED_SAMPLE = 2000


def read_view(ledger: Ledger) -> View:
    plan = latest_call(ledger).plan
    space = InputSpace.parse(**json.loads(next(iter(plan["cases"].values()))["space"]))
    generations = [model["generation"] for model in plan["models"]]
    runs = _sample_of_runs(ledger, space, generations[0])

    def evidence(case: str, stage: str) -> dict[str, object]:
        return {
            "diagnostics": current_diagnostics(ledger, case, stage),
            "convergence": current_convergence(ledger, case, stage),
            "runs": RunSample() if case else runs,  # The sample mixes the cases.
        }

    return replace(
        View.load(read_results(ledger), evidence),
        title=plan["title"],
        inputs=describe_inputs(space),
        constants=space.constants,
        runs=runs,
        errors=common_errors(ledger, generations),
    )


def write_report(ledger: Ledger) -> Path:
    from sobol_tasks.publishing.report.page import render_report  # Loads Matplotlib.

    write_whole(ledger.folder / REPORT_FILE, render_report(read_view(ledger)))
    return ledger.folder / REPORT_FILE


def describe_inputs(space: InputSpace) -> list[InputDescription]:
    described, shares = [], np.array([0.05, 0.5, 0.95])
    # The others' ranges leave a fraction only a part of its own.
    sampled = {
        column: np.quantile(_sample(space)[:, column], shares)
        for columns, _ in space.fractions
        for column in columns
    }
    for column, (name, distribution) in enumerate(space.by_name.items()):
        values = np.append(sampled.get(column, distribution.ppf(shares)), distribution.nominal)
        *quantiles, nominal = plain(distribution.decode(values))
        spec = plain(distribution.spec)
        described.append(
            InputDescription(name=name, spec=spec, nominal=nominal, quantiles=tuple(quantiles))
        )
    return [*described, *_describe_derived(space)]


def _sample(space: InputSpace) -> Floats:
    return space.from_unit(np.random.default_rng(0).random((_DERIVED_SAMPLE, space.dimension)))


def _describe_derived(space: InputSpace) -> Iterator[InputDescription]:
    if not space.derived.expressions:
        return
    nominal, sample = space.values(space.nominal), space.columns(_sample(space))
    for name, formula in space.derived.formulas.items():
        values = np.sort(sample[name][~undefined(sample[name])])
        places = [int(share * len(values)) for share in (0.05, 0.5, 0.95)]
        quantiles = plain(values[places]) if len(values) else [None] * len(places)
        yield InputDescription(
            name=name,
            spec={},
            nominal=plain(nominal[name]),
            quantiles=tuple(quantiles),
            formula=formula,
        )


def _sample_of_runs(ledger: Ledger, space: InputSpace, generation: int) -> RunSample:
    sampled = sampled_runs(ledger, generation, _MOST_RUNS_SHOWN)
    groups = [group for group in sampled if group.has_inputs_of(space)]
    if not groups:
        return RunSample()
    order = np.argsort([key.hex() for group in groups for key in group.keys])[:_MOST_RUNS_SHOWN]
    points = np.concatenate([group.points for group in groups])[order]
    good = np.array([run.is_good for group in groups for run in group.records])[order]
    lengths = [output for group in groups for output in group.layout.lengths]
    series = {name for name, length in lengths if length}  # An unreadable one is a single NaN.
    scalars = {name: None for name, _ in lengths if name not in series}
    outputs = {
        name: np.concatenate(
            [
                group.outputs[:, group.layout.slices[name].start]
                if name in group.layout.slices
                else np.full(len(group.keys), np.nan)
                for group in groups
            ]
        )[order]
        for name in scalars
    }
    inputs = {name: column for name, column in space.columns(points).items() if name in space.names}
    return RunSample.from_data(plain({"inputs": inputs, "failed": ~good, "outputs": outputs}))
