"""Where in the input space runs fail."""

from typing import Any

import numpy as np
from scipy import stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace

# Shared among the inputs, so that random failures are seldom pinned on one of many.
_FALSE_ALARM_RATE = 0.01
_LARGEST_SAMPLE = 20_000


def failure_regions(space: InputSpace, points: Floats, succeeded: Booleans) -> list[dict[str, Any]]:
    """For each input whose values differ between failed and good runs, where the failures lie."""
    failed, good = points[~succeeded], points[succeeded]
    if len(failed) == 0 or len(good) == 0:
        return []
    drivers = []
    for column in range(space.dimension):
        test = stats.ks_2samp(
            failed[:_LARGEST_SAMPLE, column], good[:_LARGEST_SAMPLE, column], method="asymp"
        )
        if test.pvalue < _FALSE_ALARM_RATE / space.dimension:
            drivers.append(column)
    return [_extent(space, failed, column) for column in drivers]


def describe_failures(
    space: InputSpace, points: Floats, succeeded: Booleans, learnt: FailingRegion | None = None
) -> str:
    """How many runs failed and where, in a sentence. `learnt` also knows slanted edges."""
    failed = f"{np.count_nonzero(~succeeded)} of {len(points)} runs failed"
    drivers = learnt.unmapped or learnt.columns if learnt else ()
    if learnt and (learnt.unmapped or len(drivers) > 1):
        *others, last = (space.names[column] for column in drivers)
        return f"{failed}, in a region set by {', '.join(others)}{' and ' * bool(others)}{last}."
    if learnt and drivers and (inside := ~succeeded & (learnt.clear(points) < 0.5)).any():
        regions = [_extent(space, points[inside], drivers[0])]
    else:
        regions = failure_regions(space, points, succeeded)
    places = [
        f"{region['input']} in {{{', '.join(map(str, region['values']))}}}"
        if "values" in region
        else f"{region['input']} = {region['low']:.4g}"
        if region["low"] == region["high"]
        else f"{region['input']} between {region['low']:.4g} and {region['high']:.4g}"
        for region in regions
    ]
    where = f"with {' and '.join(places)}" if places else "in no clear range of any input"
    return f"{failed}, {where}."


def _extent(space: InputSpace, failed: Floats, column: int) -> dict[str, Any]:
    name, distribution, values = space.names[column], space.distributions[column], failed[:, column]
    if distribution.labels is not None:
        return {"input": name, "values": distribution.decode(np.unique(values)).tolist()}
    return {"input": name, "low": float(values.min()), "high": float(values.max())}
