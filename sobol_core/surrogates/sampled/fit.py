"""A fit whose parts are sampled, and the error of that sampling.

The cross-validated interval needs only conditional means. So it holds for dependent inputs, and
for Shapley effects too: the residual's lie between 0 and its variance, as its other parts do.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import Streams
from sobol_core.estimators.student import student_quantile
from sobol_core.surrogates.common.fitted import Fitted, Part
from sobol_core.surrogates.sampled.coalitions import Coalitions
from sobol_core.surrogates.sampled.joint import Copula, Joint
from sobol_core.surrogates.sampled.parts import SampledParts
from sobol_core.surrogates.validation.output_fit import F, OutputFit

# The spread of this many independent rules measures their error.
_RULES = 8
# The rows that each rule starts with: a power of two, at which a Sobol' sequence is even.
_FIRST_ROWS = 128
# The rules stop doubling before they would take more predictions than this: a minute or two.
_MOST_PREDICTIONS = 4_000_000
# The rules grow until their spread looks small, which it may do by luck. So their margin is given
# only this share of the chance to miss that the confidence allows.
_SHARE_OF_RISK = 0.2
# Beside what the surrogate's own error makes of an interval, a margin of this much will do.
_SHARE_OF_WIDTH = 0.25
# Two fits, or two copulas, are compared on one small rule, whose error is common to both.
_ROWS_TO_COMPARE = 256
# The most rows that redraw the inputs at one run. Their noise averages out over the runs.
_MOST_INNER_ROWS = 8
# Many runs at once need fewer each: about this many in all.
_INNER_ROWS_IN_ALL = 512
# A curve is seen point by point, so its points share this many rows.
_CURVE_ROWS = 256


def sampling_margin(by_rule: Floats, confidence: float) -> Floats:
    """Half the interval (...) of the mean of the rules' estimates (rules, ...)."""
    quantile = student_quantile(len(by_rule) - 1, 1 - _SHARE_OF_RISK * (1 - confidence))
    return quantile * by_rule.std(axis=0, ddof=1) / math.sqrt(len(by_rule))


@dataclass(frozen=True, eq=False)
class SampledFit(OutputFit[F]):
    """Every part is taken under `joint`, from predictions alone.

    The rules aim at a margin of `precision` on each index, at the level `confidence`.
    """

    joint: Joint = field(kw_only=True)
    rng: Streams = field(kw_only=True)
    precision: float = field(kw_only=True)
    confidence: float = field(kw_only=True)

    @cached_property
    def rule_covariances(self) -> Floats:
        def by_rule(start: int, stop: int) -> Floats:
            rules = (self._parts.rows(self.rng("rule", k), start, stop) for k in range(_RULES))
            each = [self._parts.covariances(self.model.predict, rows)[0] for rows in rules]
            return self.wanted.combine(np.array(each))

        size, found = _FIRST_ROWS, by_rule(0, _FIRST_ROWS)
        most = _MOST_PREDICTIONS / (_RULES * len(self._parts.coalitions))
        while 2 * size <= most and not self._is_precise(found):
            size, found = 2 * size, (found + by_rule(size, 2 * size)) / 2
        return found

    @cached_property
    def version_covariances(self) -> Floats:
        def side_by_side(points: Floats) -> Floats:
            return np.hstack([self._refitted.predict(points), self.model.predict(points)])

        each = self._parts.covariances(side_by_side, self._small_rule, len(self.folds) + 1)
        rough = self.wanted.combine(each)
        return self.covariances + (rough - rough[-1])

    def covariances_under(self, alternatives: Sequence[Sequence[Copula]]) -> Floats:
        """(alternatives, 1 + terms, q, q), with each set of copulas in place of the fit's own."""
        joints = [*(replace(self.joint, copulas=each) for each in alternatives), self.joint]
        each = [
            replace(self._parts, joint=joint).covariances(self.model.predict, self._small_rule)[0]
            for joint in joints
        ]
        rough = self.wanted.combine(np.array(each))
        return self.covariances + (rough[:-1] - rough[-1])

    def effects(self, version: Fitted, points: Floats, parts: Sequence[Part]) -> Floats:
        sampled = SampledParts(self.joint, Coalitions(self.joint.space, parts))
        if len(parts) == 1:
            rows = np.tile(sampled.rows(self.rng("curve", 0), 0, _CURVE_ROWS), (len(points), 1))
        else:
            each = int(np.clip(_INNER_ROWS_IN_ALL // len(points), 1, _MOST_INNER_ROWS))
            # Each fold's runs get rows of their own, so that the errors are independent.
            rng = self.rng("inner rows", zlib.crc32(points.tobytes()))
            rows = sampled.rows(rng, 0, each * len(points))
        return sampled.effects(version.predict, points, rows)

    @cached_property
    def _parts(self) -> SampledParts:
        return SampledParts(self.joint, Coalitions(self.joint.space, self.wanted.parts))

    @cached_property
    def _small_rule(self) -> Floats:
        return self._parts.rows(self.rng("small rule", 0), 0, _ROWS_TO_COMPARE)

    @cached_property
    def _aim(self) -> Floats:
        """The margin (m,) that is small enough for each column."""
        held_out = [self.version(k).predict(self.points[rows]) for k, rows in enumerate(self.folds)]
        errors = (self.targets - np.concatenate(held_out)) @ self.basis.loadings
        unexplained = errors.var(axis=0)
        # The cross-validated half-width of an index of one half, without its allowances.
        width = unexplained / 2 + 2 * np.sqrt(unexplained / len(errors))
        return np.maximum(self.precision, _SHARE_OF_WIDTH * width)

    def _is_precise(self, by_rule: Floats) -> bool:
        variances = self.basis.variances(by_rule)
        shares = variances[:, 1:] / np.maximum(variances[:, :1], 1e-300)
        return bool((sampling_margin(shares, self.confidence) <= self._aim).all())
