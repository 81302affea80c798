"""Where in the input space runs fail."""

from typing import Any

import numpy as np
from scipy import stats

from sobol_core.arrays import Booleans, Floats
from sobol_core.inputs.space import InputSpace

# Shared among the inputs, so that random failures are seldom pinned on one of many.
_FALSE_ALARM_RATE = 0.01
_LARGEST_SAMPLE = 20_000


def failure_regions(space: InputSpace, points: Floats, succeeded: Booleans) -> list[dict[str, Any]]:
    """For each input whose values differ between failed and good runs, where the failures lie."""
    failed, good = points[~succeeded], points[succeeded]
    if len(failed) == 0 or len(good) == 0:
        return []
    regions = []
    for column, (name, law) in enumerate(zip(space.names, space.laws, strict=True)):
        values = failed[:, column]
        test = stats.ks_2samp(
            values[:_LARGEST_SAMPLE], good[:_LARGEST_SAMPLE, column], method="asymp"
        )
        if not test.pvalue < _FALSE_ALARM_RATE / space.dimension:
            continue
        if law.labels is not None:
            regions.append({"input": name, "values": law.decode(np.unique(values)).tolist()})
        else:
            regions.append({"input": name, "low": float(values.min()), "high": float(values.max())})
    return regions


def describe_failures(space: InputSpace, points: Floats, succeeded: Booleans) -> str:
    """How many runs failed and where, in a sentence."""
    places = [
        f"{region['input']} in {{{', '.join(map(str, region['values']))}}}"
        if "values" in region
        else f"{region['input']} between {region['low']:.4g} and {region['high']:.4g}"
        for region in failure_regions(space, points, succeeded)
    ]
    where = f"with {' and '.join(places)}" if places else "in no clear range of any input"
    return f"{np.count_nonzero(~succeeded)} of {len(points)} runs failed, {where}."
