"""The columns `flow[0]`, `flow[1]`, ... that hold the steps of a series."""

from collections.abc import Iterable

from sobol_core.errors import InputError
from sobol_core.loop.outputs import split_step


def output_of(column: str) -> str:
    return split_step(column)[0]


def step_columns(name: str, columns: Iterable[str]) -> list[str]:
    """The columns of the series, in the order of its steps; none if there is no such series."""
    steps = {}
    for column in columns:
        stem, step = split_step(column)
        if stem == name and step is not None:
            steps[step] = column
    if gaps := set(range(len(steps))) - steps.keys():
        raise InputError(
            f"the series {name!r} lacks its column '{name}[{min(gaps)}]'; number its columns "
            "from 0, with no gap."
        )
    return [steps[step] for step in sorted(steps)]
