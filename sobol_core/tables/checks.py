"""Whether a table's runs can stand for a sample of the input laws."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse, stats

from sobol_core.arrays import Floats, Integers
from sobol_core.inputs.laws import Law
from sobol_core.inputs.space import InputSpace

# The chance that a sound table gets each kind of warning.
_FALSE_ALARM_RATE = 0.002
# Departures that a large table detects, but that are too small to matter.
_LEAST_DISTANCE, _LEAST_CORRELATION = 0.02, 0.1
_MOST_ROWS, _MOST_LISTED, _MOST_CONTRASTS = 5000, 5, 6
_CONSEQUENCE = "so the intervals may not hold"


def check_laws(space: InputSpace, points: Floats, rng: np.random.Generator) -> list[str]:
    """A Kolmogorov-Smirnov test of each column; `space` is of independent inputs."""
    astray = []
    for name, law, values in zip(space.names, space.laws, points[:_MOST_ROWS].T, strict=True):
        places = law.cdf(values)
        if law.is_discrete:
            places = places + law.distribution.pmf(values) * (rng.random(len(values)) - 0.5)
        test = stats.kstest(places, "uniform")
        # Runs that stop short of a tail move the distribution function little, but variances much.
        bare = 2 * (1 - max(places.min(), 1 - places.max())) ** len(places)
        is_far = test.statistic > _LEAST_DISTANCE
        if is_far and 2 * min(test.pvalue, bare) < _FALSE_ALARM_RATE / space.dimension:
            astray.append(repr(name))
    if not astray:
        return []
    return [
        f"The values of {_listed(astray)} do not follow the stated laws. The indices are for the "
        f"stated laws, where these runs cannot test the surrogate, {_CONSEQUENCE}."
    ]


def check_independence(space: InputSpace, points: Floats) -> list[str]:
    points = points[:_MOST_ROWS]
    found = _dependent_pairs(space, points) or _determined_inputs(space, points)
    if not found:
        return []
    return [
        f"The inputs are dependent in this table: {_listed(found)}. The indices treat them as "
        f"independent, {_CONSEQUENCE}; declare a correlated or ordered group, or drop a column."
    ]


def twin_sets(space: InputSpace, points: Floats) -> Integers:
    """A number for each run, shared by runs that differ in at most one continuous input.

    Such runs come from repeats, or from one-at-a-time and pick-freeze designs. Each gives the
    other's output away, so they should be held out together.
    """
    continuous = [column for column, law in enumerate(space.laws) if not law.is_discrete]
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


def check_twins(sets: Integers) -> list[str]:
    if 2 * len(np.unique(sets)) > len(sets):
        return []
    return [
        "Most runs repeat another, or differ from it in a single input. They say less than "
        f"independent runs would, {_CONSEQUENCE}."
    ]


def _dependent_pairs(space: InputSpace, points: Floats) -> list[str]:
    """Neyman's smooth test on each pair, which also sees a U-shaped relation."""
    frames = [_features(law, values) for law, values in zip(space.laws, points.T, strict=True)]
    sizes = np.array([frame.shape[1] for frame in frames])
    starts, features = np.cumsum(sizes) - sizes, np.hstack(frames)
    squares = np.add.reduceat(np.add.reduceat((features.T @ features) ** 2, starts), starts, axis=1)
    first, second = np.nonzero(np.triu(squares > _LEAST_CORRELATION**2, 1))
    chances = stats.chi2.sf(len(points) * squares[first, second], sizes[first] * sizes[second])
    pairs = max(1, space.dimension * (space.dimension - 1) // 2)
    found = np.flatnonzero(chances < _FALSE_ALARM_RATE / pairs)
    found = found[np.argsort(chances[found], kind="stable")]
    return [f"{space.names[first[k]]!r} with {space.names[second[k]]!r}" for k in found]


def _features(law: Law, values: Floats) -> Floats:
    """Orthonormal functions of a column, each of mean 0; one column of zeros if it is constant."""
    if law.labels is not None:
        levels, counts = np.unique(values, return_counts=True)
        raw = 1.0 * (values[:, None] == levels[np.argsort(-counts)[:_MOST_CONTRASTS]])
    else:
        ranks = stats.rankdata(values) / len(values) - 0.5
        raw = np.column_stack([ranks, ranks**2])
    frame = linalg.orth(raw - raw.mean(axis=0), rcond=1e-9)
    return frame if frame.size else np.zeros((len(values), 1))


def _determined_inputs(space: InputSpace, points: Floats) -> list[str]:
    """Inputs that the others foretell, as with shares that sum to 1, though no pair shows it."""
    runs, dimension = points.shape
    if dimension < 3 or runs < 2 * dimension:
        return []
    centred = points - points.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    explained = 1 - 1 / np.linalg.inv(centred.T @ centred + 1e-10 * np.eye(dimension)).diagonal()
    explained[np.ptp(points, axis=0) == 0] = 0
    by_chance = stats.beta.isf(
        _FALSE_ALARM_RATE / dimension, (dimension - 1) / 2, (runs - dimension) / 2
    )
    # Heavy tails make chance correlations larger than the beta law allows, hence the floor.
    found = np.flatnonzero(explained > max(by_chance, 0.8))
    return [f"{space.names[column]!r} with the others" for column in found]


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
