"""Failure codes that show in a table's input columns, or only across its outputs."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.failures.codes import is_code, spelt, suspected_codes

# With fewer distinct values than this, a column's values are levels, and none stands apart.
_MANY_LEVELS = 8
# A value stands apart if the gap to the nearest is this many times the usual one.
_APART = 20
# No fit survives an input code of this size, so its rows are left out even if it is undeclared.
_OVERWHELMING = 1e25
_MOST_LISTED = 3


def coded_cells(values: Floats, codes: Sequence[float]) -> Booleans:
    """Where an input holds a declared code. A level such as the -1 of -1, 0, 1 is none."""
    found = is_code(values, codes)
    others = np.unique(values[np.isfinite(values) & ~found])
    if not found.any() or not len(others):
        return np.zeros(len(values), dtype=bool)
    gaps = np.maximum(others[0] - values, values - others[-1])
    far = (gaps > np.ptp(others)) & (len(others) >= _MANY_LEVELS)
    return np.asarray(found & (far | np.isin(values, suspected_codes(values))))


def overwhelming_codes(inputs: Mapping[str, Floats]) -> list[float]:
    found = {code for values in inputs.values() for code in suspected_codes(values)}
    return sorted(code for code in found if abs(code) >= _OVERWHELMING)


def input_doubts(inputs: Mapping[str, Floats]) -> list[str]:
    coded = {name: codes for name, values in inputs.items() if (codes := suspected_codes(values))}
    return [
        f"The input {name!r} is {_listed(codes)} in {np.isin(inputs[name], codes).sum():,} of "
        f"{len(inputs[name]):,} rows, which looks like a code for a missing value and was taken "
        f"as a number. {_advice(codes)}"
        for name, codes in list(coded.items())[:_MOST_LISTED]
    ]


def row_doubts(outputs: Mapping[str, Floats], analysed: Collection[str]) -> list[str]:
    """Rows in which all outputs hold one whole number, as a driver writes for a failed run.

    A code that shows in an analysed column alone is left to the methods, which look for it there.
    """
    varied = {name: x for name, x in outputs.items() if len(np.unique(x)) > _MANY_LEVELS}
    if len(varied) < 2 or not any(name in varied for name in analysed):
        return []
    values = np.column_stack(list(varied.values()))
    alike = (values == values[:, :1]).all(axis=1) & np.isfinite(values[:, 0])
    doubts = []
    for code in np.unique(values[alike, 0]).tolist():
        rows = alike & (values[:, 0] == code)
        if code % 1 or 2 * alike.sum() > len(values) + rows.sum():
            continue
        suspected = {name for name, x in varied.items() if code in suspected_codes(x)}
        apart = sum(_stands_apart(code, x[~rows]) for x in values.T)
        # Outputs that all start from 0 together, as runoff and its peak do, reach down to it.
        if not suspected.intersection(analysed) and (suspected or apart >= 1 + (code == 0)):
            doubts.append(
                f"Every output is {spelt(code)} in {rows.sum():,} of {len(rows):,} rows, which "
                f"looks like a code for a failed run and was taken as a result. {_advice([code])}"
            )
    return doubts[:_MOST_LISTED]


def _stands_apart(code: float, others: Floats) -> bool:
    levels = np.unique(others[np.isfinite(others)])
    if len(levels) < _MANY_LEVELS:
        return False
    nearest = np.sort(np.abs(levels - code))[:_MANY_LEVELS]
    return bool(nearest[0] > _APART * np.ptp(nearest) / (_MANY_LEVELS - 1))


def _listed(codes: Sequence[float]) -> str:
    return " or ".join(map(spelt, codes))


def _advice(codes: Sequence[float]) -> str:
    words = [spelt(code) for code in codes]
    return f"If it is one, give --missing {','.join(words)}, or missing=[{', '.join(words)}]."
