"""What a run at a point is worth: log expected improvement, less the risk that it fails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.calibration.beliefs import MOST_EXACT_RUNS, Belief, Frame, predict_scalar
from sobol_core.calibration.runs import Runs
from sobol_core.surrogates.kriging.fitting import fit
from sobol_core.surrogates.kriging.model import Kriging

Scores = tuple[Floats, Floats | None]
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_TINY = 1e-60
# Expected improvement varies over hundreds of decades, so a mere factor would not keep the search
# out of a region that fails. Below this normal score of success, the penalty rises steeply.
_SAFE_SCORE, _STEEPNESS = 1.0, 50.0


def log_improvement(z: Floats) -> tuple[Floats, Floats]:
    """log E max(z - N(0, 1), 0) and its derivative, accurate far into the tail.

    After Ament et al. (2023): below -1 the density is factored out, leaving 1 - |z| Mills' ratio.
    """
    near, far = np.maximum(z, -1), -np.minimum(z, -1)
    below = special.ndtr(near)
    plain = near * below + np.exp(-(near**2) / 2 - _LOG_ROOT_TWO_PI)
    mills = math.sqrt(math.pi / 2) * special.erfcx(far / math.sqrt(2))
    rest = np.where(far < 1e3, 1 - far * mills, (1 - 3 / far**2) / far**2)
    return (
        np.where(z > -1, np.log(plain), np.log(rest) - far**2 / 2 - _LOG_ROOT_TWO_PI),
        np.where(z > -1, below / plain, mills / rest),
    )


@dataclass(frozen=True, eq=False)
class Viability:
    """Where runs succeed: kriging of +1 for success and -1 for failure.

    Its nugget absorbs failures that strike at random. `safe` is the normal score to stay above.
    """

    frame: Frame
    model: Kriging
    safe: float = _SAFE_SCORE

    @classmethod
    def learn(cls, runs: Runs) -> "Viability | None":
        rows = np.concatenate(
            [
                runs.thinned(runs.succeeded, MOST_EXACT_RUNS),
                runs.thinned(~runs.succeeded, MOST_EXACT_RUNS // 2),
            ]
        )
        if runs.succeeded.all():
            return None
        size = runs.domain.dimension
        frame = Frame(np.zeros(size), np.ones(size), 0)
        labels = np.where(runs.succeeded[rows], 1.0, -1.0)
        model = fit(
            runs.coordinates[rows],
            labels,
            kernel="matern32",
            noise=True,
            categorical=runs.domain.unordered,
            steady=False,
        )
        # Where failures are common everywhere, nowhere is safe: ask only for the usual odds.
        usual = np.median(cls(frame, model).score(runs.coordinates[rows][labels > 0])[0])
        return cls(frame, model, min(_SAFE_SCORE, float(usual) - 0.5))

    def score(self, coordinates: Floats, gradients: bool = False) -> Scores:
        """The normal score of the probability of success."""
        at = predict_scalar(self.model, self.frame, coordinates, gradients)
        variance = at.variance + self.model.variance * self.model.hyper.nugget + _TINY
        score = at.mean / np.sqrt(variance)
        if at.mean_slopes is None or at.variance_slopes is None:
            return score, None
        slopes = at.mean_slopes - (at.mean / variance / 2)[:, None] * at.variance_slopes
        return score, slopes / np.sqrt(variance)[:, None]

    def log_weight(self, coordinates: Floats, gradients: bool = False) -> Scores:
        score, slopes = self.score(coordinates, gradients)
        log_chance, shortfall = special.log_ndtr(score), np.maximum(self.safe - score, 0)
        weight = log_chance - _STEEPNESS * shortfall**2
        if slopes is None:
            return weight, None
        rate = np.exp(-(score**2) / 2 - _LOG_ROOT_TWO_PI - log_chance) + 2 * _STEEPNESS * shortfall
        return weight, rate[:, None] * slopes


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Improvement is on `best`, in the belief's own scale."""

    belief: Belief
    best: float
    viability: Viability | None = None

    def __call__(self, coordinates: Floats, gradients: bool = False) -> Scores:
        at = self.belief.predict(coordinates, gradients)
        variance, noise = at.variance + _TINY, self.belief.noise
        sd, total = np.sqrt(variance), np.sqrt(variance + noise)
        z = (self.best - at.mean) / sd
        value, rate = log_improvement(z)
        # Huang et al. (2006): times 1 - sqrt(noise) / total, as a run teaches little where the
        # noise exceeds the doubt. Written so that it does not cancel.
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

    def gain(self, score: float) -> float:
        """The improvement of the loss that a score stands for."""
        before, after = self.belief.to_loss(np.array([self.best, self.best - math.exp(score)]))
        return float(before - after)
