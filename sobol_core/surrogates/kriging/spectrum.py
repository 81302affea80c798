"""Draws of the unconditioned process, from the Karhunen-Loeve expansion of its kernel.

A draw can be evaluated at any number of points, and no matrix of those points is factorised
(Le Gratiet et al., section 4.3).
"""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.kriging.basis import Hyperparameters, Separable
from sobol_core.surrogates.kriging.coordinates import Measure

# Smaller eigenvalues are rounding.
_SMALLEST_EIGENVALUE = 1e-14


class Spectrum(Separable):
    """At most `size` products of one-dimensional eigenfunctions, with their `variances`.

    Conditioning leaves only the small eigenvalues, so cutting them off would make a surrogate look
    surer than it is. The large ones are all kept, and a random sample of the others carries their
    whole variance. On average over that sample, the covariance is the kernel's.
    """

    def __init__(
        self,
        hyper: Hyperparameters,
        measures: Sequence[Measure],
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self.hyper, self.measures = hyper, measures
        self.variances = np.ones(1)
        terms, extensions = np.zeros((1, 0), dtype=int), []
        for column, (nodes, weights) in enumerate(measures):
            roots = np.sqrt(weights)[:, None]
            matrix = roots * hyper.factor(column, nodes[:, None], nodes) * roots.T
            eigenvalues, vectors = np.linalg.eigh(matrix)
            usable = eigenvalues > _SMALLEST_EIGENVALUE
            # Nystrom's formula: the kernel between a value and the nodes, times this.
            extensions.append(roots * vectors[:, usable] / eigenvalues[usable])
            # Each input's eigenvalues sum to 1, so a partial product is its terms' whole variance.
            candidates = np.outer(self.variances, eigenvalues[usable])
            kept, self.variances = _thin(candidates.ravel(), size, rng)
            earlier, own = np.divmod(kept, candidates.shape[1])
            terms = np.column_stack([terms[earlier], own])
        self._extensions, self._terms = [], []
        for extension, orders in zip(extensions, terms.T, strict=True):
            used, places = np.unique(orders, return_inverse=True)
            self._extensions.append(extension[:, used])
            self._terms.append(places)

    def __len__(self) -> int:
        return len(self.variances)

    def __call__(self, points: Floats) -> Floats:
        values = self.factors(0, points[:, 0])
        for column in range(1, points.shape[1]):
            values *= self.factors(column, points[:, column])
        return values

    def factors(self, column: int, values: Floats) -> Floats:
        kernel = self.hyper.factor(column, self.measures[column].nodes[:, None], values)
        return (self._extensions[column].T @ kernel)[self._terms[column]].T


def _thin(masses: Floats, size: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """At most `size` of the masses, changed so that each keeps its expected value.

    Those above a threshold stay as they are. The others are sampled systematically, and raised to
    it: the resampling of least variance (Fearnhead and Clifford 2003).
    """
    if len(masses) <= size:
        return np.arange(len(masses)), masses
    order = np.argsort(masses, kind="stable")
    running = np.cumsum(masses[order])
    # With the k smallest left to chance, they share the places that the others do not take.
    thresholds = running[-size:] / np.arange(1, size + 1)
    places = int(np.flatnonzero(masses[order[-size:]] <= thresholds).max(initial=0)) + 1
    small, threshold = len(masses) - size + places, thresholds[places - 1]
    drawn = np.searchsorted(running[:small], (np.arange(places) + rng.random()) * threshold)
    kept = np.concatenate([order[np.minimum(drawn, small - 1)], order[small:]])
    return kept, np.concatenate([np.full(places, threshold), masses[order[small:]]])
