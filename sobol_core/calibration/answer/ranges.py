"""Each input's range over the near-optimal set, and what the user should hear about it."""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import Domain, Interval
from sobol_core.results.calibration import CategoricalRange, InputRange, NumericRange

# An input is pinned down if the set spans at most this share of its range.
WIDE = 0.5
# A search approaches a bound without landing on it, so this share of the range counts as on it.
_ON_BOUND = 1e-3


def input_ranges(domain: Domain, best: Floats, members: Floats, in_doubt: bool) -> list[InputRange]:
    """Over `members`, which are whole points, as is `best`. In doubt, no input is pinned down."""
    ranges: list[InputRange] = []
    widths, places = np.ptp(domain.encode(members), axis=0), domain.encode(best[None])[0]
    for i, (column, axis) in enumerate(zip(domain.columns, domain.axes, strict=True)):
        decode, values = domain.space.distributions[column].decode, members[:, column]
        name, at_best = domain.names[i], decode(best[[column]]).tolist()[0]
        identified = not in_doubt and bool(widths[i] <= (0 if i in domain.unordered else WIDE))
        if not isinstance(axis, Interval):
            labels = decode(np.unique(values)).tolist()
            ranges.append(
                CategoricalRange(input=name, best=at_best, values=labels, identified=identified)
            )
            continue
        ends = decode(np.array([values.min(), values.max(), axis.low, axis.high])).tolist()
        on_low, on_high = places[i] < _ON_BOUND, 1 - places[i] < _ON_BOUND
        ranges.append(
            NumericRange(
                input=name,
                best=at_best,
                low=ends[0],
                high=ends[1],
                search_low=ends[2],
                search_high=ends[3],
                identified=identified,
                on_bound="low" if on_low else "high" if on_high else None,
            )
        )
    return ranges


def range_warnings(ranges: Sequence[InputRange], converged: bool) -> list[str]:
    warnings = []
    loose = [
        f"{row.input} ({', '.join(map(str, row.values))})"
        if isinstance(row, CategoricalRange)
        else f"{row.input} ({row.low:.4g} to {row.high:.4g})"
        for row in ranges
        if not row.identified
    ]
    if loose:
        unconverged = "The search has not converged, so raise max_runs first; then add"
        warnings.append(
            f"The objective does not pin down {', '.join(loose)}: very different values do nearly "
            f"as well. {'Add' if converged else unconverged} observations, or fix some of these "
            "inputs."
        )
    return warnings + [
        f"The best {row.input}, {row.best:.6g}, is on the "
        f"{'lower' if row.on_bound == 'low' else 'upper'} bound of its range. "
        "Widen the range if values beyond it make sense."
        for row in ranges
        if row.on_bound and row.identified
    ]
