"""The distribution of a column, when the user states none."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from sobol_core.arrays import Floats, plain
from sobol_core.existing_runs.columns import Columns, numbers, require
from sobol_core.existing_runs.labels import one_spelling
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.parsing import parse_input

# Numbers with more distinct values than this are taken as continuous.
_MOST_LEVELS = 20
# Text with more distinct values than this is no set of labels.
_MOST_LABELS = 100
# Of the histogram that stands in where no family fits.
_MOST_BINS = 200
_MOST_LISTED = 5
# The Kolmogorov-Smirnov p-value above which a family is taken to fit.
_LEAST_FIT = 0.05


def own_distributions(
    columns: Columns, names: Sequence[str], passed_over: Mapping[str, str]
) -> tuple[dict[str, Distribution], list[str]]:
    """A distribution for each named column that can be an input, and a warning of the others.

    The warning also gives the columns `passed_over` before, each with its reason.
    """
    distributions, unusable, warnings = {}, dict(passed_over), []
    for name in names:
        require(columns, name)
        cells = columns[name].dropna().infer_objects()
        if reason := _why_no_input(cells):
            unusable[name] = reason
        elif _is_numeric(cells):
            values = numbers(columns, name)
            distributions[name] = _numeric_distribution(np.sort(values[np.isfinite(values)]))
        else:
            # A column of numbers with one stray word is a mistake, not a set of labels.
            if pd.to_numeric(cells.astype(object), errors="coerce").nunique() > _MOST_LEVELS:
                numbers(columns, name)
            cells, merged = one_spelling(cells)
            if merged:
                ways = "; ".join(" and ".join(map(repr, ways)) for ways in merged[:_MOST_LISTED])
                warnings.append(
                    f"In {name!r}, labels that differ only in case or spaces were taken as one: "
                    f"{ways}. To keep them apart, state the input's values."
                )
            if cells.nunique() < 2:
                unusable[name] = "constant"
            else:
                distributions[name] = _categorical(cells)
    if unusable:
        listed = ", ".join(f"{name!r} ({reason})" for name, reason in unusable.items())
        warnings.insert(0, f"These columns were not taken as inputs: {listed}.")
    return distributions, warnings


def _is_numeric(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iuf"


def _why_no_input(cells: pd.Series) -> str:
    if _is_numeric(cells):
        cells = cells[np.isfinite(cells)]
    distinct = cells.nunique()
    if distinct < 2:
        return "constant"
    if cells.dtype.kind in "mM":
        return "times"
    if _is_numeric(cells):
        counts_rows = cells.iloc[0] in (0, 1) and (np.diff(cells) == 1).all()
        return "row numbers" if counts_rows and distinct > _MOST_LEVELS else ""
    is_text = pd.to_numeric(cells.astype(object), errors="coerce").isna().mean() > 0.5
    return "free text" if is_text and distinct > min(_MOST_LABELS, len(cells) / 2) else ""


def _categorical(cells: pd.Series) -> Distribution:
    counts = sorted(cells.astype(object).value_counts().items(), key=lambda item: str(item[0]))
    labels, weights = zip(*counts, strict=True)
    return _distribution(values=plain(labels), weights=plain(weights))


def _numeric_distribution(values: Floats) -> Distribution:
    """`values` are sorted. A family is preferred where one fits: it has less sampling error."""
    levels = len(np.unique(values))
    if levels <= min(_MOST_LEVELS, len(values) / 2):
        return _categorical(pd.Series(values if (values % 1).any() else values.astype(np.int64)))
    best = max(_families(values), key=lambda family: family.frozen.logpdf(values).sum())
    if stats.kstest(values, best.cdf).pvalue > _LEAST_FIT:
        return best
    # Bins are finest in the tails, and never of zero width, even where many runs share a value.
    shares = (1 - np.cos(np.linspace(0, np.pi, min(_MOST_BINS, len(values) // 2) + 1))) / 2
    step = max(1e-9 * np.ptp(values), 4 * np.spacing(np.abs(values).max()))
    edges = np.quantile(values, shares) + step * (np.arange(len(shares)) - 1)
    histogram = stats.rv_histogram((np.diff(shares), edges), density=False)()
    return Distribution(histogram, {"dist": "histogram"}, float(np.median(values)))


def _families(values: Floats) -> Iterator[Distribution]:
    def ends(x: Floats) -> Floats:
        """The unbiased estimates of a uniform distribution's bounds."""
        return x[[0, -1]] + np.ptp(x) / (len(x) - 1) * np.array([-1, 1])

    low, high = ends(values)
    yield _distribution(dist="uniform", low=low, high=high)
    yield _distribution(dist="normal", mean=values.mean(), sd=values.std(ddof=1))
    # Over a narrower range, the logarithm's families cannot be told from these.
    if values[0] > 0 and values[-1] > 1.5 * values[0]:
        logs = np.log(values)
        low, high = np.exp(ends(logs))
        yield _distribution(dist="loguniform", low=low, high=high)
        yield _distribution(dist="lognormal", log_mean=logs.mean(), log_sd=logs.std(ddof=1))


def _distribution(**table: object) -> Distribution:
    distribution = parse_input(table)
    assert isinstance(distribution, Distribution)
    return distribution
