"""PEST's observations as one table, by which the model groups them and a calibration fits them."""

import pandas as pd

from sobol_core.errors import InputError, located, suggest
from sobol_tasks.files.pest.control import ControlFile
from sobol_tasks.models.instruction_files import observation_sources

# So few predictions read best under their own names. More are kept as one series a group.
_MOST_NAMED = 20


def observation_table(case: ControlFile) -> pd.DataFrame:
    """The columns name, group, value and weight. Our weights multiply the squared residuals."""
    _check_names(case)
    observations = list(case.observations.values())
    fitted = {observation.group for observation in observations if observation.weight}
    named = {observation.name for observation in observations if observation.group not in fitted}
    if len(named) > _MOST_NAMED or not named.isdisjoint(fitted):
        named = set()
    rows = [
        (name, group, value, float(f"{weight**2:.15g}"))
        for name, value, weight, group in observations
        if name not in named
    ]
    return pd.DataFrame(rows, columns=["name", "group", "value", "weight"])


def _check_names(case: ControlFile) -> None:
    with located(file=case.path):
        sources = observation_sources(case.instructions, case.path.parent)
        for name in case.observations:
            if name not in sources:
                raise InputError(f"no instruction file reads {name!r}. {suggest(name, sources)}")
        for name, source in sources.items():
            if name not in case.observations:
                raise InputError(f"{source} reads {name!r}; list it under `* observation data`.")
