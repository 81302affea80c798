"""`sobol check`."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from sobol_core.errors import ModelError, located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.outputs import Layout
from sobol_core.loop.returned import scalar_warning
from sobol_core.loop.usage import joint_usage
from sobol_core.presentation.tables import input_table
from sobol_flows.commands.terminal import print_table
from sobol_flows.session.opening import study_models
from sobol_flows.study.sections import Study
from sobol_flows.study.warnings import study_warnings
from sobol_tasks.campaign.evaluation import model_columns
from sobol_tasks.files.run_keys import DOUBLE
from sobol_tasks.ledger.verdicts import OutputRules, RawRuns
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch, Outcome
from sobol_tasks.models.receipts import attempt_folder
from sobol_tasks.models.recipe import PreparedModel
from sobol_tasks.publishing.view import describe_inputs

_NAME = "r" + "0" * 16  # Of the same form as a run's name, which a solver may be given.
_SHOWN_STEPS = 5  # Of a series: what fits on one line.


def check_study(path: Path) -> None:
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
        if not models[0].can_run:
            print("The study is valid. It has no model: make its runs with `sobol ask` and `tell`.")
            return
        usage, cores = joint_usage(stage.usage for stage in stages), study.compute.cores_per_run
        layouts = [
            _nominal_run(model, space, cores, OutputRules(model.settings.missing, usage))
            for model in models
            if model.can_run
        ]
        for stage in stages:
            stage.check(layouts[0])
    print("The study is valid.")


def _nominal_run(model: PreparedModel, space: InputSpace, cores: int, rules: OutputRules) -> Layout:
    if faults := space.faults(space.nominal[None, :]):
        raise ModelError(f"The nominal run cannot be made, since {faults[0]}.")
    runs = Path(tempfile.mkdtemp(prefix="sobol-check-"))
    batch = Batch(model_columns(model, space.columns(space.nominal[None, :])), [_NAME], [1])
    print(f"Running {model.recipe.key} at the nominal values...", flush=True)
    outcome, remarks = None, list[str]()
    try:
        with Host(replace(model.recipe, runs_folder=str(runs), cores=cores)) as host:
            outcome, remarks = _judged(host.run(batch)[0], rules)
    finally:
        if not (outcome and outcome.error and outcome.attempt):
            shutil.rmtree(runs)
    if outcome.error:
        log = f"\nThe end of its log:\n{outcome.log}" if outcome.log else ""
        folder = attempt_folder(runs, _NAME, outcome.attempt)
        kept = f"\nIts folder: {folder}" if outcome.attempt else ""
        raise ModelError(f"The nominal run failed: {outcome.error}{log}{kept}")
    layout = Layout(outcome.lengths)
    for name, value in layout.split(np.frombuffer(outcome.values, DOUBLE)).items():
        shown = ", ".join(f"{number:.10g}" for number in np.atleast_1d(value)[:_SHOWN_STEPS])
        more = ", ..." if value.size > _SHOWN_STEPS else ""
        print(f"  {name} = " + (f"[{shown}{more}] ({value.size} steps)" if value.ndim else shown))
    print(f"  It took {outcome.duration:.3g} s.\n")
    for remark in remarks:
        print(f"Warning: {remark}")
    return layout


def _judged(outcome: Outcome, rules: OutputRules) -> tuple[Outcome, list[str]]:
    """The outcome, with an error only if a campaign would count it as failed; and warnings."""
    if not outcome.values:
        return outcome, []
    layout = Layout(outcome.lengths)
    raw = RawRuns(layout, np.frombuffer(outcome.values, DOUBLE)[None], rules.missing)
    (verdict,) = raw.verdicts(layout, rules.used(layout), [outcome.error])
    if verdict.failed:
        return outcome._replace(error=verdict.error), []
    remarks = [f"No stage uses it, but {fault}" for fault in verdict.error.splitlines()]
    return outcome._replace(error=""), remarks + [scalar_warning(n) for n, _ in outcome.scalars]
