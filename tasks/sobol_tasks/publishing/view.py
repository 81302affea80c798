"""All that the report and the figures show of a campaign, as plain data."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sobol_core.arrays import plain
from sobol_core.errors import InputError
from sobol_core.failures.description import failure_regions
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_core.surrogates.predictor import Predictor
from sobol_core.surrogates.stored import load_surrogate
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.failures import common_errors
from sobol_tasks.ledger.groups import read_groups
from sobol_tasks.ledger.shapes import as_lengths, input_shape
from sobol_tasks.publishing.results import REPORT_FILE, latest_call, read_results, write_whole

_MOST_RUNS_SHOWN = 2000
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def read_view(ledger: Ledger) -> dict[str, Any]:
    plan = latest_call(ledger).plan
    space = stored_space(next(iter(plan["cases"].values()))["space"])
    generations = [model["generation"] for model in plan["models"]]
    runs, regions = _sample_of_runs(ledger, space, generations[0])
    return {
        "title": plan["title"],
        "results": read_results(ledger),
        "inputs": describe_inputs(space),
        "constants": dict(space.constants),
        "analyses": {case: _analyses(ledger, case) for case in plan["cases"]},
        "runs": runs,
        "failures": {"regions": regions, "errors": common_errors(ledger, generations)},
    }


def write_report(ledger: Ledger) -> Path:
    from sobol_tasks.publishing.report.page import render_report  # Loads Matplotlib.

    write_whole(ledger.folder / REPORT_FILE, render_report(read_view(ledger)))
    return ledger.folder / REPORT_FILE


def read_surrogate(ledger: Ledger, case: str) -> Predictor:
    rows = ledger.rows(
        "SELECT surrogate, space FROM current JOIN analyses ON id = analysis "
        "WHERE case_name = ? AND current.stage = 'sensitivity'",
        case,
    )
    stored = ledger.parse(rows[0][0]) if rows else None
    if not stored:
        raise InputError(
            "this campaign holds no surrogate; finish a sensitivity stage with a method that "
            "fits one, such as gp or pce.",
            file=ledger.folder,
        )
    space, layout = stored_space(rows[0][1]), Layout(as_lengths(stored["layout"]))
    return Predictor(load_surrogate(stored["data"], space), space, layout)


def stored_space(text: str) -> InputSpace:
    return InputSpace.parse(**json.loads(text))


def describe_inputs(space: InputSpace) -> list[dict[str, Any]]:
    described = []
    for name, distribution in zip(space.names, space.distributions, strict=True):
        values = np.append(
            distribution.ppf(np.array(list(_QUANTILES.values()))), distribution.nominal
        )
        *quantiles, nominal = distribution.decode(values).tolist()
        named = dict(zip(_QUANTILES, quantiles, strict=True))
        described.append(
            {"name": name, "spec": distribution.spec, "nominal": nominal, "quantiles": named}
        )
    return plain(described)


def _analyses(ledger: Ledger, case: str) -> dict[str, Any]:
    current = dict(ledger.rows("SELECT stage, analysis FROM current WHERE case_name = ?", case))
    steps = ledger.rows(
        "SELECT convergence FROM blocks WHERE analysis = ? AND convergence NOT NULL ORDER BY step",
        current.get("sensitivity"),
    )

    def diagnostics(stage: str) -> Any:
        return (
            ledger.data("SELECT diagnostics FROM analyses WHERE id = ?", current.get(stage)) or {}
        )

    return {
        "convergence": [ledger.parse(text) for (text,) in steps],
        "diagnostics": diagnostics("sensitivity"),
        "calibration_diagnostics": diagnostics("calibration"),
    }


def _sample_of_runs(
    ledger: Ledger, space: InputSpace, generation: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    # Keys are hashes, so those under a bound are a fair sample.
    share = _MOST_RUNS_SHOWN / max(
        _MOST_RUNS_SHOWN, ledger.value("SELECT count(*) FROM runs WHERE generation = ?", generation)
    )
    bound = min(int(share * 2**32), 2**32 - 1).to_bytes(4) + b"\xff"
    today = input_shape(space, {})
    groups = [
        group
        for group in read_groups(ledger, "status", "generation = ? AND key <= ?", generation, bound)
        if all(group.shape[key] == today[key] for key in ("names", "labels"))
    ]
    if not groups:
        return {"inputs": {}, "failed": [], "outputs": {}}, []
    order = np.argsort([key.hex() for group in groups for key in group.keys])[:_MOST_RUNS_SHOWN]
    points = np.concatenate([group.points for group in groups])[order]
    good = np.concatenate([np.array(group.facts["status"]) == "ok" for group in groups])[order]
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
    sample = plain({"inputs": inputs, "failed": ~good, "outputs": outputs})
    return sample, failure_regions(space, points, good)
