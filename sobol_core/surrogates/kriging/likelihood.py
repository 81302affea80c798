"""The posterior of the length scales and the nugget, with its analytic gradient.

For a column y of n runs, with p regressors F and correlations K, minus twice the log of the
restricted likelihood (Patterson and Thompson 1971) is, up to a constant,

    (n - p) log(e' K^-1 e) + log |K| + log |F' K^-1 F|,    e = y - F beta.

The plain likelihood has n for n - p, and lacks the last term.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas

from sobol_core.arrays import Floats, Integers
from sobol_core.surrogates.kriging.basis import (
    CACHED_NUMBERS,
    Hyperparameters,
    KernelBasis,
    distance,
    row_blocks,
)
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.system import System

# From a spike at each run to an input that does nothing, in units of its range.
_LENGTH_LIMITS = (0.01, 1000.0)
# Amplitudes from 6e-6, an input that does nothing, to 0.9997, a plain product.
_LOG_ODDS_LIMITS = (-12.0, 8.0)
# The amplitude to start from after a kernel without any: 1 has no finite odds.
_NEARLY_PLAIN = 0.95
# At this many process variances, the output is all noise.
_LARGEST_NUGGET = 100.0
# Most simulators have little noise but rounding.
_TYPICAL_NUGGET = 1e-6
# The priors are normal in the logarithm, and wide: they matter only where the runs say nothing.
_LENGTH_SPREAD = 2.0
_LOG_ODDS_SPREAD = 3.0
_NUGGET_SPREAD = 6.0
# A sum of squares below this, of outputs with unit variance, is rounding: the trend is exact.
_EXACT_FIT = 1e-20


class _RunPairs(NamedTuple):
    """Pairs of runs, few enough for the cache. `slopes` is kept: fresh memory is slow to touch."""

    pairs: slice
    gaps: Floats
    slopes: Floats


class KernelPosterior:
    """A function of the log length scales, the amplitudes' log odds if `template` has any, and
    with `noise` the log nugget, in this order. `template` gives all that is not estimated.

    The trend's coefficients and each column's variance are profiled out (ML) or integrated out
    (`restricted`). So is the coefficient of each column's own regressor in `drift`. A column
    counts in proportion to its variance.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        template: Hyperparameters,
        noise: bool,
        restricted: bool,
        drift: Floats | None = None,
    ) -> None:
        self.template, self.noise, self.restricted = template, noise, restricted
        self.points, self.values = points, values
        self.regressors = KernelBasis(points, template).trend(points)
        self.drift, self.kernel = drift, KERNELS[template.kernel]
        self.dimension = points.shape[1]
        self._matrix = np.zeros((len(points), len(points)), order="F")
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
        return self._cost(position, self._system(position)[0])[0]

    def cost_and_gradient(self, position: Floats) -> tuple[float, Floats]:
        system, correlations = self._system(position)
        cost, directions = self._cost(position, system)
        # d cost = tr(A dK) / 2, with A summing K^-1 - alpha alpha' / variance over the columns.
        precision = system.lower_precision(self.restricted)
        matrix = blas.dsyrk(-1.0, directions, self._counts.sum(), precision, lower=1, overwrite_c=1)
        places, blocks = self._pairs
        correlations *= matrix.ravel(order="F")[places]
        sums = sum(block.slopes @ correlations[block.pairs] for block in blocks)
        gradient = np.zeros(len(position))
        gradient[: self._odds.stop] = sums
        if self.template.amplitudes:
            # d log(factor) / d log(odds) is (1 - w) (1 - 1 / factor).
            amplitudes = special.expit(position[self._odds])
            gradient[: self.dimension] *= amplitudes
            gradient[self._odds] = (1 - amplitudes) * (correlations.sum() - gradient[self._odds])
        if self.noise:
            gradient[-1] = system.nugget * matrix.trace() / 2
        return cost, gradient + (position - self.centre) / self.spread**2

    @cached_property
    def _pairs(self) -> tuple[Integers, list[_RunPairs]]:
        """Each pair's place in a lower triangle in LAPACK's order, and the pairs in blocks."""
        earlier, later = np.triu_indices(len(self.points), 1)
        blocks = []
        for pairs in row_blocks(len(earlier), self.dimension, CACHED_NUMBERS // 2):
            first, second = self.points.T[:, earlier[pairs]], self.points.T[:, later[pairs]]
            gaps = np.ascontiguousarray(distance(first, second, False))
            for column in self.template.categorical:
                gaps[column] = distance(first[column], second[column], True)
            blocks.append(_RunPairs(pairs, gaps, np.empty((self._odds.stop, gaps.shape[1]))))
        return earlier * len(self.points) + later, blocks

    def _nugget(self, position: Floats) -> float:
        return math.exp(position[-1]) if self.noise else self.template.nugget

    def _system(self, position: Floats) -> tuple[System, Floats]:
        """The equations and each pair's correlation. The blocks' slopes are left up to date."""
        places, blocks = self._pairs
        rates = np.exp(-position[: self.dimension, None])
        amplitudes = special.expit(position[self._odds, None])
        correlations = np.empty(len(places))
        for pairs, gaps, slopes in blocks:
            if not self.template.amplitudes:
                correlations[pairs], slopes[:] = self.kernel.product_and_slopes(gaps * rates)
                continue
            factors, by_length = self.kernel.values_and_slopes(gaps * rates)
            factors *= amplitudes
            factors += 1 - amplitudes
            factors.prod(axis=0, out=correlations[pairs])
            np.reciprocal(factors, out=slopes[self._odds])
            np.multiply(by_length, slopes[self._odds], out=slopes[: self.dimension])
        self._matrix.ravel(order="F")[places] = correlations
        return System(self._matrix, self._nugget(position), self.regressors), correlations

    def _cost(self, position: Floats, system: System) -> tuple[float, Floats]:
        """The cost, and the vectors whose outer products its gradient takes from K^-1."""
        values, directions = self.values, []
        freedom = np.full(len(self._counts), system.degrees_of_freedom(self.restricted))
        each = np.full(len(self._counts), system.log_determinant(self.restricted))
        if self.drift is not None:
            coefficients, spreads = system.regress(values, self.drift)
            values = values - coefficients * self.drift
            if self.restricted:
                freedom = np.maximum(freedom - (spreads > 0), 1)
                each -= np.log(np.where(spreads > 0, spreads, 1))
                directions.append(system.solve(self.drift)[0] * np.sqrt(self._counts * spreads))
        weights, squares = system.solve(values)
        squares += _EXACT_FIT
        directions.append(weights * np.sqrt(self._counts * freedom / squares))
        prior = np.sum(((position - self.centre) / self.spread) ** 2)
        cost = float(self._counts @ (each + freedom * np.log(squares)) + prior) / 2
        return cost, np.hstack(directions)[: system.runs]
