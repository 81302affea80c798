"""The posterior of the length scales and the nugget, with its analytic gradient."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from sobol_core.arrays import Floats
from sobol_core.surrogates.kriging.basis import Hyperparameters, distance, row_blocks
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.system import SMALLEST_NUGGET, System

_SHORTEST, _LONGEST = 0.01, 1000.0
_LARGEST_NUGGET = 100.0
# The priors are normal in the logarithm, and wide: they matter only where the runs say nothing.
_LENGTH_SPREAD = 2.0
_TYPICAL_NUGGET, _NUGGET_SPREAD = 1e-6, 6.0
# A sum of squares below this, of outputs with unit variance, is rounding: the trend is exact.
_EXACT_FIT = 1e-20


class Posterior:
    """A function of log length scales and, with `noise`, the log nugget as a last entry.

    The trend's coefficients and each column's variance are profiled out (ML) or integrated out
    (`restricted`). `template` gives all that is not estimated.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        regressors: Floats,
        template: Hyperparameters,
        *,
        noise: bool,
        restricted: bool,
    ) -> None:
        self.template, self.noise, self.restricted = template, noise, restricted
        self.values, self.regressors = values, regressors
        self.kernel = KERNELS[template.kernel]
        runs, self.dimension = points.shape
        earlier, later = np.triu_indices(runs, 1)
        # Where each pair lies in the lower triangle of a matrix in LAPACK's column order.
        self._places = earlier * runs + later
        self._blocks = row_blocks(len(earlier), self.dimension)
        self._gaps = []
        for pairs in self._blocks:
            first, second = points.T[:, earlier[pairs]], points.T[:, later[pairs]]
            gaps = np.ascontiguousarray(distance(first, second, False))
            for column in template.categorical:
                gaps[column] = distance(first[column], second[column], True)
            self._gaps.append(gaps)

        # Distances grow as the root of the dimension, and so must lengths that relate the runs.
        typical = math.log(self.kernel.width * math.sqrt(self.dimension) / 2)
        limits = tuple(math.log(self.kernel.width * length) for length in (_SHORTEST, _LONGEST))
        self.centre = np.array([typical] * self.dimension + [math.log(_TYPICAL_NUGGET)] * noise)
        self.spread = np.array([_LENGTH_SPREAD] * self.dimension + [_NUGGET_SPREAD] * noise)
        nugget_limits = (math.log(SMALLEST_NUGGET), math.log(_LARGEST_NUGGET))
        self.bounds = np.array([limits] * self.dimension + [nugget_limits] * noise)

    def hyperparameters(self, position: Floats) -> Hyperparameters:
        nugget = math.exp(position[-1]) if self.noise else self.template.nugget
        lengths = tuple(np.exp(position[: self.dimension]).tolist())
        return replace(self.template, lengths=lengths, nugget=nugget)

    def position(self, hyper: Hyperparameters) -> Floats:
        widening = self.kernel.width / KERNELS[hyper.kernel].width
        nugget = [max(hyper.nugget, SMALLEST_NUGGET)] * self.noise
        position = np.log([widening * length for length in hyper.lengths] + nugget)
        return np.clip(position, *self.bounds.T)

    def cost(self, position: Floats) -> float:
        """Minus the log density, up to a constant."""
        system, _, _ = self._system(position)
        return self._cost(position, system, system.solve(self.values)[1] + _EXACT_FIT)

    def cost_and_gradient(self, position: Floats) -> tuple[float, Floats]:
        system, correlations, slopes = self._system(position)
        weights, squares = system.solve(self.values)
        squares += _EXACT_FIT
        # d cost = tr(A dK) m / 2, with A = K^-1 - mean of alpha alpha' / variance over m columns.
        columns = len(squares)
        freedom = system.degrees_of_freedom(self.restricted)
        scaled = weights[: system.runs] * np.sqrt(freedom / squares / columns)
        precision = system.lower_precision(self.restricted)
        matrix = blas.dsyrk(-1.0, scaled, 1.0, precision, lower=True, overwrite_c=True)
        correlations *= matrix.ravel(order="F")[self._places]
        gradient = np.zeros(len(position))
        for pairs, slope in zip(self._blocks, slopes, strict=True):
            gradient[: self.dimension] += slope @ correlations[pairs]
        if self.noise:
            gradient[-1] = system.nugget * matrix.trace() / 2
        prior = (position - self.centre) / self.spread**2
        return self._cost(position, system, squares), columns * gradient + prior

    def _system(self, position: Floats) -> tuple[System, Floats, list[Floats]]:
        rates = np.exp(-position[: self.dimension, None])
        products, slopes = zip(
            *(self.kernel.product_and_slopes(gaps * rates) for gaps in self._gaps), strict=True
        )
        correlations, runs = np.concatenate(products), len(self.values)
        matrix = np.zeros(runs * runs)
        matrix[self._places] = correlations
        nugget = math.exp(position[-1]) if self.noise else self.template.nugget
        system = System(matrix.reshape(runs, runs, order="F"), nugget, self.regressors)
        return system, correlations, list(slopes)

    def _cost(self, position: Floats, system: System, squares: Floats) -> float:
        each = system.degrees_of_freedom(self.restricted) * np.log(squares)
        prior = np.sum(((position - self.centre) / self.spread) ** 2)
        return float(np.sum(each + system.log_determinant(self.restricted)) + prior) / 2
