"""`sobol check`."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from stat import S_ISDIR

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, ModelError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.alignment import check_summaries
from sobol_core.loop.history import Block, History
from sobol_core.loop.outputs import Layout
from sobol_core.loop.returned import scalar_warning
from sobol_core.loop.usage import Usage, joint_usage
from sobol_core.presentation.phrases import count
from sobol_core.presentation.tables import input_table
from sobol_core.series.axis import Series
from sobol_core.series.summaries import Summary
from sobol_flows.commands.outlook import (
    RunCost,
    cost_lines,
    idle_warnings,
    job_lines,
    reuse_lines,
    walltime_warnings,
)
from sobol_flows.commands.terminal import print_table
from sobol_flows.session.opening import campaign_folder, study_models
from sobol_flows.study.sections import Study
from sobol_flows.study.stages.base import Stage
from sobol_flows.study.warnings import study_warnings
from sobol_tasks.campaign.block_work import model_columns
from sobol_tasks.compute.placing import placed, with_implied_ranks
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.files.run_keys import DOUBLE
from sobol_tasks.ledger.axes import RunShape
from sobol_tasks.ledger.verdicts import OutputRules, RawRuns
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import attempt_folder
from sobol_tasks.models.recipe import PreparedModel
from sobol_tasks.publishing.view import describe_inputs

_NAME = "r" + "0" * 16  # Of the same form as a run's name, which a solver may be given.
_BLOCK_BYTES = 512  # The unit of `st_blocks`.
_SHOWN_STEPS = 5  # Of a series: what fits on one line.
_NOT_IN_A_JOB = (
    "\nIt was made on this machine. If it needs a job's cores or nodes, run `sobol check` in an "
    "interactive job."
)
_BY_HAND = (
    "calibration.asynchronous has no effect on `sobol ask`, which sees no workers. Set "
    "calibration.batch to the number of runs that you make at once."
)


def check_study(path: Path, directory: Path | None = None) -> None:
    study = Study.load(path)
    with located(file=study.path):
        models, stages = study_models(study), study.build_stages()
        space = stages[0].case.space
        inputs = input_table(describe_inputs(space), space.constants)
        print_table(inputs, most=len(study.input_names))
        doubts = [doubt for stage in stages for doubt in stage.doubts]
        notices = [text for stage in stages for text in stage.notices]
        for warning in dict.fromkeys([*study_warnings(study, models[0]), *notices, *doubts]):
            print(f"Warning: {warning}")
        usage = joint_usage(stage.usage for stage in stages)
        folder = campaign_folder(study, directory)
        rules = OutputRules(models[0].settings.missing, usage)
        for line in reuse_lines(folder, models[0], rules, stages):
            print(line)
        if not models[0].can_run:
            if any(stage.is_asynchronous for stage in stages):
                print(f"Warning: {_BY_HAND}")
            print("The study is valid. It has no model: make its runs with `sobol ask` and `tell`.")
            return
        compute = with_implied_ranks(study.compute, (model.recipe for model in models))
        for line in job_lines(compute):
            print(line)
        point = space.nominal
        for stage in stages:
            point = stage.allowed_point(point) if stage.case is stages[0].case else point
        (nominal, cost), *_ = [
            _nominal_run(
                model, space, point, study.compute, OutputRules(model.settings.missing, usage)
            )
            for model in models
            if model.can_run
        ]
        _print_summaries(nominal, stages[0].case.summaries)
        for warning in dict.fromkeys(w for stage in stages for w in _checked(stage, nominal)):
            print(f"Warning: {warning}")
        print(*cost_lines(cost, models[0], stages, study.compute, folder), sep="\n")
        warnings = [*idle_warnings(stages, compute), *walltime_warnings(cost, models, compute)]
        for warning in dict.fromkeys(warnings):
            print(f"Warning: {warning}")
    print("The study is valid.")


def _checked(stage: Stage, nominal: History) -> list[str]:
    """Warnings; or an `InputError`, if the stage could not use a run like the nominal one."""
    shown = stage.usage.laid_out(nominal)
    if shown.warnings:  # With a single run, only that it falls short of the axis asked for.
        raise InputError(shown.warnings[0], stage.name)
    stage.check(shown.layout)
    return list(stage.warnings(shown.layout))


def _print_summaries(nominal: History, summaries: tuple[Summary, ...]) -> None:
    check_summaries(nominal.layout, summaries)
    shown = Usage(summaries=summaries).laid_out(nominal)
    values = shown.layout.split(shown.outputs[0])
    for summary in summaries:
        print(f"  {summary.name} = {values[summary.name]:.10g}")


def _nominal_run(
    model: PreparedModel,
    space: InputSpace,
    point: Floats,
    compute: ComputeSettings,
    rules: OutputRules,
) -> tuple[History, RunCost]:
    if faults := space.faults(point[None]):
        raise ModelError(f"The nominal run cannot be made, since {faults[0]}.")
    runs = Path(tempfile.mkdtemp(prefix="sobol-check-"))
    batch = Batch(model_columns(model, space.columns(point[None])), [_NAME], [1])
    place = "at" if (point == space.nominal).all() else "within the constraints, near"
    print(f"Running {model.recipe.key} {place} the nominal values...", flush=True)
    outcome, remarks = None, list[str]()
    try:
        with Host(replace(placed(model.recipe, compute, runs), setup=compute.setup)) as host:
            outcome, remarks = _judged(host.run(batch)[0], rules)
        folder_bytes = _disk_bytes(attempt_folder(runs, _NAME, outcome.attempt))
    finally:
        if not (outcome and outcome.error and outcome.attempt):
            shutil.rmtree(runs)
    if outcome.error:
        log = f"\nThe end of its log:\n{outcome.log}" if outcome.log else ""
        folder = attempt_folder(runs, _NAME, outcome.attempt)
        kept = f"\nIts folder: {folder}" if outcome.attempt else ""
        where = _NOT_IN_A_JOB if compute.cluster != "local" and not outcome.job else ""
        raise ModelError(f"The nominal run failed: {outcome.error}{log}{kept}{where}")
    raw, series = _split(outcome, rules)
    for name, value in raw.layout.split(raw.values[0]).items():
        print(f"  {name} = {_described(series.get(name, value))}")
    print(f"  It took {outcome.duration:.3g} s.\n")
    for remark in remarks:
        print(f"Warning: {remark}")
    block = Block(point[None])
    run = block.evaluated(raw.laid_out(raw.layout), {name: [own] for name, own in series.items()})
    return History((run,), raw.layout), RunCost(outcome.duration, len(outcome.values), folder_bytes)


def _disk_bytes(folder: Path) -> int:
    """Without the shared files, which are there only once."""
    facts = (path.lstat() for path in (folder, *folder.rglob("*")) if path.exists())
    return sum(_BLOCK_BYTES * f.st_blocks for f in facts if f.st_nlink == 1 or S_ISDIR(f.st_mode))


def _described(output: Series | Floats) -> str:
    value = output.values if isinstance(output, Series) else output
    shown = ", ".join(f"{number:.10g}" for number in np.atleast_1d(value)[:_SHOWN_STEPS])
    more = ", ..." if value.size > _SHOWN_STEPS else ""
    span = f", from {output.axis.span_label}" if isinstance(output, Series) else ""
    return f"[{shown}{more}] ({count(value.size, 'step')}{span})" if value.ndim else shown


def _split(outcome: Outcome, rules: OutputRules) -> tuple[RawRuns, dict[str, Series]]:
    shape = RunShape(Layout(outcome.lengths))
    values, series = shape.split(outcome.values, rules.missing, {})
    return RawRuns(shape.layout, np.frombuffer(values, DOUBLE)[None], rules.missing), series


def _judged(outcome: Outcome, rules: OutputRules) -> tuple[Outcome, list[str]]:
    """The outcome, with an error only if a campaign would count it as failed; and warnings."""
    if not outcome.values:
        return outcome, []
    raw = _split(outcome, rules)[0]
    (verdict,) = raw.verdicts(raw.layout, rules.used(raw.layout), [outcome.error])
    if verdict.failed:
        return outcome._replace(error=verdict.error), []
    remarks = [f"No stage uses it, but {fault}" for fault in verdict.error.splitlines()]
    return outcome._replace(error=""), remarks + [scalar_warning(n) for n, _ in outcome.scalars]
