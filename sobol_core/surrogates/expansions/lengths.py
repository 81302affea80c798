"""Length scales of the Karhunen-Loeve model by restricted likelihood (Pronzato's remark 4.6).

The search keeps to a grid. Each length costs an eigendecomposition, which a grid lets all inputs
and steps share, and the answer does not then move with the rounding of the outputs.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from sobol_core.arrays import Floats
from sobol_core.surrogates.expansions.eigenfunctions import Fields

# From 1/16 to 64 ranges of the input, and from 1e-10 to 1 variance of the field.
LENGTHS = 2.0 ** np.arange(-4, 6.5, 0.5)
NUGGETS = 10.0 ** np.arange(-10, 0.5, 0.5)
# Bounds on time: each step factorises the runs' covariance, and a sweep steps in every input.
_MOST_RUNS = 300
_SWEEPS = 4
# A step along the grid must gain this much log likelihood, which stops drift where it is flat.
_GAIN = 0.1


def estimate_lengths(fields: Fields, points: Floats, targets: Floats) -> tuple[list[float], float]:
    """A length for each input, and the variance of any noise over that of the field."""
    scaled, targets = fields.coordinates.scale(points[:_MOST_RUNS]), targets[:_MOST_RUNS]
    dimension = scaled.shape[1]

    def factor(column: int, place: int) -> Floats:
        return fields.field(column, float(LENGTHS[place])).prior_covariance(scaled[:, column])

    def with_common(place: int) -> float:
        covariance = factor(0, place)
        for column in range(1, dimension):
            covariance *= factor(column, place)
        return _deviance(targets, covariance, nugget)

    def with_length(column: int, others: Floats, place: int) -> float:
        return _deviance(targets, others * factor(column, place), nugget)

    # Starting with some noise keeps a noisy model from being explained by very short lengths.
    nugget = int(np.searchsorted(NUGGETS, 1e-4))
    places = [_descend(with_common, int(np.searchsorted(LENGTHS, 1.0)), len(LENGTHS))] * dimension
    for _ in range(_SWEEPS):
        start = (*places, nugget)
        later = [np.ones((len(scaled), len(scaled)))]
        for column in range(dimension - 1, 0, -1):
            later.append(later[-1] * factor(column, places[column]))
        earlier = later[0]
        for column in range(dimension):
            objective = partial(with_length, column, earlier * later.pop())
            places[column] = _descend(objective, places[column], len(LENGTHS))
            earlier = earlier * factor(column, places[column])
        nugget = _descend(partial(_deviance, targets, earlier), nugget, len(NUGGETS))
        if (*places, nugget) == start:
            break
    return LENGTHS[places].tolist(), float(NUGGETS[nugget])


def _descend(objective: Callable[[int], float], place: int, size: int) -> int:
    """Walk along a grid for as long as the objective clearly falls."""
    start, lowest = place, objective(place)
    for step in (1, -1):
        while 0 <= place + step < size and (value := objective(place + step)) < lowest - _GAIN:
            place, lowest = place + step, value
        if place != start:
            break
    return place


def _deviance(targets: Floats, covariance: Floats, nugget: int) -> float:
    """Minus the restricted log likelihood. Each column counts by its share of the variance."""
    runs = len(targets)
    try:
        lower = linalg.cholesky(covariance + NUGGETS[nugget] * np.eye(runs), lower=True)
    except linalg.LinAlgError:
        return np.inf
    white = linalg.solve_triangular(lower, np.column_stack([np.ones(runs), targets]), lower=True)
    ones, values = white[:, 0], white[:, 1:]
    squares = np.sum((values - np.outer(ones, ones @ values / (ones @ ones))) ** 2, axis=0)
    weights = targets.var(axis=0) + 1e-300
    misfit = (runs - 1) * np.average(np.log(squares + 1e-300), weights=weights)
    return float(np.log(lower.diagonal()).sum() + (np.log(ones @ ones) + misfit) / 2)
