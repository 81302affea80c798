"""Recursive co-kriging (Le Gratiet et al., section 5).

Each level is rho times the next cheaper one, plus a kriging of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.kriging.anova import Anova
from sobol_core.surrogates.kriging.basis import Hyperparameters, combine
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import IntegratedSum
from sobol_core.surrogates.kriging.fitting import find_mode, posterior_of
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.realisations import Realisations, realise


@dataclass(frozen=True, eq=False)
class FittedLevel(IntegratedSum):
    """The predictor of one level: its own basis, then those of all cheaper levels.

    `model` krigs `values - rho * drift`, where `drift` is the cheaper level's prediction at the
    runs. In a nested design that is its output, but it also exists where the cheaper run failed.
    `places` numbers the runs, alike on every level.
    """

    places: Integers
    cheaper: "FittedLevel | None"
    drift: Floats
    rho: Floats
    rho_variance: Floats

    @property
    def chain(self) -> list["FittedLevel"]:
        """This level and all cheaper ones."""
        return [self, *(self.cheaper.chain if self.cheaper else [])]

    def errors(self) -> Floats:
        """What each level of `chain` adds to this one's mean squared error, by leave-one-out."""
        errors, gain = [], np.ones(len(self.rho))
        for level in self.chain:
            errors.append(gain @ (level.model.leave_one_out().residuals ** 2).mean(axis=0))
            gain = gain * (level.rho**2 + level.rho_variance)
        return np.array(errors)

    def without(self, folds: Sequence[Integers]) -> Self:
        """A run is left out on every level. Otherwise the cheaper predictors would be exact at
        the very points that test them.
        """
        return replace(self, weights=np.hstack([self._without(self.places[f]) for f in folds]))

    def realise(self, count: int, rng: np.random.Generator) -> Realisations:
        """Algorithm 2. The trend is drawn with the kriging, to the same effect."""
        own = realise(self.model, self.coordinates.measures, count, rng)
        if self.cheaper is None:
            return own
        below = self.cheaper.realise(count, rng)
        shifts = np.sqrt(self.rho_variance) * rng.standard_normal((count, len(self.rho)))
        taken_over = self.model.weights_for(self.drift)
        own.weights[-len(taken_over) :] -= shifts * taken_over[:, None]
        weights = np.concatenate([own.weights, (self.rho + shifts) * below.weights])
        return Realisations([*own.bases, *below.bases], weights)

    def _without(self, places: Integers) -> Floats:
        model, rows = self.model, np.flatnonzero(np.isin(self.places, places))
        if self.cheaper is None:
            return model.system.without(model.weights, rows)
        below = self.cheaper._without(places)
        drift = combine(self.cheaper.bases, model.points, below)
        values = model.values + self.rho * (self.drift - drift)
        both = model.system.without(model.weights_for(np.hstack([values, drift])), rows)
        own, of_drift = np.hsplit(both, 2)
        squares, products = (
            (of_drift[: len(drift)] * each).sum(axis=0) for each in (drift, values)
        )
        usable = (squares > 0) & (self.rho_variance > 0) & (len(drift) - len(rows) > 1)
        shift = np.divide(products, squares, out=np.zeros_like(squares), where=usable)
        return np.concatenate([own - shift * of_drift, (self.rho + shift) * below])


def fit_level(
    coordinates: KernelCoordinates,
    points: Floats,
    values: Floats,
    places: Integers,
    cheaper: FittedLevel | None,
    chosen: Hyperparameters,
    *,
    noise: bool = False,
    restricted: bool = True,
    start: Hyperparameters | None = None,
) -> FittedLevel:
    """`points` are in the kernel's coordinates, and `values` (n, q) have a mean near 0."""
    drift = combine(cheaper.bases, points, cheaper.weights) if cheaper else np.zeros_like(values)
    posterior = posterior_of(
        points, values, chosen, noise=noise, restricted=restricted, drift=drift if cheaper else None
    )
    alone = Kriging(points, values, posterior.hyperparameters(find_mode(posterior, start)))
    rho, spread = alone.system.regress(values, drift)
    model = (Kriging(points, values - rho * drift, alone.hyper) if cheaper else alone).steadied()
    freedom = model.system.degrees_of_freedom(restricted=True)
    model.variance = model.variance * freedom / np.maximum(freedom - (spread > 0), 1)
    bases, weights = [model.basis], model.weights
    if cheaper:
        bases, weights = [*bases, *cheaper.bases], np.vstack([weights, rho * cheaper.weights])
    anova, spread = Anova(bases, coordinates.measures), spread * model.variance
    return FittedLevel(
        coordinates, bases, weights, anova, model, places, cheaper, drift, rho, spread
    )
