"""The inputs' joint distribution as independent standard normal scores.

The sampler works in those scores. The emulator works in features: each input's own value on a
scale of unit spread, in which a simulator is smooth right up to the input's bounds.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.designs.sobol import Seed, sobol_points
from sobol_core.errors import InputError
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace

# Unbounded distributions are cut at a probability of 1e-12, which is just beyond this score.
LARGEST_SCORE = 7.0
# Bounded distributions' quantiles are tabulated this finely, to 1e-6 of their spread.
_TABLE = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 8193)
# A positive input whose middle 95% spans more than this factor is taken by its logarithm.
_MANY_FOLD = 10.0
# Of a finite difference in a score.
_STEP = 1e-6
# Tempering starts from 500 draws of the uncut prior, and needs a few tens that are allowed.
_LEAST_ALLOWED = 0.05
# This many points measure that share to a tenth of itself.
_TRIALS = 2048


class Prior:
    """Score j belongs to the space's column `columns[j]`. The last of some fractions has none.

    It is cut to what the `constraints` on inputs allow.
    """

    def __init__(self, space: InputSpace, constraints: Iterable[str] = ()) -> None:
        self.space, self.constraints = space, Constraints(constraints, space)
        dependent = [members[-1] for members, _ in space.fractions]
        self.columns: Integers = np.delete(np.arange(space.dimension), dependent)
        self.dimension = len(self.columns)
        self._groups = [(g, [space.names.index(name) for name in g.inputs]) for g in space.groups]
        self._encoders = [_encoder(space.distributions[column]) for column in self.columns]

    def points(self, scores: Floats) -> Floats:
        return self.space.from_unit(self._unit(scores))

    def allows(self, scores: Floats) -> Booleans:
        if not self.constraints.on_inputs:
            return np.ones(len(scores), bool)
        return self.constraints.allow(self.points(scores))

    def design(self, seed: Callable[[], Seed], start: int, stop: int) -> Floats:
        """Scores `start` to `stop` of a Sobol' sequence that skips the forbidden points."""
        count = stop
        while True:
            scores = special.ndtri(sobol_points(seed(), self.dimension, 0, count))
            if len(allowed := scores[self.allows(scores)]) >= stop:
                return allowed[start:stop]
            count *= 2

    def check(self) -> None:
        """Raise `InputError` if the constraints leave the sampler too little to start from."""
        trials = special.ndtri(sobol_points(0, self.dimension, 0, _TRIALS))
        if (share := self.allows(trials).mean()) < _LEAST_ALLOWED:
            listed = " and ".join(repr(each.text) for each in self.constraints.on_inputs)
            raise InputError(
                f"only {share:.1%} of the prior satisfies {listed} in calibration.constraints, and "
                f"a posterior needs {_LEAST_ALLOWED:.0%}. Narrow the inputs' ranges, or build the "
                "limit into them with a group or [derived]."
            )

    def scores(self, points: Floats) -> Floats:
        """The inverse of `points`; a discrete value gets the middle of its own scores."""
        unit = self.space.to_unit(points)
        for group, members in self._groups:
            if group.kind == "ordered":
                unit[:, members] = _unordered(unit[:, members])
        return np.clip(special.ndtri(unit[:, self.columns]), -LARGEST_SCORE, LARGEST_SCORE)

    def features(self, scores: Floats) -> Floats:
        """A column for each score, but one for each value of a categorical input."""
        own = np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)
        if any(group.kind != "plain" for group, _ in self._groups):
            own = self._coupled(own)
        return np.column_stack([encode(own[:, j]) for j, encode in enumerate(self._encoders)])

    def pulled_back(self, scores: Floats, gradients: Floats) -> Floats:
        """Gradients in the features, as gradients in the scores. Discrete inputs have none.

        Only a group's members share features, so one difference serves a member of every group.
        """
        features, pulled = self.features(scores), np.zeros_like(scores)
        factors = self.space.factor_of_column[self.columns]
        related = factors[self._score_of_feature][:, None] == factors
        places = np.array([np.count_nonzero(factors[:j] == own) for j, own in enumerate(factors)])
        for place in range(places.max() + 1):
            moved = (places == place) & self.is_continuous
            slopes = (self.features(scores + _STEP * moved) - features) / _STEP
            pulled[:, moved] = (slopes * gradients) @ related[:, moved]
        return pulled

    @cached_property
    def is_continuous(self) -> np.ndarray:
        return np.array([not self.space.distributions[c].is_discrete for c in self.columns])

    @cached_property
    def _score_of_feature(self) -> Integers:
        widths = [len(self.space.distributions[c].labels or [0]) for c in self.columns]
        return np.repeat(np.arange(self.dimension), widths)

    def _unit(self, scores: Floats) -> Floats:
        """An ordered group comes sorted already, so that one posterior mode is not k! of them."""
        unit = np.full((len(scores), self.space.dimension), 0.5)
        unit[:, self.columns] = special.ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE))
        for group, members in self._groups:
            if group.kind == "ordered":
                unit[:, members] = _ordered(unit[:, members])
        return unit

    def _coupled(self, scores: Floats) -> Floats:
        """Each input's score in its own distribution, once its group has had its say."""
        unit = self._unit(scores)
        for group, members in self._groups:
            unit[:, members] = group.couple(unit[:, members])
        for members, fractions in self.space.fractions:
            shares = fractions.from_unit(unit[:, members])
            unit[:, members] = (shares - fractions.low) / fractions.widths
        return np.clip(special.ndtri(unit[:, self.columns]), -LARGEST_SCORE, LARGEST_SCORE)


def _ordered(unit: Floats) -> Floats:
    """Sorted uniforms: each is the least of those that are left, above the one before it."""
    left = np.arange(unit.shape[1], 0, -1)
    return 1 - np.cumprod((1 - unit) ** (1 / left), axis=1)


def _unordered(ordered: Floats) -> Floats:
    above = np.maximum(1 - ordered, 1e-300)
    ratios = np.minimum(above / np.hstack([np.ones((len(above), 1)), above[:, :-1]]), 1)
    return 1 - ratios ** np.arange(ordered.shape[1], 0, -1)


def _encoder(distribution: Distribution) -> Callable[[Floats], Floats]:
    """From the input's scores in its own distribution to its features."""
    if distribution.labels is not None:
        edges = special.ndtri(distribution.frozen.cdf(np.arange(len(distribution.labels) - 1)))
        return lambda scores: np.eye(len(edges) + 1)[np.searchsorted(edges, scores)]
    if distribution.family in ("uniform", "loguniform"):
        return lambda scores: np.sqrt(12) * (special.ndtr(scores) - 0.5)
    if not distribution.is_discrete and np.isinf(distribution.support).any():
        return lambda scores: scores
    values = distribution.ppf(special.ndtr(_TABLE))
    low, high = np.interp([-2, 2], _TABLE, values)
    if values[0] > 0 and high > _MANY_FOLD * low:
        values = np.log(values)
    weights = np.exp(-(_TABLE**2) / 2)
    values = values - np.average(values, weights=weights)
    values /= np.sqrt(np.average(values**2, weights=weights)) or 1.0
    if not distribution.is_discrete or not distribution.has_few_values():
        return lambda scores: np.interp(scores, _TABLE, values)
    atoms, masses = distribution.atoms()
    edges = special.ndtri(np.minimum(masses.cumsum()[:-1], 1))
    levels = np.interp(atoms, distribution.ppf(special.ndtr(_TABLE)), values)
    return lambda scores: levels[np.searchsorted(edges, scores)]
