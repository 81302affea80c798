"""Runs of an earlier study as points of today's input space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.parsing import Constant
from sobol_core.inputs.space import InputSpace

Values = Sequence[Constant] | np.ndarray


class Placed(NamedTuple):
    """`points` (n, d) mean something only in the rows that are `inside` the space."""

    points: Floats
    inside: Booleans


def place(space: InputSpace, columns: Mapping[str, Values]) -> Placed:
    """`columns` holds every input of some runs, constants too, as the model got them.

    An input that they lack has the value that it `was`. Without one, or with an input that today's
    study lacks, nothing says that they were runs of today's model, and none is inside.
    """
    count = len(next(iter(columns.values())))
    known = {name: [value] * count for name, value in space.former.items()} | dict(columns)
    if known.keys() != {*space.names, *space.constants}:
        return Placed(np.zeros((count, space.dimension)), np.zeros(count, bool))
    points = np.column_stack([encoded(each, known[name]) for name, each in space.by_name.items()])
    inside = contains(space, points)
    for name, value in space.constants.items():
        inside &= equal(known[name], value)
    return Placed(points, inside)


def with_former_values(earlier: InputSpace, space: InputSpace) -> InputSpace:
    """The `earlier` space, with the inputs that `space` has since added as constants."""
    added = {name: value for name, value in space.former.items() if name not in earlier.names}
    return replace(earlier, constants={**added, **earlier.constants})


def contains(space: InputSpace, points: Floats) -> Booleans:
    """Whether the inputs' distribution can give each point."""
    inside = np.ones(len(points), bool)
    for values, distribution in zip(points.T, space.distributions, strict=True):
        low, high = distribution.support
        inside &= (low <= values) & (values <= high)
        if distribution.is_discrete:
            inside &= distribution.frozen.pmf(np.nan_to_num(values)) > 0
    for factor in space.factors:
        if factor.kind == "ordered":
            inside &= (np.diff(points[:, factor.columns], axis=1) >= 0).all(axis=1)
    for columns, fractions in space.fractions:
        inside &= fractions.contains(points[:, columns])
    return inside


def encoded(distribution: Distribution, values: Values) -> Floats:
    """As a column of points holds them; NaN for a value of another kind, or an unknown label."""
    if distribution.labels is not None:
        places = {_typed(label): place for place, label in enumerate(distribution.labels)}
        return np.array([places.get(_typed(value), np.nan) for value in _listed(values)], float)
    if isinstance(values, np.ndarray) and values.dtype.kind in "if":
        return values.astype(float)
    return np.array([np.nan if isinstance(v, bool | str) else v for v in _listed(values)], float)


def equal(values: Values, constant: Constant) -> Booleans:
    wanted = _typed(constant)
    return np.array([_typed(value) == wanted for value in _listed(values)], bool)


def _listed(values: Values) -> Sequence[Constant]:
    return values.tolist() if isinstance(values, np.ndarray) else values


def _typed(value: Constant) -> tuple[bool, Constant]:
    """As in the keys of runs, 1 is 1.0, but not true."""
    return isinstance(value, bool), value
