"""Each part as a weighted sum over coalitions: the sets u of factors whose values are known.

With c(u) = Var E[g | x_u], which stays defined when inputs depend on each other,

    closed: c(u) - c(none),    total: c(all) - c(all but u),

and a factor's Shapley effect is the mean, over all orders of the factors, of what c gains when
that factor joins those before it (Iooss and Prieur, arXiv 1707.01334).
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.inputs.space import InputSpace
from sobol_core.surrogates.common.fitted import Part

# Up to this many factors, every coalition is evaluated. That takes at most three times the work
# of sampling orders, and leaves a smooth integrand.
_MOST_ENUMERATED = 6
# The places of the empty and of the whole coalition.
NONE, ALL = 0, 1


class Coalitions:
    """A part is the sum of `weights` (parts, slots) times a figure of each slot's coalition.

    The first slots have the same coalition in every row of a sample. Where orders are sampled,
    four more for each factor hold those just after and before it joins, in a row's order and in
    the reverse. The two together are exact for interactions of pairs.
    """

    def __init__(self, space: InputSpace, parts: Sequence[Part]) -> None:
        self._owner, self.factors = space.factor_of_column, len(space.factors)
        self.samples_orders = self.factors > _MOST_ENUMERATED and any(p.shapley for p in parts)
        self._places = {(False,) * self.factors: NONE, (True,) * self.factors: ALL}
        sums = [self._sum(part) for part in parts]
        fixed = len(self._places)
        self.weights = np.zeros((len(parts), fixed + 4 * self.factors * self.samples_orders))
        for weights, part, terms in zip(self.weights, parts, sums, strict=True):
            for place, weight in terms:
                weights[place] += weight
            if part.shapley and self.samples_orders:
                first = fixed + self._owner[part.columns[0]]
                weights[first :: self.factors] = 0.5, -0.5, 0.5, -0.5

    def __len__(self) -> int:
        """The coalitions of one row, each of which costs a prediction."""
        return len(self._places) + 2 * (self.factors - 1) * self.samples_orders

    def of_rows(self, unit: Floats) -> tuple[Booleans, Integers]:
        """The known columns (n, coalitions, d), and the coalition (n, slots) in each slot.

        `unit` (n, factors) orders the factors. Where that does not matter, n is 1.
        """
        fixed = np.array(list(self._places))[None]
        slots = np.arange(fixed.shape[1])[None]
        if not self.samples_orders:
            return fixed[..., self._owner], slots
        ranks, sizes = unit.argsort(axis=1).argsort(axis=1), np.arange(1, self.factors)
        leading = ranks[:, None, :] < sizes[:, None]
        masks = np.concatenate([fixed.repeat(len(unit), axis=0), leading, ~leading], axis=1)
        first = np.r_[NONE, fixed.shape[1] + sizes - 1, ALL]
        rest = np.r_[ALL, first[1:-1] + len(sizes), NONE]
        joins = first[ranks + 1], first[ranks], rest[ranks], rest[ranks + 1]
        return masks[..., self._owner], np.hstack([slots.repeat(len(unit), axis=0), *joins])

    def _sum(self, part: Part) -> list[tuple[int, float]]:
        """The places and weights of the part's coalitions that are the same in every row."""
        own = np.isin(np.arange(self.factors), self._owner[list(part.columns)])
        if part.total:
            return [(ALL, 1.0), (self._place(~own), -1.0)]
        if not part.shapley:
            return [(self._place(own), 1.0), (NONE, -1.0)]
        if self.samples_orders:
            return []
        terms = []
        for before in map(np.array, product((False, True), repeat=self.factors)):
            if not (before & own).any():
                chance = 1 / (self.factors * math.comb(self.factors - 1, int(before.sum())))
                terms += [(self._place(before | own), chance), (self._place(before), -chance)]
        return terms

    def _place(self, coalition: Booleans) -> int:
        return self._places.setdefault(tuple(coalition.tolist()), len(self._places))
