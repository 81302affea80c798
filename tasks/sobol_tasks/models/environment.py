"""The environment in which a model runs: the user's own, without what Dask and Prefect add."""

import os
import re
import shlex
from collections.abc import Sequence

from sobol_tasks.models.messages import Recipe

# When a worker's job began, which its script notes for the driver.
JOB_START = "SOBOL_JOB_START"
# What numerical libraries read to learn how many threads to start.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "JULIA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Dask's nanny sets these unless the user has. The first slows a solver that allocates much.
_NANNY_DEFAULTS = {"MALLOC_TRIM_THRESHOLD_": "65536", "PYTHONHASHSEED": "6640"}
# The internals of Dask and Prefect, and Prefect's credentials, which a solver might print or log.
_PRIVATE = re.compile(
    rf"{JOB_START}|DASK_INTERNAL_.*|__DASK_.*|PREFECT__.*"
    r"|PREFECT_.*(KEY|AUTH|PASSWORD|TOKEN|SECRET|CONNECTION_URL|HEADERS).*"
)
# Lists the variables that `set_default` has set. Being one itself, it reaches jobs with them.
_OURS = "SOBOL_OWN_VARIABLES"
# Open MPI 4 and 5 bind each rank to one core, counting from the first. A rank's threads would then
# share that core, as would all the runs on one machine.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def set_default(name: str, value: str) -> None:
    """Set a variable for our own processes, unless the user has. No model will see it."""
    if name not in os.environ:
        os.environ[name] = value
        os.environ[_OURS] = f"{os.environ.get(_OURS, '')} {name}".strip()


def model_environment(recipe: Recipe) -> dict[str, str]:
    ours = {_OURS, *os.environ.get(_OURS, "").split()}
    users = {
        name: value
        for name, value in os.environ.items()
        if not (name in ours or _PRIVATE.fullmatch(name) or _NANNY_DEFAULTS.get(name) == value)
    }
    is_unbound = recipe.ranks > 1 and (recipe.shares_cores or recipe.cores > recipe.ranks)
    return (_UNBOUND if is_unbound else {}) | users | _threads(recipe)


def after_setup(recipe: Recipe, program: Sequence[str]) -> list[str]:
    """A command that becomes `program` once the recipe's `setup` lines have run."""
    if not recipe.setup:
        return list(program)
    threads = " ".join(f"{name}={count}" for name, count in _threads(recipe).items())
    script = f"{setup_script(recipe.setup)}\n{threads} exec {shlex.join(program)}"
    return ["bash", "-c", script]


def setup_script(lines: Sequence[str]) -> str:
    """Shell text that runs the user's lines, and exits with a message at the first that fails.

    `set -e` would also reach into the scripts that they source, few of which are written for it.
    The `:` is for a line that is only a comment, since braces may not be empty.
    """
    messages = (shlex.quote(f"compute.setup failed at: {line}") for line in lines)
    return "\n".join(
        f"{{ :; {line}\n}} || {{ echo {message} >&2; exit 1; }}"
        for line, message in zip(lines, messages, strict=True)
    )


def _threads(recipe: Recipe) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(max(1, recipe.cores // recipe.ranks)))
