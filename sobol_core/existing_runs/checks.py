"""Whether a table's runs can stand for a sample of the input distributions."""

from collections.abc import Callable, Collection
from functools import partial
from itertools import chain

import numpy as np
from scipy import linalg, sparse, stats

from sobol_core.arrays import Floats, Integers
from sobol_core.existing_runs.columns import first_few
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Doubt

# The chance that a sound table gets each kind of warning.
FALSE_ALARM_RATE = 0.002
# A large table detects a smaller Kolmogorov distance or correlation, but it does not matter.
_LEAST_DISTANCE = 0.02
LEAST_CORRELATION = 0.1
# About as many rows as it takes to detect the least of those.
_MOST_ROWS = 5000
# Only an input's commonest labels are tested, as rare ones would spoil the chi-squared limit.
_MOST_CONTRASTS = 6
_MOST_LISTED = 5
# A part of the space that no run tests may hold this many times its share of the variance: the
# rule of three, for the gap between two levels.
_VARIANCE_PER_SHARE = 3.0
# More levels than this are as dense as the runs that `auto` stops on. Fewer are a design's own only
# if they repeat, which they do when they are under this share of the rows.
_MOST_FEW_LEVELS = 31
_REPEATED = 0.75
# With fewer levels than this, even a column that was only rounded has lost too much.
_FEWEST_ROUNDED_LEVELS = 10


def check_distributions(space: InputSpace, points: Floats, rng: np.random.Generator) -> list[Doubt]:
    """A Kolmogorov-Smirnov test of each column; `space` is of independent inputs."""
    astray = {}
    columns = points[:_MOST_ROWS].T
    for name, distribution, values in zip(space.names, space.distributions, columns, strict=True):
        places = distribution.cdf(values)
        if distribution.is_discrete:
            places = places + distribution.frozen.pmf(values) * (rng.random(len(values)) - 0.5)
        test = stats.kstest(places, "uniform")
        # Runs that stop short of a tail move the distribution function little, but variances much.
        bare = 2 * (1 - max(places.min(), 1 - places.max())) ** len(places)
        is_far = test.statistic > _LEAST_DISTANCE
        if is_far and 2 * min(test.pvalue, bare) < FALSE_ALARM_RATE / space.dimension:
            astray[repr(name)] = test.statistic
    if not astray:
        return []
    text = (
        f"The values of {first_few(list(astray), _MOST_LISTED)} do not follow the stated "
        "distributions. The indices are for the stated distributions, where these runs cannot "
        "test the surrogate; state the distributions that the runs were drawn from, or add runs."
    )
    return [Doubt(text, _VARIANCE_PER_SHARE * max(astray.values()))]


def check_levels(space: InputSpace, points: Floats, stated: bool) -> list[Doubt]:
    """Inputs that take a few values only, as in a grid or a Morris sample.

    Unless distributions are `stated`, labels and counts are taken to have no values in between,
    if the table has other inputs too. A column that was rounded among scattered runs is no design.
    """
    few, counts = {}, []
    tallies = [np.unique(column, return_counts=True) for column in points.T]
    scattered = any(len(levels) > _REPEATED * len(points) for levels, _ in tallies)
    for name, distribution, (levels, tally) in zip(
        space.names, space.distributions, tallies, strict=True
    ):
        values = distribution.decode(levels)
        if len(levels) > min(_MOST_FEW_LEVELS, _REPEATED * len(points)):
            continue
        if stated and distribution.is_discrete:
            continue
        if values.dtype.kind in "iuf" and not (scattered and _is_rounded(values, tally)):
            few[repr(name)] = len(levels)
            if not stated and _are_counts(values):
                counts.append(repr(name))
    if len(few) < space.dimension or max(few.values()) == 2:
        few = {name: levels for name, levels in few.items() if name not in counts}
    if not few:
        return []
    least, most = min(few.values()), max(few.values())
    count = f"{least} to {most}" if least < most else most
    levels_text = f"{count} levels" if most > 1 else "1 level"
    names = first_few(list(few), _MOST_LISTED)
    text = (
        f"The table has only {levels_text} of {names}, as a grid or a Morris "
        "sample does, and these cannot test a surrogate between them. Add runs at other values; "
        "or, if there are no others, state the inputs as integer or categorical in a study."
    )
    return [Doubt(text, _VARIANCE_PER_SHARE / max(least - 1, 1))]


def _are_counts(levels: Floats) -> bool:
    """Whole numbers that mostly follow each other: a sample of counts has gaps in its tail."""
    return not (levels % 1).any() and np.mean(np.diff(np.sort(levels)) == 1) > 0.5


def _is_rounded(levels: Floats, tally: Integers) -> bool:
    """Many levels, mostly one step apart, that are not used about equally as a design's are."""
    if len(levels) < _FEWEST_ROUNDED_LEVELS or tally.max() > tally.sum() / 3:
        return False
    steps = np.diff(np.sort(levels))
    is_regular = np.mean(steps < 1.01 * steps.min()) > 0.5
    return bool(is_regular and stats.chisquare(tally).pvalue < FALSE_ALARM_RATE)


def dependent_columns(space: InputSpace, points: Floats, among: Collection[int]) -> list[int]:
    """Those that depend on another of `among`."""
    found = _dependences(space, points, lambda columns: {*columns} <= {*among})
    # An input that the others foretell may owe that to any of them.
    linked = among if any(len(columns) == 1 for columns in found) else {*chain(*found)}
    return sorted(linked) if len(linked) > 1 else []


def check_independence(
    space: InputSpace, points: Floats, coupled: Collection[int] = (), obstacle: str = ""
) -> list[Doubt]:
    """A copula was fitted to the columns `coupled`; or else `obstacle` may say why none was."""
    found = _dependences(space, points, lambda columns: not {*columns} <= {*coupled})
    if not found:
        return []
    named = [[repr(space.names[column]) for column in columns] for columns in found]
    names = first_few([" with ".join([*each, "the others"][:2]) for each in named], _MOST_LISTED)
    advice = "; declare a correlated or ordered group, or drop a column."
    text = (
        f"The inputs are dependent in this table: {names}. The indices treat them "
        f"as independent{f', since {obstacle}' if obstacle else advice}"
    )
    # A correlation of r lets one input take over up to r of another's effect.
    return [Doubt(text, max(found.values()))]


def twin_sets(space: InputSpace, points: Floats) -> Integers:
    """A number for each run, shared by runs that differ in at most one continuous input.

    Such runs come from repeats, or from one-at-a-time and pick-freeze designs. Each gives the
    other's output away, so they should be held out together.
    """
    continuous = [k for k, each in enumerate(space.distributions) if not each.is_discrete]
    rows = np.arange(len(points))
    if not continuous:
        return rows
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in points.T])
    hashes = (codes + 1) * np.random.default_rng(0).integers(2**62, size=space.dimension)
    keys = [hashes.sum(axis=1)]
    if len(continuous) > 2:
        keys += [keys[0] - hashes[:, column] for column in continuous]
    firsts = []
    for key in keys:
        _, first, same = np.unique(key, return_index=True, return_inverse=True)
        firsts.append(first[same])
    ends = np.tile(rows, len(keys)), np.concatenate(firsts)
    links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(rows), len(rows)))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def check_twins(sets: Integers) -> list[Doubt]:
    if 2 * (distinct := len(np.unique(sets))) > len(sets):
        return []
    text = (
        "Most runs repeat another, or differ from it in a single input. They say less than "
        "independent runs would; add runs at new values of all inputs."
    )
    return [Doubt(text, _VARIANCE_PER_SHARE / distinct)]


def _dependences(
    space: InputSpace, points: Floats, counts: Callable[[tuple[int, ...]], bool]
) -> dict[tuple[int, ...], float]:
    """The strength of each dependent pair that `counts`; failing any, of each determined input."""
    for test in (partial(_dependent_pairs, space), _determined_inputs):
        if found := {key: size for key, size in test(points[:_MOST_ROWS]).items() if counts(key)}:
            return found
    return {}


def _dependent_pairs(space: InputSpace, points: Floats) -> dict[tuple[int, ...], float]:
    """Neyman's smooth test on each pair, which also sees a U-shaped relation.

    For the (n, p) and (n, q) features F and G of independent columns, n |F'G|^2 tends to
    chi-squared with p q degrees of freedom.
    """
    frames = list(map(_features, space.distributions, points.T))
    sizes = np.array([frame.shape[1] for frame in frames])
    starts, features = np.cumsum(sizes) - sizes, np.hstack(frames)
    squares = np.add.reduceat(np.add.reduceat((features.T @ features) ** 2, starts), starts, axis=1)
    first, second = np.nonzero(np.triu(squares > LEAST_CORRELATION**2, 1))
    chances = stats.chi2.sf(len(points) * squares[first, second], sizes[first] * sizes[second])
    pairs = max(1, space.dimension * (space.dimension - 1) // 2)
    found = np.flatnonzero(chances < FALSE_ALARM_RATE / pairs)
    found = found[np.argsort(chances[found], kind="stable")]
    return {
        (int(i), int(j)): float(np.sqrt(squares[i, j]))
        for i, j in zip(first[found], second[found], strict=True)
    }


def _features(distribution: Distribution, values: Floats) -> Floats:
    """Orthonormal functions of a column, each of mean 0; one column of zeros if it is constant."""
    if distribution.labels is not None:
        levels, counts = np.unique(values, return_counts=True)
        raw = 1.0 * (values[:, None] == levels[np.argsort(-counts)[:_MOST_CONTRASTS]])
    else:
        ranks = stats.rankdata(values) / len(values) - 0.5
        raw = np.column_stack([ranks, ranks**2])
    frame = linalg.orth(raw - raw.mean(axis=0), rcond=1e-9)
    return frame if frame.size else np.zeros((len(values), 1))


def _determined_inputs(points: Floats) -> dict[tuple[int, ...], float]:
    """Inputs that the others foretell, as with shares that sum to 1, though no pair shows it.

    With C the (d, d) correlation matrix of n runs, the others explain R_k^2 = 1 - 1 / inv(C)_kk of
    input k. For independent normal inputs that is Beta((d - 1) / 2, (n - d) / 2).
    """
    runs, dimension = points.shape
    if dimension < 3 or runs < 2 * dimension:
        return {}
    centred = points - points.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    explained = 1 - 1 / np.linalg.inv(centred.T @ centred + 1e-10 * np.eye(dimension)).diagonal()
    explained[np.ptp(points, axis=0) == 0] = 0
    by_chance = stats.beta.isf(
        FALSE_ALARM_RATE / dimension, (dimension - 1) / 2, (runs - dimension) / 2
    )
    # Heavy tails make chance correlations larger than the beta distribution allows: hence 0.8.
    found = np.flatnonzero(explained > max(by_chance, 0.8))
    return {(int(k),): float(np.sqrt(explained[k])) for k in found}
