"""Designs that minimise the posterior variance of the indices (Pronzato 2017, section 6).

`gradients` (M, J) holds the indices' derivatives in the coefficients, so that their covariance is
proportional to gradients' C gradients. Each design picks distinct rows of `candidates`.
"""

from typing import Literal

import numpy as np
from scipy import linalg

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.expansions.bayesian import Rows, covariance_after, matrix_root

Criterion = Literal["D", "A", "MV"]
# Bounds on time: both searches usually end sooner by their own rules.
_EXCHANGES_PER_POINT = 4
_MEASURE_STEPS = 150
# A measure is accepted once no other can lower its criterion by more than this share.
_MEASURE_GAP = 0.005


class PlannedRuns:
    """The covariance of the indices, kept up to date as runs at the candidates are planned."""

    def __init__(self, covariance: Floats, gradients: Floats, candidates: Rows) -> None:
        self.candidates = candidates
        self._covariance = covariance
        spread = candidates.functions @ covariance
        self.index_covariance = gradients.T @ covariance @ gradients
        # Of the model's value at each candidate: its variance, and its covariance with the indices.
        self.variance = np.sum(spread * candidates.functions, axis=1)
        self.relevance = spread @ gradients

    def add(self, candidate: int, runs: float = 1.0) -> None:
        """Plan `runs` runs at a candidate; a negative number takes them back."""
        functions, noise = self.candidates.functions, self.candidates.noise[candidate] / runs
        shared = functions @ (self._covariance @ functions[candidate])
        total, own = noise + shared[candidate], self.relevance[candidate].copy()
        self.index_covariance = self.index_covariance - np.outer(own, own / total)
        self.relevance -= np.outer(shared, own / total)
        self.variance -= shared**2 / total
        row = Rows(functions[[candidate]], np.array([noise]))
        self._covariance = covariance_after(self._covariance, row)

    def gains(self, criterion: Criterion, runs: float = 1.0) -> Floats:
        """How far `add(candidate, runs)` would lower the criterion, for each one (6.2 to 6.4)."""
        total = self.candidates.noise / runs + self.variance
        if criterion == "MV":
            variances = self.index_covariance.diagonal()
            return variances.max() - (variances - self.relevance**2 / total[:, None]).max(axis=1)
        relevance = self.relevance
        if criterion == "D":
            # Indices can be linearly dependent, as Shapley effects are by summing to 1.
            values, vectors = linalg.eigh(self.index_covariance)
            free = values > 1e-9 * max(values[-1], 0)
            relevance = relevance @ (vectors[:, free] / np.sqrt(values[free]))
        return np.einsum("qj,qj->q", relevance, relevance) / total

    def add_best(self, chosen: list[int], criterion: Criterion) -> None:
        gains = self.gains(criterion)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        self.add(chosen[-1])

    def fill(self, chosen: list[int], count: int, criterion: Criterion) -> list[int]:
        """Plan the `chosen` candidates, and then the best ones until there are `count`."""
        for candidate in chosen:
            self.add(candidate)
        while len(chosen) < count:
            self.add_best(chosen, criterion)
        return chosen


def greedy_design(
    covariance: Floats, gradients: Floats, candidates: Rows, count: int, criterion: Criterion
) -> Integers:
    """The best next point, `count` times over: no outputs are needed in between."""
    return np.array(PlannedRuns(covariance, gradients, candidates).fill([], count, criterion))


def exchange_design(
    covariance: Floats, gradients: Floats, candidates: Rows, count: int, criterion: Criterion
) -> Integers:
    """The greedy design; then the best point is added and the least missed dropped (6.2.1)."""
    plan = PlannedRuns(covariance, gradients, candidates)
    chosen = plan.fill([], count, criterion)
    for _ in range(_EXCHANGES_PER_POINT * count):
        plan.add_best(chosen, criterion)
        gains = plan.gains(criterion, runs=-1)[chosen]
        dropped = int(gains.argmax())
        if dropped == count or gains[dropped] <= gains[count] * (1 - 1e-9):
            break
        plan.add(chosen.pop(dropped), runs=-1)
    return np.array(chosen[:count])


def optimal_measure(covariance: Floats, gradients: Floats, candidates: Rows, runs: int) -> Floats:
    """The A-optimal shares of `runs` runs among the candidates (6.9), by multiplicative steps."""
    # In coordinates where the coefficients and the noise are standard.
    root = matrix_root(covariance)
    white = candidates.functions @ root / np.sqrt(candidates.noise)[:, None]
    aims = root.T @ gradients
    weights = np.full(len(white), 1 / len(white))
    for _ in range(_MEASURE_STEPS):
        held = weights > 1e-3 / len(white)
        scaled = white[held] * np.sqrt(runs * weights[held, None])
        information = scaled.T @ scaled + np.eye(len(aims))
        solved = linalg.cho_solve(linalg.cho_factor(information), aims)
        slopes = runs * np.sum((white @ solved) ** 2, axis=1)
        # By convexity, the steepest slope bounds what any other measure could gain.
        if slopes.max() - weights @ slopes <= _MEASURE_GAP * np.sum(aims * solved):
            break
        weights = np.maximum(weights * slopes**0.8, 1e-300)
        weights = np.maximum(weights / weights.sum(), 1e-6 / len(white))
    weights[weights <= 1e-3 / len(white)] = 0
    return weights / weights.sum()


def measure_design(
    covariance: Floats, gradients: Floats, candidates: Rows, count: int, criterion: Criterion
) -> Integers:
    """The optimal measure's support, merged down to `count` points (algorithm 1).

    Its lightest point goes to the one where weight does most good. A support that is too small
    is filled greedily.
    """
    weights = optimal_measure(covariance, gradients, candidates, count)
    support = np.flatnonzero(weights)
    runs, rows = count * weights[support], candidates.at(support)
    spent = covariance_after(covariance, Rows(rows.functions, rows.noise / runs))
    merging, left = PlannedRuns(spent, gradients, rows), list(range(len(support)))
    while len(left) > count:
        lightest = left.pop(int(runs[left].argmin()))
        slopes = np.sum(merging.relevance[left] ** 2, axis=1) / rows.noise[left]
        heir = left[int(slopes.argmax())]
        merging.add(heir, runs[lightest])
        merging.add(lightest, -runs[lightest])
        runs[heir] += runs[lightest]
    plan = PlannedRuns(covariance, gradients, candidates)
    return np.array(plan.fill(support[left].tolist(), count, criterion))


def prior_gradients(eigenvalues: Floats, shares: Floats) -> Floats:
    """What stands in for `gradients` before any run (6.6), without the constant's row."""
    indices = shares @ eigenvalues / eigenvalues.sum()
    return np.diag(np.sqrt(eigenvalues * np.sum((shares - indices[:, None]) ** 2, axis=0)))


DESIGNS = {"greedy": greedy_design, "exchange": exchange_design, "measure": measure_design}
