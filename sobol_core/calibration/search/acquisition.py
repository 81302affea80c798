"""What a run at a point is worth: log expected improvement, less the risk that it fails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.calibration.search.candidates import Scores
from sobol_core.calibration.search.posterior import LossPosterior
from sobol_core.calibration.search.viability import Viability

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Keeps the score finite at a run, where the variance is 0.
_TINY = 1e-60


def log_improvement(z: Floats) -> tuple[Floats, Floats]:
    """log E max(z - N(0, 1), 0) and its derivative, accurate far into the tail.

    After Ament et al. (2023): below -1 the density is factored out, leaving 1 - |z| Mills' ratio.
    """
    near, far = np.maximum(z, -1), -np.minimum(z, -1)
    below = special.ndtr(near)
    direct = near * below + np.exp(-(near**2) / 2 - _LOG_ROOT_TWO_PI)
    mills = math.sqrt(math.pi / 2) * special.erfcx(far / math.sqrt(2))
    rest = np.where(far < 1e3, 1 - far * mills, (1 - 3 / far**2) / far**2)
    return (
        np.where(z > -1, np.log(direct), np.log(rest) - far**2 / 2 - _LOG_ROOT_TWO_PI),
        np.where(z > -1, below / direct, mills / rest),
    )


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The log of the expected improvement on `best`, in the posterior's own scale.

    EI = sd (z Phi(z) + phi(z)), with z = (best - mean) / sd (Jones et al., 1998). Coordinates
    (k, d) give scores (k,), and gradients (k, d) if they are asked for.
    """

    posterior: LossPosterior
    best: float
    viability: Viability | None = None

    def __call__(self, coordinates: Floats, gradients: bool = False) -> Scores:
        at = self.posterior.predict(coordinates, gradients)
        variance, noise = at.variance + _TINY, self.posterior.noise
        sd, total = np.sqrt(variance), np.sqrt(variance + noise)
        z = (self.best - at.mean) / sd
        value, rate = log_improvement(z)
        # Huang et al. (2006): times 1 - sqrt(noise) / total, as a run teaches little where the
        # noise exceeds the variance. Written so that it does not cancel.
        value = value + np.log(sd) + np.log(variance / (total * (total + math.sqrt(noise))))
        slopes = None
        if at.mean_slopes is not None and at.variance_slopes is not None:
            by_variance = (3 - rate * z) / (2 * variance)
            by_variance -= (1 / total + 1 / (total + math.sqrt(noise))) / (2 * total)
            slopes = by_variance[:, None] * at.variance_slopes
            slopes -= (rate / sd)[:, None] * at.mean_slopes
        if self.viability is None:
            return value, slopes
        weight, weight_slopes = self.viability.log_weight(coordinates, gradients)
        if slopes is None or weight_slopes is None:
            return value + weight, None
        return value + weight, slopes + weight_slopes

    def improvement(self, score: float) -> float:
        """The improvement of the loss that a score stands for."""
        before, after = self.posterior.to_loss(np.array([self.best, self.best - math.exp(score)]))
        return float(before - after)
