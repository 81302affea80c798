"""The candidates of each round of the adaptive search, and the priority of each.

The coefficients of real models fall off roughly as a product over the inputs. So the selected terms
foretell the size of their neighbours, which are the terms that differ from one in a single input.
The largest are the next candidates, and enter the path sooner.
"""

from functools import lru_cache

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.expansions.sparse import SparseFit, low_degrees_first
from sobol_core.surrogates.expansions.tensor import BasisValues, TensorBasis
from sobol_core.surrogates.expansions.truncation import hyperbolic_set, single_functions

# Priorities as sharp as the foretold coefficients (power 1/2) would never let a surprise in.
_PRIORITY_POWER = 1 / 3
# The share of a function's variance that is expected of the unused ones beside it.
_DECAY = 0.03
# The most interactions that an exploring round adds, few beside its hundreds of neighbours.
_STRAYS = 30


def first_candidates(basis: TensorBasis, runs: int) -> tuple[Integers, Floats]:
    """A hyperbolic set of up to twice as many terms as runs, in which low degrees come first."""
    candidates = _widest_set(basis, 0.5, int(np.clip(2 * runs, 60, 600)), 2)
    return candidates, low_degrees_first(basis, candidates)


def next_candidates(
    table: BasisValues, fit: SparseFit, *, explore: bool
) -> tuple[Integers, Floats]:
    """The terms of a fit to a standardised output, and those that promise to improve it."""
    active, squares = fit.expansion.multi_indices, fit.expansion.coefficients[:, 0] ** 2
    limit = int(np.clip(2 * len(table), 120, 700))
    strays, found = _strays(table, fit.residuals) if explore else (active[:0], squares[:0])
    neighbours, foretold = _neighbours(fit, len(active) + limit)
    listed = np.vstack([active, strays, neighbours])
    # No missing term can be much larger than all that is missing.
    promise = np.r_[squares, found, np.minimum(foretold, 3 * fit.error)]
    keys = listed @ _codes(listed.shape[1])
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    best = np.zeros(len(first))
    np.maximum.at(best, same, promise)
    order = np.argsort(first)
    return listed[first[order]], best[order] ** _PRIORITY_POWER


@lru_cache(maxsize=32)
def _widest_set(basis: TensorBasis, q: float, limit: int, least_degree: int) -> Integers:
    """The hyperbolic set of the highest degree within `limit`, or else single functions."""
    widest = single_functions(basis, least_degree)
    for degree in range(2, 13):
        wider = hyperbolic_set(basis, degree, q, limit)
        if wider is None:
            break
        widest = wider
    return widest


def _neighbours(fit: SparseFit, limit: int) -> tuple[Integers, Floats]:
    """The neighbours of the terms and of the constant with the largest foretold squares."""
    basis = fit.expansion.basis
    dimension = len(basis.families)
    parents = np.vstack([np.zeros(dimension, dtype=np.int64), fit.expansion.multi_indices])
    squares = np.r_[1.0, fit.expansion.coefficients[:, 0] ** 2 + 1e-30]
    places = parents + basis.offsets
    mass = np.bincount(places.ravel(), np.repeat(squares, dimension), len(basis.degrees))
    mass = np.where(mass > 0, mass, _unused_mass(fit, mass.astype(float)))
    moves = np.argsort(-mass, kind="stable")[: dimension + limit]
    columns = basis.columns[moves]
    foretold = ((squares[:, None] / mass[places])[:, columns] * mass[moves]).ravel()
    # A term is reached from several parents, and each parent is its own neighbour in every input.
    foretold[(places[:, columns] == moves).ravel()] = 0
    count = min(4 * limit, int(np.count_nonzero(foretold)))
    top = np.sort(np.argpartition(-foretold, count - 1)[:count])
    top = top[np.argsort(-foretold[top], kind="stable")]
    parent, move = np.divmod(top, len(moves))
    column, codes = columns[move], _codes(dimension)
    keys = (parents @ codes)[parent] + (moves[move] - places[parent, column]) * codes[column]
    unique, first = np.unique(keys, return_index=True)
    kept = np.sort(first[unique != 0])[:limit]
    children = parents[parent[kept]]
    children[np.arange(len(kept)), column[kept]] = (moves - basis.offsets[columns])[move[kept]]
    return children, foretold[top[kept]]


def _unused_mass(fit: SparseFit, mass: Floats) -> Floats:
    """A guess at the variance carried by each one-input function that no term uses yet."""
    basis = fit.expansion.basis
    used = np.zeros((len(basis.families), basis.degrees.max() + 3))
    np.maximum.at(used, (basis.columns, basis.degrees), mass)
    used[:, 0] = 0
    # Any input may hide a term just too small to have been detected.
    undetected = 4 * fit.error / len(fit.residuals) * 0.5 ** np.arange(used.shape[1])
    guess = np.tile(undetected, (len(used), 1))
    # Two degrees on as well as one, since a symmetric effect has only every other degree.
    for shift in (1, 2):
        guess[:, shift:] = np.maximum(guess[:, shift:], _DECAY * used[:, :-shift])
        guess[:, :-shift] = np.maximum(guess[:, :-shift], _DECAY * used[:, shift:])
    return np.minimum(guess[basis.columns, basis.degrees], 3 * fit.error)


def _strays(table: BasisValues, residuals: Floats) -> tuple[Integers, Floats]:
    """Low-degree interactions that the residuals follow most, with their squared coefficients.

    No neighbour leads to an interaction whose inputs have no effect alone, such as x * y about 0.
    """
    basis = table.basis
    left, right = _widest_set(basis, 1.0, 300, 1), np.flatnonzero(np.isin(basis.degrees, (1, 2)))
    weighted, single = table.products(left) * residuals, table.values[right]
    sums = weighted @ single.T
    scores = sums**2 / (weighted**2 @ single.T**2 + 1e-300)
    scores[left[:, basis.columns[right]] > 0] = 0
    top = np.argsort(-scores.ravel(), kind="stable")[: min(_STRAYS, np.count_nonzero(scores))]
    row, move = np.divmod(top[scores.ravel()[top] > np.log(max(scores.size, 1)) / 2], len(right))
    strays, columns = left[row], basis.columns[right[move]]
    strays[np.arange(len(row)), columns] = right[move] - basis.offsets[columns]
    return strays, (sums[row, move] / len(residuals)) ** 2


@lru_cache(maxsize=8)
def _codes(dimension: int) -> Integers:
    """Fixed odd numbers that hash a multi-index; a collision would only lose one candidate."""
    return np.random.default_rng(0).integers(2**62, size=dimension) | 1
