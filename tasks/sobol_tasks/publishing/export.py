"""Every stored run as one table, with where it came from."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sobol_core.arrays import Floats
from sobol_core.loop.outputs import Layout, split_step
from sobol_core.series.axis import Axis, Series
from sobol_core.series.companions import companions
from sobol_core.series.summaries import Summary, parse_summaries
from sobol_tasks.files.overwriting import refuse_foreign_table
from sobol_tasks.files.run_keys import run_name
from sobol_tasks.files.tables import write_table
from sobol_tasks.ledger.axes import RunShape
from sobol_tasks.ledger.blocks import analysis_stages
from sobol_tasks.ledger.calls import all_calls, latest_call, study_text
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.generations import Generation, all_generations
from sobol_tasks.ledger.groups import RunGroup, all_runs
from sobol_tasks.ledger.setbacks import all_places
from sobol_tasks.ledger.shapes import input_columns
from sobol_tasks.models.receipts import RUNS_FOLDER
from sobol_tasks.publishing.results import provenance
from sobol_tasks.publishing.setbacks import setbacks_by_run


def run_table(ledger: Ledger) -> pd.DataFrame:
    """Inputs, outputs and provenance, a row for each run, in the order they were stored."""
    groups = all_runs(ledger)
    if not groups:
        return pd.DataFrame(columns=["run", "status"])
    columns = [input_columns(group.shape, group.points) for group in groups]
    inputs = pd.concat(map(pd.DataFrame, columns), ignore_index=True)
    generations = all_generations(ledger)
    summaries = parse_summaries(latest_call(ledger).plan["models"][0].get("summaries", {}))
    tables = [_outputs(group, generations, summaries) for group in groups]
    outputs = pd.concat(tables, ignore_index=True)
    outputs = outputs[_by_output(outputs.columns)]
    facts = pd.concat([pd.DataFrame(group.records) for group in groups], ignore_index=True)
    outputs.columns = [unused_name(name, inputs.columns, "output_") for name in outputs.columns]
    names = pd.Series([run_name(key) for group in groups for key in group.keys])
    taken = [*inputs.columns, *outputs.columns]
    about = _about(ledger, names, facts).rename(columns=lambda name: unused_name(name, taken))
    table = pd.concat([about.iloc[:, :1], inputs, outputs, about.iloc[:, 1:]], axis=1)
    return table.iloc[facts["id"].argsort()].reset_index(drop=True)


def export_runs(ledger: Ledger, path: Path) -> int:
    refuse_foreign_table(path, "export", ("status", "duration", "finished"))
    table, call = run_table(ledger), latest_call(ledger)
    write_table(table, path, provenance(call) | {"study_text": study_text(ledger, call.id)})
    return len(table)


def unused_name(name: str, taken: Collection[str], prefix: str = "sobol_") -> str:
    """Our columns give way to the user's."""
    while name.casefold() in map(str.casefold, taken):
        name = prefix + name
    return name


def _by_output(columns: Iterable[str]) -> list[str]:
    """Each series in one piece, though later runs may have added steps to it."""
    outputs = defaultdict(list)
    for column in columns:
        outputs[split_step(column)[0]].append(column)
    return [column for own in outputs.values() for column in own]


def _outputs(
    group: RunGroup, generations: Mapping[int, Generation], summaries: Sequence[Summary]
) -> pd.DataFrame:
    """A failed run keeps its good outputs, but not a series of the wrong length."""
    values = group.outputs.copy()
    for row, run in enumerate(group.records):
        if not run.is_good and (lengths := generations[run.generation].lengths):
            for name, _ in set(RunShape(group.layout).layout.lengths) - set(lengths):
                values[row, group.layout.slices[name]] = np.nan
    table = pd.DataFrame(values, columns=group.layout.columns)
    for summary in summaries:
        if dict(group.layout.lengths).get(summary.source) and summary.name not in table:
            table[summary.name] = list(
                map(summary.of, _series(group.layout, values, summary.source))
            )
    return table


def _series(layout: Layout, values: Floats, output: str) -> Iterator[Series]:
    """Each run's, along its steps if it has no axis."""
    companion = next((each for each in companions(layout.names) if each.output == output), None)
    for row in values:
        own = row[layout.slices[output]]
        if companion:
            yield Series(Axis(row[layout.slices[companion.name]].tobytes(), companion.kind), own)
        else:
            yield Series(Axis.of(np.arange(len(own), dtype=float)), own)


def _about(ledger: Ledger, names: pd.Series, facts: pd.DataFrame) -> pd.DataFrame:
    """The columns that say where each run came from. `facts` has those of `RunRecord`."""
    calls = all_calls(ledger)
    salts = {number: generation.salt for number, generation in all_generations(ledger).items()}
    folders = f"{RUNS_FOLDER}/" + names + "-" + facts["attempt"].astype(str)
    hosts, jobs = all_places(ledger)
    return pd.DataFrame(
        {
            "run": names,
            "status": facts["status"],
            "error": facts["error"],
            "duration": facts["duration"],
            "finished": pd.to_datetime(facts["finished"].round(), unit="s"),
            "stage": facts["analysis"].map(analysis_stages(ledger)),
            "level": facts["level"],
            "model": facts["generation"].map(salts),
            "seed": facts["call"].map({call.id: call.plan["seed"] for call in calls}),
            "version": facts["call"].map({call.id: call.versions["sobol-flows"] for call in calls}),
            "folder": folders.where(facts["attempt"] > 0, ""),
            "host": facts["id"].map(hosts).astype(object).fillna(""),
            "job": facts["id"].map(jobs).astype(object).fillna(""),
            "other_attempts": names.map(setbacks_by_run(ledger)).astype(object).fillna(""),
        }
    )
