"""Algorithm 1 of Le Gratiet et al.: each index of each realisation on each bootstrap sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.estimators.bootstrap import multinomial_counts
from sobol_core.estimators.pick_freeze import Pair, with_aggregate
from sobol_core.estimators.slots import A, B, mix
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.common.parts import TermParts

# Rows at a time: each holds a value of every realisation and output.
_CHUNK = 1000
# A limit on time: every row is evaluated for every part.
MOST_SAMPLES = 200_000


@dataclass(frozen=True, eq=False)
class IndexDistribution:
    """`draws` is (resamples, realisations, outputs, terms), from `samples` Monte Carlo points."""

    draws: Floats
    samples: int

    @property
    def mean(self) -> Floats:
        """Equation (4.2)."""
        return self.draws.mean(axis=(0, 1))

    @property
    def surrogate_variance(self) -> Floats:
        """Equation (4.4)."""
        return self.draws.var(axis=1, ddof=1).mean(axis=0)

    @property
    def monte_carlo_variance(self) -> Floats:
        """Equation (4.5)."""
        return self.draws.var(axis=0, ddof=1).mean(axis=0)


class Resampler:
    """Sums over a growing pick-freeze sample, which is never held whole.

    `realisations` maps points to values (points, realisations, outputs), about a mean of 0.
    `sample` gives that many independent points. With `weights`, the outputs' weighted aggregate
    is one more output.
    """

    def __init__(
        self,
        realisations: Callable[[Floats], Floats],
        sample: Callable[[int], Floats],
        wanted: TermParts,
        resamples: int,
        rng: np.random.Generator,
        weights: Floats | None = None,
    ) -> None:
        self._realisations, self._sample, self._rng = realisations, sample, rng
        self._wanted, self._resamples, self._weights = wanted, resamples, weights
        self._samples = 0
        self._sums: dict[Part, Floats] = {}

    def fixed(self, samples: int) -> IndexDistribution:
        """The distribution, once the sample has grown to this size."""
        while self._samples < samples:
            self._add(min(_CHUNK, samples - self._samples))
        shares = [self._share(part) for part in self._wanted.parts]
        by_term = self._wanted.combine(np.stack(shares, axis=1))[:, 1:]
        return IndexDistribution(np.moveaxis(by_term, 1, -1), self._samples)

    def balanced(self, negligible: float) -> IndexDistribution:
        """Raise m while the Monte Carlo variance is the larger, and above `negligible` (4.2).

        The largest variances over the indices are compared: for an index near 0 alone, no
        affordable m would do.
        """
        found = self.fixed(_CHUNK)
        while self._samples < MOST_SAMPLES:
            allowed = max(found.surrogate_variance.max(), negligible)
            if (excess := found.monte_carlo_variance.max() / allowed) <= 1:
                break
            chunks = math.ceil(self._samples * excess / _CHUNK)
            found = self.fixed(min(_CHUNK * chunks, MOST_SAMPLES))
        return found

    def _add(self, count: int) -> None:
        """Whole rows are resampled, within their chunk; the first resample is the sample itself."""
        counts = multinomial_counts(self._rng, self._resamples, count).astype(float)
        counts[0] = 1
        samples = np.stack([self._sample(count), self._sample(count)])
        a, b = map(self._realisations, samples)
        for columns in dict.fromkeys(part.columns for part in self._wanted.parts):
            from_b = np.isin(np.arange(samples.shape[2]), columns)
            c = b if from_b.all() else self._realisations(mix(samples, np.where(from_b, B, A)))
            for part in self._wanted.parts:
                if part.columns == columns:
                    # The hybrid shares the part's inputs with B, and all the others with A.
                    x = a if part.total else b
                    terms = np.stack([(x + c) / 2, (x * x + c * c) / 2, x * c], axis=1)
                    self._sums[part] = self._sums.get(part, 0) + np.tensordot(counts, terms, 1)
        self._samples += count

    def _share(self, part: Part) -> Floats:
        """Monod's estimator of one part, (resamples, realisations, outputs)."""
        mean, square, product = np.moveaxis(self._sums[part] / self._samples, 1, 0)
        pair = Pair(mean, mean, square, square, product)
        partial, whole = (
            with_aggregate(v, self._weights) for v in (pair.covariance, pair.variance)
        )
        shared = partial / np.maximum(whole, np.finfo(float).tiny)
        return 1 - shared if part.total else shared
