"""What `[compute]` adds to a model's recipe, and what a command implies for `[compute]`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sobol_core.errors import InputError
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.models.messages import Recipe

_RANK_OPTION = r"\s--?(?:n|np|ntasks)[ =]*[\"']?"
# An MPI launcher that starts a rank on each core, also inside the text of `sh -c`.
_RANK_ON_EACH_CORE = re.compile(
    r"\b(?:mpirun|mpiexec|orterun|srun|aprun|jsrun|ibrun)\b"
    rf"(?:(?!{_RANK_OPTION}[\d{{$])[^;|&\n])*"  # A second such option is the solver's own.
    rf"{_RANK_OPTION}\{{\s*cores\s*(?::[^}}]*)?\}}"
)


def placed(recipe: Recipe, compute: ComputeSettings, runs_folder: Path) -> Recipe:
    """The recipe as a host gets it. A job has run the `setup` lines in its script already."""
    is_queued = compute.cluster != "local"
    return replace(
        recipe,
        runs_folder=str(runs_folder),
        cores=compute.cores_per_run,
        ranks=_ranks(recipe, compute),
        shares_cores=not is_queued or "cores" in compute.options,
        setup=() if is_queued else compute.setup,
        grace_time=compute.grace_time,
    )


def with_implied_ranks(compute: ComputeSettings, recipes: Iterable[Recipe]) -> ComputeSettings:
    """The settings for a pool, whose jobs must have the tasks that any of these models starts."""
    ranks = max(_ranks(recipe, compute) for recipe in recipes)
    return compute.model_copy(update={"ranks": ranks}) if ranks > 1 else compute


def _ranks(recipe: Recipe, compute: ComputeSettings) -> int:
    command = " ".join(recipe.command.arguments) if recipe.command else ""
    if "cores" in recipe.names or not _RANK_ON_EACH_CORE.search(command):
        return compute.ranks_per_run
    if compute.ranks not in (None, compute.cores_per_run):
        raise InputError(
            f"this starts {compute.cores_per_run} ranks, but compute.ranks is {compute.ranks}; "
            "write {ranks} in place of {cores}, or remove compute.ranks.",
            f"{recipe.key}.command",
        )
    return compute.cores_per_run
