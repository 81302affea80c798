"""The indices asked for, as sums of the parts that a surrogate can integrate."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sobol_core.arrays import Floats
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Term
from sobol_core.surrogates.common.fitted import Part


class TermParts:
    """`parts` lists each part that the terms need once. The first is the whole function."""

    def __init__(self, space: InputSpace, terms: Sequence[Term]) -> None:
        self.terms = tuple(terms)
        columns = {factor.name: factor.columns for factor in space.factors}
        places = {Part(tuple(range(space.dimension))): 0}
        entries = [(0, 0, 1.0)]
        for row, (kind, names) in enumerate(self.terms, start=1):
            joint = tuple(sorted(column for name in names for column in columns[name]))
            signed = [(Part(joint, total=kind == "total", shapley=kind == "shapley"), 1.0)]
            if kind == "second":
                signed += [(Part(tuple(sorted(columns[name]))), -1.0) for name in names]
            entries += [(row, places.setdefault(part, len(places)), sign) for part, sign in signed]
        self.parts = tuple(places)
        rows, indices, signs = zip(*entries, strict=True)
        self._signs = sparse.csr_array((signs, (rows, indices)))

    def combine(self, values: Floats) -> Floats:
        """From (any, parts, ...) to (any, 1 + terms, ...): the whole function, then each term."""
        by_part = np.moveaxis(values, 1, 0)
        by_term = self._signs @ by_part.reshape(len(self.parts), -1)
        return np.moveaxis(by_term.reshape(-1, *by_part.shape[1:]), 0, 1)
