"""Each input's range over the near-optimal set, and what the user should hear about it."""

from collections.abc import Sequence

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.calibration.answer.predicted_set import extremes, tested_ends
from sobol_core.calibration.problem.domain import Domain, Interval
from sobol_core.calibration.problem.settings import CalibrationSettings
from sobol_core.results.calibration import (
    RANGE_RUNS_ADVICE,
    CategoricalRange,
    InputRange,
    NumericRange,
)

# An input is pinned down if the set spans at most this share of its range.
WIDE = 0.5
# A search approaches a bound without landing on it, so this share of the range counts as on it.
_ON_BOUND = 1e-3
# A warning names at most this many inputs. The table of ranges has them all.
_MOST_NAMED = 20


def input_ranges(domain: Domain, good: Floats, members: Floats, in_doubt: bool) -> list[InputRange]:
    """Over `members`, which are whole points, as are the `good` runs among them, the best first.

    In doubt, no input is pinned down, and none is loose.
    """
    ranges: list[InputRange] = []
    best, inside, real = good[0], domain.encode(members), domain.encode(good)
    widths, real_widths, places = np.ptp(inside, axis=0), np.ptp(real, axis=0), real[0]
    tested = tested_ends(inside, real)
    for i, (column, axis) in enumerate(zip(domain.columns, domain.axes, strict=True)):
        decode, values = domain.space.distributions[column].decode, members[:, column]
        name, at_best = domain.names[i], decode(best[[column]]).tolist()[0]
        narrow = 0 if i in domain.unordered else WIDE
        identified = not in_doubt and bool(widths[i] <= narrow)
        is_shown = real_widths[i] > narrow or tested[:, i].all()
        is_loose = not in_doubt and not identified and bool(is_shown)
        if not isinstance(axis, Interval):
            ranges.append(
                CategoricalRange(
                    input=name,
                    best=at_best,
                    values=decode(np.unique(values)).tolist(),
                    identified=identified,
                    run_values=decode(np.unique(good[:, column])).tolist(),
                    is_loose=is_loose,
                )
            )
            continue
        ends = decode(np.array([values.min(), values.max(), axis.low, axis.high])).tolist()
        run_low, run_high = decode(extremes(good)[:, column]).tolist()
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
                run_low=run_low,
                run_high=run_high,
                low_tested=bool(tested[0, i]),
                high_tested=bool(tested[1, i]),
                is_loose=is_loose,
            )
        )
    return ranges


def _described(row: InputRange) -> str:
    if isinstance(row, CategoricalRange):
        return f"{row.input} ({', '.join(map(str, row.values))})"
    return f"{row.input} ({row.low:.4g} to {row.high:.4g})"


def _listed(rows: Sequence[InputRange]) -> str:
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return ", ".join(map(_described, rows[:_MOST_NAMED])) + more


def how_to_test(settings: CalibrationSettings) -> str:
    """What gets more runs made near the ends, as the start of a sentence."""
    if settings.alternation:
        return "Raise max_runs, with tolerance = 0"
    return RANGE_RUNS_ADVICE


def range_warnings(ranges: Sequence[InputRange], converged: bool, advice: str) -> list[str]:
    """Only real runs can put the blame for a wide range on the objective."""
    warnings = []
    if loose := [row for row in ranges if row.is_loose]:
        unconverged = "The search has not converged, so raise max_runs first; then add"
        warnings.append(
            f"The objective does not pin down {_listed(loose)}: runs at very different values "
            f"do nearly as well. {'Add' if converged else unconverged} observations, or fix some "
            "of these inputs."
        )
    if unsure := [row for row in ranges if not (row.identified or row.is_loose)]:
        warnings.append(
            f"No run has confirmed the wide range of {_listed(unsure)}, so the width may be the "
            f"surrogate's alone. {advice}."
        )
    return warnings + [
        f"The best {row.input}, {row.best:.6g}, is on the "
        f"{'lower' if row.on_bound == 'low' else 'upper'} bound of its range. "
        "Widen the range if values beyond it make sense."
        for row in ranges
        if row.on_bound and row.identified
    ]
