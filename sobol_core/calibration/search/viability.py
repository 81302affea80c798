"""Where runs succeed: Gaussian process classification, by expectation propagation.

Kriging of 0 and 1 cannot draw a sharp edge between close runs. A latent process of which only
the sign is seen can (Rasmussen and Williams, 2006, section 3.6).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special, stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.calibration.problem.runs import Runs
from sobol_core.surrogates.kriging.basis import Basis, Hyperparameters

Scores = tuple[Floats, Floats | None]
_MOST_RUNS_OF_A_KIND = 100
# Noise on a latent process of unit variance: failures at random, a blurred edge, a sharp edge.
_RANDOM, _BLURRED, _SHARP = 10.0, 1e-2, 1e-7
_SWEEPS, _DAMPING, _VAGUEST = 25, 0.5, 1e4
_MEAN_VARIANCE = 10.0
# Expected improvement varies over hundreds of decades, so a mere factor would not keep the search
# out of a region that fails. Below this normal score of success, a steep penalty sets in.
_SAFE_SCORE, _STEEPNESS, _SLACK = 1.5, 200.0, 0.2


@dataclass(frozen=True, eq=False)
class Viability:
    """A run succeeds where the latent process, plus `noise`, is positive.

    `values` are noisy observations of it that stand in for the signs, and `factor` is the Cholesky
    factor of their covariance. `safe` is the normal score of success to stay above.
    """

    basis: Basis
    values: Floats
    factor: Floats
    noise: float
    safe: float = _SAFE_SCORE

    @classmethod
    def learn(cls, runs: Runs) -> "Viability | None":
        """The kernel and noise that best predict left-out runs; None while no run has failed."""
        if runs.succeeded.all():
            return None
        good = runs.thinned(runs.succeeded, _MOST_RUNS_OF_A_KIND)
        bad = runs.thinned(~runs.succeeded, _MOST_RUNS_OF_A_KIND)
        points, size = runs.coordinates[np.concatenate([good, bad])], runs.domain.dimension
        signs = np.repeat([1.0, -1.0], [len(good), len(bad)])
        even = np.full(size, math.sqrt(size / 2))
        # Often one input alone decides.
        apart = np.abs(
            stats.rankdata(points, axis=0)[signs < 0].mean(axis=0) - (len(signs) + 1) / 2
        )
        single = np.where(np.arange(size) == apart.argmax(), 0.7, 5 * even)
        options = [(3 * even, _RANDOM), (even, _BLURRED), (single, _BLURRED)]
        options += [(lengths, _SHARP) for lengths in (even / 3, even, 3 * even, single)]
        labelled = tuple(runs.domain.unordered)
        fits = [
            _propagate(
                Basis(points, Hyperparameters("matern52", (*lengths,), 0, 0, labelled)),
                signs,
                noise,
            )
            for lengths, noise in options
        ]
        learnt = max(fits, key=lambda fit: fit[0])[1]
        # Where failures are common everywhere, nowhere is safe: ask only for the usual odds.
        usual = float(np.quantile(learnt.score(points[signs > 0])[0], 0.75))
        return replace(learnt, safe=min(_SAFE_SCORE, usual - 0.5))

    def score(self, coordinates: Floats, gradients: bool = False) -> Scores:
        """The normal score of the probability of success."""
        kernels, slopes = (
            self.basis.with_gradients(coordinates) if gradients else (self.basis(coordinates), None)
        )
        # The basis ends with the constant, whose prior variance adds to every covariance.
        covariances = kernels[:, :-1] + _MEAN_VARIANCE
        solved = linalg.cho_solve((self.factor, True), np.vstack([self.values, covariances]).T).T
        weights, duals = solved[0], solved[1:]
        variance = (
            np.maximum(1 + _MEAN_VARIANCE - (duals * covariances).sum(axis=1), 0) + self.noise
        )
        mean, sd = covariances @ weights, np.sqrt(variance)
        if slopes is None:
            return mean / sd, None
        pulls = (weights + (mean / variance)[:, None] * duals) / sd[:, None]
        return mean / sd, np.einsum("kn,knd->kd", pulls, slopes[:, :-1])

    def is_safe(self, coordinates: Floats) -> Booleans:
        return self.score(coordinates)[0] > self.safe - _SLACK

    def bars(self, coordinates: Floats) -> Booleans:
        """Where the search is held back by a region that fails, not by failures at random."""
        return (self.score(coordinates)[0] < self.safe) & (self.noise < _RANDOM)

    def log_weight(self, coordinates: Floats, gradients: bool = False) -> Scores:
        score, slopes = self.score(coordinates, gradients)
        shortfall = np.maximum(self.safe - score, 0)
        weight = special.log_ndtr(score) - _STEEPNESS * shortfall**2
        if slopes is None:
            return weight, None
        return weight, (_hazard(score) + 2 * _STEEPNESS * shortfall)[:, None] * slopes


def _propagate(basis: Basis, signs: Floats, noise: float) -> tuple[float, Viability]:
    """The leave-one-out log probability of the signs, and the classifier."""
    prior = basis.hyper.correlation(basis.centres, basis.centres) + _MEAN_VARIANCE
    precisions, shifts = np.ones(len(signs)), signs.copy()
    for _ in range(_SWEEPS):
        inverse = np.linalg.inv(prior + np.diag(1 / precisions))
        values, diagonal = shifts / precisions, inverse.diagonal()
        mean = values - inverse @ values / diagonal
        variance = np.maximum(1 / diagonal - 1 / precisions, 0) + noise
        z = signs * mean / np.sqrt(variance)
        hazard = _hazard(z)
        narrowing = np.clip(hazard * (z + hazard), 1e-12, 1 - 1e-6)
        target = np.maximum(
            narrowing / (variance * (1 - narrowing) + narrowing * noise), 1 / _VAGUEST
        )
        slope = signs * hazard / np.sqrt(variance)
        shift = target * mean + slope * (1 + target * (variance - noise))
        precisions += _DAMPING * (target - precisions)
        shifts += _DAMPING * (shift - shifts)
    factor = linalg.cholesky(prior + np.diag(1 / precisions), lower=True)
    return float(special.log_ndtr(z).sum()), Viability(basis, shifts / precisions, factor, noise)


def _hazard(z: Floats) -> Floats:
    """The normal density over the normal distribution function."""
    return math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(z, 30) / math.sqrt(2))
