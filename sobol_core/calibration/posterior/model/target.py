"""The emulated posterior: the likelihood averaged over what the emulator does not know.

Let the whitened residuals' components be emulated as N(a_j, t_j). Given the observations they are
N(b_j, u_j), with b_j = a_j / (1 + t_j) and u_j = t_j / (1 + t_j). The log of the average is at
least

    F(expected sum of squares) - sum (b_j^2 t_j + log(1 + t_j) - u_j) / 2,

by Jensen's inequality, with equality for stated errors and as t goes to 0. So a place that no run
has visited stays as probable as it is likely to fit.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.calibration.posterior.model.likelihood import ReducedLikelihood
from sobol_core.calibration.posterior.model.prior import Prior
from sobol_core.calibration.posterior.model.runs import PosteriorRuns
from sobol_core.calibration.search.viability import MOST_RUNS_OF_A_KIND, Viability
from sobol_core.surrogates.kriging.emulator import Emulator, WarmStarts

# This share of the runs is central, or more: all that are as near to the best as draws would be.
_CENTRAL_SHARE = 0.25
# Kriging leaves a little chance of a fit to each far place, and in many dimensions those add up to
# a false tail. So the emulator's variance is charged for again: in full from this many inputs on.
_MANY = 8
# Amid n failed runs a classifier still gives success about 1 / n, which over a long ridge is much
# mass. Below this normal score of success (16%) it is cut off, by so much times the squared gap.
_HOPELESS, _STEEPNESS = -1.0, 10.0


@dataclass(frozen=True, eq=False)
class Target:
    """The residuals at x are `offset + (a(x) + shift) @ directions`, for the emulator's a(x).

    `distances` are the kept runs' from the best, where up to 1 is central. Where `share` is given,
    it stands for the emulator's share of variance everywhere.
    """

    prior: Prior
    emulator: Emulator
    shift: Floats
    offset: Floats
    directions: Floats
    reduced: ReducedLikelihood
    distances: Floats
    viability: Viability | None
    share: float | None = None

    @classmethod
    def fit(cls, runs: PosteriorRuns, starts: WarmStarts, turn: int) -> "Target":
        prior, residuals = runs.prior, runs.residuals
        whitening = runs.likelihood.whitening(residuals[0])
        white = np.clip(whitening.whitened(residuals), -1e150, 1e150)
        distances = np.linalg.norm(white - white[0], axis=1)
        distances /= max(np.quantile(distances, _CENTRAL_SHARE), np.sqrt(prior.dimension) + 2)
        features = prior.features(runs.scores[runs.kept])
        emulator = Emulator.fit(features, white, distances, starts, turn)
        shift = emulator.directions @ emulator.mean
        basis = np.vstack([emulator.mean - shift @ emulator.directions, emulator.directions])
        offset, directions = np.split(whitening.restored(basis), [1])
        reduced = ReducedLikelihood(runs.likelihood, offset[0], directions)
        viability = _viability(runs)
        return cls(prior, emulator, shift, offset[0], directions, reduced, distances, viability)

    def with_even_share(self, scores: Floats) -> Self:
        """With the emulator as unsure everywhere as it typically is at these points."""
        shares = self.emulator.components_with_share(self.prior.features(scores))[1]
        return replace(self, share=float(np.median(shares)))

    def means(self, scores: Floats) -> Floats:
        return self.emulator.components(self.prior.features(scores)) + self.shift

    def components(self, scores: Floats) -> tuple[Floats, Floats]:
        """The means a (n, q), measured from the observations, and their variances t."""
        if self.share is not None:
            return self.means(scores), np.tile(
                self.share * self.emulator.variances, (len(scores), 1)
            )
        means, shares = self.emulator.components_with_share(self.prior.features(scores))
        return means + self.shift, shares[:, None] * self.emulator.variances

    def log_likelihood(self, scores: Floats) -> Floats:
        """With the chance that a run succeeds, since one that fails has no likelihood.

        The samplers take the prior as uncut, so it is here that a forbidden point gets none.
        """
        logs = np.where(self.prior.allows(scores), self.log_likelihood_of_success(scores), -np.inf)
        return logs + self._log_chance(scores) if self.viability else logs

    def log_likelihood_of_success(self, scores: Floats) -> Floats:
        means, variances = self.components(scores)
        shrunk, left = means / (1 + variances), variances / (1 + variances)
        price = (shrunk**2 * variances + np.log1p(variances) - left).sum(axis=1) / 2
        caution = np.clip((self.prior.dimension - 2) / (_MANY - 2), 0, 1)
        price += caution * np.log1p(variances).sum(axis=1)
        return self.reduced.log_likelihood(shrunk, left) - price

    def gradients(self, scores: Floats) -> Floats:
        """Of `log_likelihood_of_success`, but for the change in the emulator's variance."""
        means, variances = self.components(scores)
        shrunk, left = means / (1 + variances), variances / (1 + variances)
        pulls = (self.reduced.gradients(shrunk, left) - shrunk * variances) / (1 + variances)
        gradients = self.emulator.gradients(self.prior.features(scores), pulls)
        return self.prior.pulled_back(scores, gradients)

    def expected_errors(self, scores: Floats) -> Floats:
        """The sd that the emulator expects of its log likelihood.

        A chance p of success is off by 2 p (1 - p) on average, which is 2 (1 - p) of itself.
        """
        means, variances = replace(self, share=None).components(scores)
        errors = np.sqrt((means**2 * variances + variances**2 / 2).sum(axis=1))
        return errors + 2 * self.failure_chances(scores)

    def noise(self, scores: Floats) -> float:
        """The sd that the model's own roughness gives the log likelihood at a typical one."""
        variances = self.emulator.kriging.nugget * self.emulator.variances
        return float(np.sqrt(np.median(self.means(scores) ** 2 @ variances)))

    def failure_chances(self, scores: Floats) -> Floats:
        return -np.expm1(self._log_chance(scores)) if self.viability else np.zeros(len(scores))

    def _log_chance(self, scores: Floats) -> Floats:
        assert self.viability
        normal = self.viability.score(_in_unit_range(self.prior, scores))[0]
        return special.log_ndtr(normal) - _STEEPNESS * np.minimum(normal - _HOPELESS, 0) ** 2


def _viability(runs: PosteriorRuns) -> Viability | None:
    """None if no run has failed, or if runs fail at random, which favours no place."""
    if runs.succeeded.all():
        return None
    kinds = [runs.thinned(kind, MOST_RUNS_OF_A_KIND) for kind in (runs.succeeded, ~runs.succeeded)]
    rows = np.concatenate(kinds)
    viability = Viability.of(_in_unit_range(runs.prior, runs.scores[rows]), runs.succeeded[rows])
    return None if viability.is_random else viability


def _in_unit_range(prior: Prior, scores: Floats) -> Floats:
    """The classifier's lengths are made for a unit cube."""
    return prior.features(scores) / np.sqrt(12)
