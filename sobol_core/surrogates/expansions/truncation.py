"""Finite sets of candidate multi-indices."""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError
from sobol_core.surrogates.expansions.tensor import TensorBasis

# At 2,000 runs, their values take 320 MB.
MAX_CANDIDATES = 20_000


def hyperbolic_set(
    basis: TensorBasis, degree: int, q: float = 1.0, limit: int = MAX_CANDIDATES
) -> Integers | None:
    """The multi-indices whose degrees have a q-norm from 1 to `degree`; q = 1 is total degree.

    None if they are more than `limit`.
    """
    costs = [family.degrees.astype(float) ** q for family in basis.families]
    return _affordable(costs, degree**q * (1 + 1e-12), limit)


def largest_products(eigenvalues: Sequence[Floats], count: int, limit: int) -> Integers:
    """The `count` or more multi-indices of largest eigenvalue, less the constant that leads.

    Each input's eigenvalues descend from 1. Equal products stay together (Pronzato's 4.5), so that
    like inputs are treated alike: all are kept, or if that would pass `limit`, none.
    """
    costs = [-np.log(values) for values in eigenvalues]
    cheapest = np.zeros(1)
    for own in costs:
        cheapest = np.sort(np.add.outer(cheapest, own), axis=None)[:count]
    multi_indices = _affordable(costs, cheapest[-1] + 1e-7, limit)
    if multi_indices is None:
        multi_indices = _affordable(costs, cheapest[-1] - 1e-7, count)
    assert multi_indices is not None
    return multi_indices


def _affordable(all_costs: Sequence[Floats], budget: float, limit: int) -> Integers | None:
    """The non-constant multi-indices whose ascending costs sum to at most `budget`.

    They are counted input by input, so a set over `limit` is refused before it takes any memory.
    """
    spent = np.zeros(1)
    stages = []
    for costs in all_costs:
        counts = np.searchsorted(costs, budget - spent, side="right")
        if counts.sum() > limit + 1:
            return None
        parents = np.repeat(np.arange(len(spent)), counts)
        functions = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        spent = np.minimum(spent[parents] + costs[functions], budget)
        stages.append((parents, functions))
    multi_indices = np.empty((len(spent) - 1, len(stages)), dtype=np.int64)
    rows = np.arange(1, len(spent))
    for column, (parents, functions) in reversed(list(enumerate(stages))):
        multi_indices[:, column], rows = functions[rows], parents[rows]
    return multi_indices


def single_functions(basis: TensorBasis, degree: int) -> Integers:
    """The multi-indices that involve one input, up to `degree`."""
    places = np.flatnonzero((basis.degrees > 0) & (basis.degrees <= degree))
    columns = basis.columns[places]
    multi_indices = np.zeros((len(places), len(basis.families)), dtype=np.int64)
    multi_indices[np.arange(len(places)), columns] = places - basis.offsets[columns]
    return multi_indices


def candidate_set(basis: TensorBasis, degree: int, q: float = 1.0) -> Integers:
    """`hyperbolic_set` for a degree that the user chose."""
    multi_indices = hyperbolic_set(basis, degree, q)
    if multi_indices is None:
        raise InputError(
            f"degree {degree} in {len(basis.families)} inputs gives over {MAX_CANDIDATES:,} "
            "candidate terms; lower degree or q_norm, or leave degree out.",
            "degree",
        )
    return multi_indices
