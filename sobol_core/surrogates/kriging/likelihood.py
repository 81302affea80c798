"""The posterior of the length scales and the nugget, with its analytic gradient."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import blas

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.kriging.basis import Hyperparameters, distance, row_blocks
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.system import System

_LENGTH_LIMITS = (0.01, 1000.0)
_LOG_ODDS_LIMITS = (-12.0, 8.0)
_NEARLY_PLAIN = 0.95
_LARGEST_NUGGET = 100.0
# The priors are normal in the logarithm, and wide: they matter only where the runs say nothing.
_LENGTH_SPREAD, _LOG_ODDS_SPREAD = 2.0, 3.0
_TYPICAL_NUGGET, _NUGGET_SPREAD = 1e-6, 6.0
# A sum of squares below this, of outputs with unit variance, is rounding: the trend is exact.
_EXACT_FIT = 1e-20

_Slopes = tuple[Floats, Floats | None]


class Posterior:
    """A function of the log length scales, the amplitudes' log odds if `template` has any, and
    with `noise` the log nugget, in this order. `template` gives all that is not estimated.

    The trend's coefficients and each column's variance are profiled out (ML) or integrated out
    (`restricted`). A column counts in proportion to its variance.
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
        noisy: Floats | None = None,
    ) -> None:
        self.template, self.noise, self.restricted = template, noise, restricted
        self.points, self.values, self.regressors, self.noisy = points, values, regressors, noisy
        self.kernel = KERNELS[template.kernel]
        self.dimension = points.shape[1]
        variances = values.var(axis=0) + _EXACT_FIT
        self._counts = variances / variances.max()
        # Distances grow as the root of the dimension, and so must lengths that relate the runs.
        lengths = np.log(self.kernel.width * np.array([self.dimension**0.5 / 2, *_LENGTH_LIMITS]))
        nuggets = np.log([_TYPICAL_NUGGET, template.nugget, _LARGEST_NUGGET])
        priors = np.array(
            [(*lengths, _LENGTH_SPREAD)] * self.dimension
            + [(0.0, *_LOG_ODDS_LIMITS, _LOG_ODDS_SPREAD)] * len(template.amplitudes)
            + [(*nuggets, _NUGGET_SPREAD)] * noise
        )
        self.centre, self.bounds, self.spread = priors[:, 0], priors[:, 1:3], priors[:, 3]
        self._odds = slice(self.dimension, self.dimension + len(template.amplitudes))

    def hyperparameters(self, position: Floats) -> Hyperparameters:
        return replace(
            self.template,
            lengths=tuple(np.exp(position[: self.dimension]).tolist()),
            amplitudes=tuple(special.expit(position[self._odds]).tolist()),
            nugget=self._nugget(position),
        )

    def position(self, hyper: Hyperparameters) -> Floats:
        """The nearest thing to `hyper`, which may be of another kernel."""
        position = self.centre.copy()
        widening = self.kernel.width / KERNELS[hyper.kernel].width
        position[: self.dimension] = np.log(widening * np.array(hyper.lengths))
        if self.template.amplitudes:
            position[self._odds] = special.logit(hyper.amplitudes or _NEARLY_PLAIN)
        if self.noise:
            position[-1] = math.log(max(hyper.nugget, self.template.nugget))
        return np.clip(position, *self.bounds.T)

    def cost(self, position: Floats) -> float:
        """Minus the log density, up to a constant."""
        system, _, _ = self._system(position)
        return self._cost(position, system, system.solve(self.values)[1] + _EXACT_FIT)

    def cost_and_gradient(self, position: Floats) -> tuple[float, Floats]:
        system, correlations, slopes = self._system(position)
        weights, squares = system.solve(self.values)
        squares += _EXACT_FIT
        # d cost = tr(A dK) / 2, with A summing K^-1 - alpha alpha' / variance over the columns.
        freedom = system.degrees_of_freedom(self.restricted)
        scaled = weights[: system.runs] * np.sqrt(self._counts * freedom / squares)
        precision = system.lower_precision(self.restricted)
        matrix = blas.dsyrk(-1.0, scaled, self._counts.sum(), precision, lower=1, overwrite_c=1)
        places, blocks, _ = self._pairs
        correlations *= matrix.ravel(order="F")[places]
        gradient = (position - self.centre) / self.spread**2
        for pairs, (by_length, by_amplitude) in zip(blocks, slopes, strict=True):
            gradient[: self.dimension] += by_length @ correlations[pairs]
            if by_amplitude is not None:
                flat = special.expit(-position[self._odds])
                sums = correlations[pairs].sum() - by_amplitude @ correlations[pairs]
                gradient[self._odds] += flat * sums
        if self.noise:
            shares = 1.0 if self.noisy is None else self.noisy
            gradient[-1] += system.nugget * np.sum(shares * matrix.diagonal()) / 2
        return self._cost(position, system, squares), gradient

    @cached_property
    def _pairs(self) -> tuple[Integers, list[slice], list[Floats]]:
        """Each pair's place in a lower triangle in LAPACK's order; blocks of pairs; their gaps."""
        earlier, later = np.triu_indices(len(self.points), 1)
        blocks, gaps = row_blocks(len(earlier), self.dimension), []
        for pairs in blocks:
            first, second = self.points.T[:, earlier[pairs]], self.points.T[:, later[pairs]]
            gaps.append(np.ascontiguousarray(distance(first, second, False)))
            for column in self.template.categorical:
                gaps[-1][column] = distance(first[column], second[column], True)
        return earlier * len(self.points) + later, blocks, gaps

    def _nugget(self, position: Floats) -> float:
        return math.exp(position[-1]) if self.noise else self.template.nugget

    def _system(self, position: Floats) -> tuple[System, Floats, Sequence[_Slopes]]:
        places, _, gaps = self._pairs
        rates = np.exp(-position[: self.dimension, None])
        amplitudes = special.expit(position[self._odds, None])
        products, slopes = zip(*(self._block(g * rates, amplitudes) for g in gaps), strict=True)
        correlations, runs = np.concatenate(products), len(self.values)
        matrix = np.zeros(runs * runs)
        matrix[places] = correlations
        matrix = matrix.reshape(runs, runs, order="F")
        system = System(matrix, self._nugget(position), self.regressors, self.noisy)
        return system, correlations, slopes

    def _block(self, t: Floats, amplitudes: Floats) -> tuple[Floats, _Slopes]:
        if not amplitudes.size:
            product, slopes = self.kernel.product_and_slopes(t)
            return product, (slopes, None)
        factors, slopes = self.kernel.values_and_slopes(t)
        factors *= amplitudes
        factors += 1 - amplitudes
        product = factors.prod(axis=0)
        # d log(factor) / d log(odds) is (1 - w) (1 - 1 / factor).
        reciprocals = np.reciprocal(factors, out=factors)
        slopes *= reciprocals
        slopes *= amplitudes
        return product, (slopes, reciprocals)

    def _cost(self, position: Floats, system: System, squares: Floats) -> float:
        each = system.degrees_of_freedom(self.restricted) * np.log(squares)
        prior = np.sum(((position - self.centre) / self.spread) ** 2)
        return float(self._counts @ (each + system.log_determinant(self.restricted)) + prior) / 2
