"""A sparse expansion that finds its own degree and candidates, in rounds."""

from sobol_core.arrays import Floats
from sobol_core.surrogates.expansions.candidates import first_candidates, next_candidates
from sobol_core.surrogates.expansions.sparse import EXACT, SparseFit, fit_once, fit_standardised
from sobol_core.surrogates.expansions.tensor import BasisValues

# A bound on time: the search usually stalls sooner.
_ROUNDS = 10
# A round that leaves more than this of the error has stalled, and the next one explores.
_GAIN = 0.9
# Exploring tries so many products that a smaller gain would be chance.
_EXPLORING_GAIN = 0.7
# With this much of the variance unexplained, every round explores.
_POOR = 0.1


def fit_adaptive(
    table: BasisValues, y: Floats, counts: Floats | None = None, sufficient: float = 0.0
) -> SparseFit:
    """The sparse expansion of one output. Nothing is random, and only these runs are looked at.

    `counts` says how often each run is repeated. A relative error of `sufficient` ends the search.
    """

    def search(y: Floats) -> SparseFit:
        candidates, priorities = first_candidates(table.basis, len(y))
        best = fit = fit_once(table, y, candidates, counts, priorities, expected=24)
        stalled = False
        for _ in range(_ROUNDS):
            if best.error <= max(sufficient, 1e3 * EXACT):
                break
            start = best if stalled else fit
            explore = stalled or start.error > _POOR
            candidates, priorities = next_candidates(table, start, explore=explore)
            expected = int(1.4 * len(start.expansion.coefficients)) + 12
            fit = fit_once(table, y, candidates, counts, priorities, expected)
            if stalled and fit.error > _EXPLORING_GAIN * best.error:
                break
            stalled = fit.error > _GAIN * best.error
            best = min(best, fit, key=lambda found: found.error)
        return best

    return fit_standardised(search, y)
