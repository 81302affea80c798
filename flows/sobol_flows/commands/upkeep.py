"""`sobol reread` and `sobol verify`."""

import shutil
import uuid
from contextlib import ExitStack
from pathlib import Path

from sobol_core.errors import InputError, ModelError, located
from sobol_flows.session.opening import (
    campaign_folder,
    compute_settings,
    open_session,
    study_models,
)
from sobol_flows.study.sections import Study
from sobol_tasks.campaign import rereading
from sobol_tasks.campaign.drift import compare_runs
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.campaign.jobs import drop_jobs
from sobol_tasks.ledger.database import Ledger


def reread(path: Path, directory: Path | None) -> None:
    study = Study.load(path)
    folder = campaign_folder(study, directory)
    with located(file=study.path), Ledger(folder), Ledger(folder, writer=True) as ledger:
        models = study_models(study)
        if not any(model.settings.command for model in models):
            raise InputError("only a command leaves folders to read; this has none.", "model")
        for level, model in enumerate(models):
            if counts := rereading.reread(ledger, level, model):
                print(
                    f"{model.recipe.key}: {counts.read:,} runs read again, "
                    f"{counts.failed:,} failed, {counts.gone:,} had no folder left."
                )
    with open_session(study, folder) as session:
        if session.advance():
            print("The results now ask for more runs; `sobol run` makes them.")
        session.publish()


def verify(
    path: Path, directory: Path | None, workers: int | None, count: int, tolerance: float
) -> None:
    if count < 1:
        raise InputError("give a number from 1 up.", "--runs")
    study = Study.load(path)
    folder = campaign_folder(study, directory)
    with located(file=study.path), Ledger(folder) as ledger:
        compute = compute_settings(study, workers)
        # A name of its own, since the folder is removed, and the campaign's may be the user's too.
        runs = folder / f"verify-{uuid.uuid4().hex[:8]}"
        with ExitStack() as stack:
            own = None
            if compute.jobs == "per_run":  # No later call would collect these, so they end with it.
                compute = compute.model_copy(update={"max_time": None})
                own = stack.enter_context(Ledger(runs, writer=True))
                stack.callback(drop_jobs, own)
            evaluator = Evaluator(study_models(study), compute, study.folder, runs, own)
            stack.callback(evaluator.close)
            comparisons = compare_runs(ledger, evaluator, count)
    drifted = [run for run in comparisons if not run.difference <= tolerance]
    for run in drifted:
        print(f"{run.run}: {run.remark}")
    if drifted:
        raise ModelError(
            f"The model has drifted: {len(drifted)} of {len(comparisons)} repeated runs differ. "
            + (f"Their folders are in {runs}. " if runs.exists() else "")
            + 'To make all runs anew, change [model] version and set on_change = "restart".'
        )
    shutil.rmtree(evaluator.runs_folder, ignore_errors=True)
    print(f"All {len(comparisons)} repeated runs agree with the stored ones.")
