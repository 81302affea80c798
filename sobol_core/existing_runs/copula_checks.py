"""Whether a Gaussian copula describes how a table's columns depend on each other.

Under one, what a column's normal score leaves of another's is independent of the first, and all
the scores become independent once they are whitened.
"""

from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from sobol_core.arrays import Floats
from sobol_core.existing_runs.columns import first_few
from sobol_core.existing_runs.copula import FittedCopula
from sobol_core.results.indices import Doubt

# The chance that a table from a Gaussian copula is doubted. It is above that of the other checks,
# since a misfit that is missed changes the indices themselves.
_FALSE_ALARM_RATE = 0.01
# Of the polynomials in ranks: the first sees bends, fans and joint tails, and the second waves.
_DEGREES = (2, 5)
# No function of the columns is foretold better than their scores are, but for heavy tails' luck.
# So a column is bound by a constraint if the others leave under this share of what they should.
_CONSTRAINED = 0.005
_MOST_LISTED = 5


class _Test(NamedTuple):
    """`strength` is a correlation that should be 0, and `chance` that of one as large."""

    members: tuple[int, ...]
    strength: float
    chance: float


def check_copula(copula: FittedCopula) -> list[Doubt]:
    failed = _constraints(copula)
    for tests in (list(_pairs(copula)), list(_triples(copula))):
        # Each of the two kinds has half of the false alarms.
        found = [test for test in tests if 2 * len(tests) * test.chance < _FALSE_ALARM_RATE]
        failed = failed or sorted(found, key=lambda test: test.chance)
    if not failed:
        return []
    names = [" with ".join(repr(copula.names[k]) for k in test.members) for test in failed]
    text = (
        "The inputs are dependent in this table: "
        f"{first_few(list(dict.fromkeys(names)), _MOST_LISTED)}, in a way that the fitted Gaussian "
        "copula does not describe. The indices are those under that copula; drop a column, or "
        "replace it by one that does not follow the others, such as a ratio or a difference."
    )
    return [Doubt(text, max(test.strength for test in failed))]


def _pairs(copula: FittedCopula) -> Iterator[_Test]:
    """Neyman's smooth test. The fit has used up the product of the two linear terms."""
    scores = copula.scores.T
    frames = list(map(_frame, scores))
    for one, other in permutations(range(len(scores)), 2):
        rest = scores[other] - copula.correlation[one, other] * scores[one]
        squares = (frames[one].T @ _frame(rest)) ** 2
        for degree in _DEGREES:
            total = squares[:degree, :degree].sum()
            chance = stats.chi2.sf(len(rest) * total, degree**2 - 1)
            yield _Test((min(one, other), max(one, other)), float(np.sqrt(total)), chance)


def _triples(copula: FittedCopula) -> Iterator[_Test]:
    """A column that follows the product of two others may show in no pair."""
    sizes, directions = np.linalg.eigh(copula.correlation)
    white = copula.scores @ (directions / np.sqrt(sizes)) @ directions.T
    ranks = stats.zscore(stats.rankdata(white, axis=0)).T
    for members in combinations(range(len(ranks)), 3):
        strength = abs(float(ranks[list(members)].prod(axis=0).mean()))
        yield _Test(members, strength, stats.chi2.sf(len(white) * strength**2, 1))


def _constraints(copula: FittedCopula) -> list[_Test]:
    """Shares that sum to 1 can look Gaussian in every pair and triple."""
    of_values = np.asarray(np.corrcoef(copula.points[:, copula.columns].T))
    left, expected = (
        1 / np.linalg.inv(matrix + 1e-10 * np.eye(len(matrix))).diagonal()
        for matrix in (of_values, copula.correlation)
    )
    bound = np.flatnonzero(left < _CONSTRAINED * expected).tolist()
    return [_Test(tuple(bound[:_MOST_LISTED]), 1.0, 0.0)] if bound else []


def _frame(values: Floats) -> Floats:
    """Orthonormal polynomials (n, degrees) in the ranks, each of mean 0."""
    ranks = 2 * stats.rankdata(values) / len(values) - 1
    return np.linalg.qr(legvander(ranks, max(_DEGREES)))[0][:, 1:]
