"""A sparse expansion from given candidates (Dubreuil et al. 2014, sections 2.3 and 2.4).

Least-angle regression orders the candidates. Each leading part of that order is refitted by least
squares, and the part with the smallest corrected leave-one-out error is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.expansions.expansion import Expansion
from sobol_core.surrogates.expansions.lar import least_angle_path
from sobol_core.surrogates.expansions.tensor import BasisValues, TensorBasis

# A bound on time: the refits are quadratic in the terms.
MAX_TERMS = 500
# Below this relative error a further term would only fit rounding.
EXACT = 1e-18


class PrefixFit(NamedTuple):
    """A least-squares fit on the `chosen` candidates. `coefficients[0]` is the constant's."""

    chosen: Integers
    coefficients: Floats
    error: float
    residuals: Floats
    standard_errors: Floats


@dataclass(frozen=True, eq=False)
class SparseFit:
    """`error` is the corrected leave-one-out error over the variance, `residuals` those left out.

    Both are optimistic, since the terms were selected on all the runs.
    """

    expansion: Expansion
    error: float
    residuals: Floats


def fit_sparse(
    table: BasisValues, y: Floats, candidates: Integers, counts: Floats | None = None
) -> SparseFit:
    priorities = low_degrees_first(table.basis, candidates)
    return fit_standardised(lambda y: fit_once(table, y, candidates, counts, priorities), y)


def low_degrees_first(basis: TensorBasis, candidates: Integers) -> Floats:
    """Priorities that keep the many terms of high degree from crowding out the likelier few."""
    return basis.degrees[candidates + basis.offsets].sum(axis=1) ** -1.5


def fit_once(
    table: BasisValues,
    y: Floats,
    candidates: Integers,
    counts: Floats | None,
    priorities: Floats,
    expected: int = 16,
) -> SparseFit:
    """`select` for a standardised y, less the terms that entered early but proved needless."""
    functions = table.products(candidates)
    found = select(functions, y, counts, priorities, expected)
    strength = np.abs(found.coefficients / found.standard_errors)[1:]
    order = found.chosen[np.argsort(-strength, kind="stable")]
    found = best_prefix(functions, y, order, _roots(counts, len(y)))
    coefficients = found.coefficients[:, None]
    expansion = Expansion(table.basis, candidates[found.chosen], coefficients[1:], coefficients[0])
    return SparseFit(expansion, found.error, found.residuals)


def fit_standardised(fit: Callable[[Floats], SparseFit], y: Floats) -> SparseFit:
    """Apply `fit` to y with mean 0 and variance 1, and return it in y's own units."""
    centre = y.mean()
    spread = float(np.std(y - centre)) or 1.0
    found = fit((y - centre) / spread)
    expansion = replace(
        found.expansion,
        coefficients=spread * found.expansion.coefficients,
        mean=centre + spread * found.expansion.mean,
    )
    return SparseFit(expansion, found.error, spread * found.residuals)


def select(
    functions: Floats,
    y: Floats,
    counts: Floats | None = None,
    priorities: Floats | None = None,
    expected: int = 16,
) -> PrefixFit:
    """The best leading part of the path through `functions` (P, n), for a standardised y.

    `counts` says how often each run is repeated, as in a bootstrap sample; its copies are left
    out together. A candidate with a higher priority enters sooner. The path is followed for
    `expected` terms, and on until its error has clearly stopped falling.
    """
    runs = len(y)
    root = _roots(counts, runs)
    centred = functions - (functions @ root**2 / runs)[:, None]
    if counts is not None:
        centred *= root
    lengths = np.sqrt(np.einsum("pn,pn->p", centred, centred))
    lengths[lengths < 1e-8] = np.inf
    centred *= ((1.0 if priorities is None else priorities) / lengths)[:, None]
    limit = max(0, min(MAX_TERMS, runs - 2, int(0.8 * runs)))
    path = least_angle_path(centred, root * y, limit)
    order: list[int] = []
    length = max(expected, 8)
    while True:
        order += [entering for entering, _ in islice(path, length - len(order))]
        best = best_prefix(functions, y, np.array(order, dtype=np.int64), root)
        wanted = int(1.3 * len(best.chosen)) + 8
        if len(order) < length or wanted <= length or best.error <= EXACT:
            return best
        length = max(wanted, int(1.6 * length))


def best_prefix(functions: Floats, y: Floats, order: Integers, root: Floats) -> PrefixFit:
    """The leading part of `order` with the least corrected leave-one-out error.

    For p terms F (n, p) with leverages h, that is mean((e / (1 - h))^2) times the correction
    n / (n - p) (1 + tr (F' F)^-1) (Blatman and Sudret 2011). `root` is the square root of each
    run's weight. One QR factorisation serves all the parts.
    """
    runs, size = len(y), len(order) + 1
    design = np.empty((size, runs))
    design[0], design[1:] = root, functions[order] * root
    packed, reflectors, _, _ = lapack.dgeqrf(design.T, lwork=64 * size, overwrite_a=True)
    inverse = np.triu(lapack.dtrtri(packed[:size])[0])
    q = lapack.dorgqr(packed, reflectors, lwork=64 * size, overwrite_a=True)[0].T
    projections = q @ (root * y)
    residuals = root * y - np.cumsum(q * projections[:, None], axis=0)
    residuals /= np.maximum(1 - np.cumsum(q * q, axis=0), 1e-9)
    terms = np.arange(1, size + 1)
    correction = runs / np.maximum(runs - terms, 1) * (1 + np.cumsum(np.sum(inverse**2, axis=0)))
    errors = np.maximum(np.einsum("kn,kn->k", residuals, residuals) / runs * correction, EXACT)
    kept = int(errors.argmin()) + 1
    inverse = inverse[:kept, :kept]
    return PrefixFit(
        order[: kept - 1],
        inverse @ projections[:kept],
        float(errors[kept - 1]),
        residuals[kept - 1] / root,
        np.sqrt(np.sum(inverse**2, axis=1)),
    )


def _roots(counts: Floats | None, runs: int) -> Floats:
    return np.ones(runs) if counts is None else np.sqrt(counts / counts.mean())
