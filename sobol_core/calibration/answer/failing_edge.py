"""Whether a search ended against a region in which runs fail, and which inputs bound that."""

import math

import numpy as np
from scipy import optimize, special, stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.search.viability import Viability

# A smaller gain is within the kriging's own error: this share of the near-optimal margin,
_SHARE_OF_MARGIN = 0.1
# or this share of the objective, whichever is less.
_SHARE_OF_OBJECTIVE = 0.01
# Shared among the inputs, so that failures are seldom pinned on one that has no part in them.
_FALSE_ALARM_RATE = 0.05
# A search's few failures cannot single out more inputs than this.
_MOST_DRIVERS = 5
# More runs than this add time, and little evidence.
_MOST_RUNS = 1000
# The prior variance of a coefficient, which keeps it finite where an edge is sharp.
_COEFFICIENT_VARIANCE = 1000.0
# The shares of the way downhill at which the odds of success are looked at.
_STEPS = np.linspace(0.05, 1, 20)[:, None]


def edge_doubt(
    runs: KnownRuns, viability: Viability, way: Floats, losses: Floats, cutoff: float
) -> str | None:
    """A doubt if going downhill from the best run leads to where the search would not go.

    The `way` has the coordinates of that run and of the bottom, with the predicted `losses`.
    """
    (start, bottom), (here, there) = way, losses
    path = runs.domain.snap(start + _STEPS * (bottom - start))
    least = min(_SHARE_OF_MARGIN * (cutoff - here), _SHARE_OF_OBJECTIVE * runs.scale(here))
    if here - there <= max(least, 0) or not viability.bars(path).any():
        return None
    if not failure_drivers(runs.coordinates, runs.succeeded):
        return (
            "The search ended short of a better point, held back because runs fail near it. "
            f"{describe_search_failures(runs)} If they are random, mend their cause."
        )
    return (
        "The search ended at the edge of a region where runs fail, with the objective still "
        "improving towards it, so a better point may lie along that edge. "
        f"{describe_search_failures(runs)} If failing stands for a limit, let those runs finish, "
        "and state the limit in calibration.constraints."
    )


def describe_search_failures(runs: KnownRuns) -> str:
    """How many of the search's own runs failed, and what all the runs say of where."""
    domain, places = runs.domain, []
    for i in failure_drivers(runs.coordinates, runs.succeeded):
        column = domain.columns[i]
        distribution = domain.space.distributions[column]
        values = runs.points[~runs.succeeded, column]
        if distribution.labels is None:
            low, high = f"{values.min():.4g}", f"{values.max():.4g}"
            where = f"at {low}" if low == high else f"from {low} to {high}"
        else:
            where = ", ".join(map(str, distribution.decode(np.unique(values))))
        places.append(f"{domain.names[i]} ({where})")
    cause = f"depends on {' and '.join(places)}" if places else "follows no input clearly"
    return f"{runs.failed} of {runs.own.sum()} runs failed, and failure {cause}."


def failure_drivers(coordinates: Floats, succeeded: Booleans) -> list[int]:
    """The inputs that tell failed runs from good ones, by stepwise logistic regression.

    A search's runs are no sample of the space, so a test of each input alone would blame those in
    which the runs have gathered. The edge is taken as flat, or as curved if that fits much better.
    """
    if succeeded.all() or not succeeded.any():
        return []
    step = math.ceil(len(succeeded) / _MOST_RUNS)
    centred = ((coordinates - coordinates.mean(axis=0)) / (coordinates.std(axis=0) + 1e-12))[::step]
    return min(_stepwise(centred, succeeded[::step], degree) for degree in (1, 2))[1]


def _stepwise(centred: Floats, succeeded: Booleans, degree: int) -> tuple[float, list[int]]:
    """The least penalised deviance, and its inputs. Two may tell much where each tells little."""
    size = centred.shape[1]
    penalty = stats.chi2.isf(_FALSE_ALARM_RATE / size, degree)

    def scored(columns: list[int]) -> tuple[float, list[int]]:
        powers = [centred[:, columns] ** power for power in range(1, degree + 1)]
        terms = np.column_stack([np.ones(len(centred)), *powers])
        return _deviance(terms, succeeded) + penalty * len(columns), sorted(columns)

    path = [scored([])]
    for _ in range(min(size, _MOST_DRIVERS)):
        chosen = path[-1][1]
        path.append(min(scored([*chosen, i]) for i in range(size) if i not in chosen))
    while chosen := path[-1][1]:
        path.append(min(scored([j for j in chosen if j != i]) for i in chosen))
    return min(path)


def _deviance(terms: Floats, succeeded: Booleans) -> float:
    """-2 log posterior at the mode of a logistic regression on `terms` (n, p)."""
    signed = np.where(succeeded, 1.0, -1.0)[:, None] * terms

    def cost(weights: Floats) -> tuple[float, Floats]:
        scores, pull = signed @ weights, weights / _COEFFICIENT_VARIANCE
        slope = pull - special.expit(-scores) @ signed
        return weights @ pull / 2 - special.log_expit(scores).sum(), slope

    return 2 * optimize.minimize(cost, np.zeros(terms.shape[1]), jac=True, method="L-BFGS-B").fun
