"""Where in the input space runs fail."""

import numpy as np
from scipy import stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace

# Shared among the inputs, so that random failures are seldom pinned on one of many.
_FALSE_ALARM_RATE = 0.01
# More runs than this add time to the test, and no power that matters.
_LARGEST_SAMPLE = 20_000


def describe_failures(
    space: InputSpace, points: Floats, succeeded: Booleans, learnt: FailingRegion | None = None
) -> str:
    """How many runs failed and where, in a sentence. `learnt` also knows slanted edges."""
    failed = f"{np.count_nonzero(~succeeded)} of {len(points)} runs failed"
    drivers = learnt.unmapped or learnt.columns if learnt else ()
    if learnt and (learnt.unmapped or len(drivers) > 1):
        *others, last = (space.names[column] for column in drivers)
        names = f"{', '.join(others)} and {last}" if others else last
        return f"{failed}, in a region set by {names}."
    if learnt and drivers and (inside := ~succeeded & (learnt.clear(points) < 0.5)).any():
        places = [_phrase(space, points[inside], drivers[0])]
    else:
        places = [_phrase(space, points[~succeeded], c) for c in driving_columns(points, succeeded)]
    where = f"with {' and '.join(places)}" if places else "in no clear range of any input"
    return f"{failed}, {where}."


def driving_columns(points: Floats, succeeded: Booleans) -> list[int]:
    """The columns in which a Kolmogorov-Smirnov test tells failed runs from good ones."""
    failed, good = points[~succeeded][:_LARGEST_SAMPLE], points[succeeded][:_LARGEST_SAMPLE]
    if len(failed) == 0 or len(good) == 0:
        return []
    chances = stats.ks_2samp(failed, good, method="asymp", axis=0).pvalue
    return np.flatnonzero(chances < _FALSE_ALARM_RATE / len(chances)).tolist()


def _phrase(space: InputSpace, failed: Floats, column: int) -> str:
    name, distribution = space.names[column], space.distributions[column]
    values = distribution.decode(np.unique(failed[:, column])).tolist()
    if distribution.labels is not None:
        return f"{name} in {{{', '.join(map(str, values))}}}"
    if len(values) == 1:
        return f"{name} = {values[0]:.4g}"
    return f"{name} between {values[0]:.4g} and {values[-1]:.4g}"
