"""Functions drawn from a kriging's posterior (Le Gratiet et al., Proposition 2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.surrogates.common.fitted import Part
from sobol_core.surrogates.kriging.anova import Anova
from sobol_core.surrogates.kriging.basis import Separable, combine
from sobol_core.surrogates.kriging.coordinates import Measure
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.spectrum import Spectrum

# The runs pin down about as many eigenfunctions as they are, so there must be many more.
_TERMS_PER_RUN = 4
_FEWEST_TERMS = 256
# A partial variance is quadratic in the terms.
_MOST_TERMS = 6000


@dataclass(frozen=True, eq=False)
class Realisations:
    """The functions of `bases`, end to end, times `weights` (N, draws, q)."""

    bases: Sequence[Separable]
    weights: Floats

    def __call__(self, points: Floats) -> Floats:
        """The values (points, draws, q), in the kernel's coordinates."""
        values = combine(self.bases, points, self.weights.reshape(len(self.weights), -1))
        return values.reshape(len(points), *self.weights.shape[1:])

    def covariances(self, measures: Sequence[Measure], parts: Sequence[Part]) -> Floats:
        """Of each draw, exactly: (draws, parts, q, q)."""
        return np.swapaxes(Anova(self.bases, measures).covariances(self.weights, parts), 0, 1)


def realise(
    model: Kriging, measures: Sequence[Measure], count: int, rng: np.random.Generator
) -> Realisations:
    """The predictor, plus an unconditioned draw, less that draw's own predictor."""
    runs = len(model.points)
    size = int(np.clip(_TERMS_PER_RUN * runs, _FEWEST_TERMS, _MOST_TERMS))
    spectrum = Spectrum(model.hyper, measures, size, rng)
    deviations = np.sqrt(np.atleast_1d(model.variance))
    prior = rng.standard_normal((len(spectrum), count, len(deviations))) * deviations
    prior *= np.sqrt(spectrum.variances)[:, None, None]
    noise = rng.standard_normal((runs, count, len(deviations))) * deviations
    observed = Realisations([spectrum], prior)(model.points) + np.sqrt(model.hyper.nugget) * noise
    correction = model.weights_for(observed.reshape(runs, -1)).reshape(-1, *prior.shape[1:])
    mean = model.weights.reshape(len(correction), 1, -1)
    return Realisations([spectrum, model.basis], np.concatenate([prior, mean - correction]))
