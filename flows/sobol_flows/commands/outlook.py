"""What `sobol check` expects of a campaign: the runs that it reuses, its time and its room."""

import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from sobol_core.calibration.problem.settings import MAX_BATCH
from sobol_core.errors import located
from sobol_core.presentation.phrases import count, listed
from sobol_flows.study.stages.base import Stage
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.campaign.progress import duration_text
from sobol_tasks.compute.per_run.script import check_per_run
from sobol_tasks.compute.queues.request import job_limits, job_request
from sobol_tasks.compute.settings import PER_RUN_WORKERS, ComputeSettings
from sobol_tasks.ledger.database import LEDGER_FILE, Ledger
from sobol_tasks.ledger.generations import counting_generation
from sobol_tasks.ledger.in_space import lacking_inputs
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.recipe import PreparedModel

# A row of the ledger beside its numbers, as measured on a million runs.
_ROW_BYTES = 100
_NUMBER_BYTES = 8
# A batch that keeps this share of the workers busy is not worth a warning.
_WELL_USED = 0.8
# Other inputs or nodes easily make a run take this many times as long as the nominal one.
_SLOWER = 2


class RunCost(NamedTuple):
    """Of one run: its seconds, the bytes of its outputs, and those of its folder."""

    seconds: float
    output_bytes: int
    folder_bytes: int


def reuse_lines(
    folder: Path, model: PreparedModel, rules: OutputRules, stages: Sequence[Stage]
) -> Iterator[str]:
    """Nothing if there is no campaign yet. The ledger is only read."""
    if not (folder / LEDGER_FILE).is_file():
        return
    with Ledger(folder) as ledger:
        if (generation := counting_generation(ledger, model)) is None:
            yield (
                "No stored run counts: none is of the model as it is now. If they still hold, set "
                'model.on_change = "keep".'
            )
            return
        runs = RunStore(ledger, generation, rules)
        spaces = {stage.case.name: stage.case.space for stage in stages}
        for case, space in spaces.items():
            inheritance = Inheritance(runs, space, list(spaces.values()))
            whose = f"the inputs of {case}" if case else "these inputs"
            yield f"Stored runs within {whose}: {len(inheritance.inside):,} of {runs.count:,}."
            if lacking := lacking_inputs(runs, space):
                yield f"  Some lack {listed(lacking)}. Say what it `was`, and they count."
            for stage in stages if inheritance.follows_edit else ():
                if stage.case.name == case and not _has_begun(stage, inheritance):
                    yield f"  The {stage.name} {_reuse(stage, inheritance)}."


def _has_begun(stage: Stage, inheritance: Inheritance) -> bool:
    """It chose its runs then, and keeps to them."""
    return inheritance.has_begun(stage.name, is_search=stage.is_search)


def _reuse(stage: Stage, inheritance: Inheritance) -> str:
    if not stage.inherits:
        return "reuses only runs at the points of its own design"
    return f"will reuse {count(sum(map(len, stage.inherit(inheritance))), 'run')}"


def cost_lines(
    cost: RunCost,
    model: PreparedModel,
    stages: Sequence[Stage],
    compute: ComputeSettings,
    folder: Path,
) -> Iterator[str]:
    """For the whole of every budget, if each run is like the one that was made."""
    workers = _workers(compute)
    runs = sum(stage.budget for stage in stages)
    turns = sum(math.ceil(s.budget / min(workers or 1, s.most_at_once)) for s in stages)
    each = _ROW_BYTES + _NUMBER_BYTES * stages[0].case.space.dimension + cost.output_bytes
    size = runs * (each + (cost.folder_bytes if model.settings.keep_folders == "all" else 0))
    on = f"on {count(workers, 'worker')}" if workers else "one at a time"
    yield (
        f"The whole budget of {count(runs, 'run')} would take about "
        f"{duration_text(turns * cost.seconds)} of model time {on}, and {_size(size)} of disk."
    )
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if size > free:
        advice = ' Consider model.keep_folders = "failed".' if cost.folder_bytes > each else ""
        yield f"Warning: only {_size(free)} are free for {folder}.{advice}"


def idle_warnings(stages: Sequence[Stage], compute: ComputeSettings) -> Iterator[str]:
    """Of batches that leave workers without a run, even if all runs take the same time."""
    workers = _workers(compute) or 1
    for stage in stages:
        batch = stage.most_at_once
        filling = workers * math.ceil(batch / workers)
        busy, advice = batch / filling, stage.batch_advice(min(filling, MAX_BATCH))
        if advice and busy < _WELL_USED and batch < min(stage.budget, MAX_BATCH):
            yield (
                f"The {stage.name} proposes {count(batch, 'run')} at a time, which leaves "
                f"{workers:,} workers idle for at least {1 - busy:.0%} of the time. {advice}"
            )


def job_lines(compute: ComputeSettings) -> Iterator[str]:
    """Nothing without a job queue, or if a saved block may yet change what is asked of it."""
    if compute.cluster == "local" or compute.block:
        return
    with located("compute"):
        if compute.jobs == "per_run":
            check_per_run(compute)
        request = job_request(compute)
    parts = [count(request.cores, "core")]
    if request.tasks > 1:
        parts[0] += f" as {count(request.tasks, 'task')} on {count(request.nodes, 'node')}"
    parts.append(f"{_size(request.memory)} of memory")
    if request.walltime:
        is_given = compute.walltime or "walltime" in compute.options
        parts.append(
            duration_text(request.walltime) + ("" if is_given else " (the default walltime)")
        )
    yield f"Each job asks for {listed(parts)}."


def walltime_warnings(
    cost: RunCost, models: Sequence[PreparedModel], compute: ComputeSettings
) -> Iterator[str]:
    limit = (
        None if compute.cluster == "local" or compute.block else job_limits(compute).get("walltime")
    )
    if limit is None:
        return
    walltime = f"a job's walltime of {duration_text(limit.amount)}"
    if _SLOWER * cost.seconds > limit.amount:
        fit = "does not fit" if cost.seconds > limit.amount else "leaves little room in"
        took = duration_text(cost.seconds)
        yield f"The nominal run's {took} {fit} {walltime}. Raise {limit.key}."
    for model in models:
        if (timeout := model.settings.timeout) and timeout >= limit.amount:
            yield (
                f"{model.recipe.key}.timeout of {duration_text(timeout)} does not fit {walltime}, "
                f"so the queue would end a slow run first. Raise {limit.key}, or lower the timeout."
            )


def _workers(compute: ComputeSettings) -> int | None:
    """None if only the cluster knows."""
    if compute.jobs == "per_run":
        return compute.workers or PER_RUN_WORKERS
    is_local = compute.cluster == "local" and not (compute.address or compute.block)
    return compute.workers or (compute.local_workers if is_local else None)


def _size(size: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= length:
            return f"{size / length:,.1f} {unit}"
    return f"{math.ceil(size / 1e3)} kB"
