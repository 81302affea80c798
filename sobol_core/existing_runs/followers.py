"""Columns that follow from the others, as a second output does from the inputs."""

from collections.abc import Collection, Mapping
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special, stats

from sobol_core.arrays import Floats, Integers

# A column follows from the others if they explain this share of its variance.
_EXPLAINED = 0.9
# Less is enough for a column that rises and falls with an output, by this rank correlation.
_EXPLAINED_BESIDE_OUTPUT = 0.5
_LIKE_OUTPUT = 0.95
# Two inputs may just be correlated, which is a doubt and no mistake. So unless a column is a copy
# of one other, the fit must leave under this share of what that one leaves.
_COPY = 0.999
_BEYOND_CORRELATION = 0.4
# Columns of a short Sobol' sequence foretell each other, so evenly spread ones must do so exactly.
_EXPLAINED_IN_DESIGN = 0.9999
# Under this Cramér-von Mises statistic, values are spread more evenly than chance spreads them.
_EVEN = 0.015
# Polynomials follow a flag's step only roughly. Among many columns, a design might do as well.
_EXPLAINED_OF_FLAG = 0.7
_FEW_COLUMNS = 12
# Makes a bell shape count about as much as a rank correlation of 0.4.
_UNEVEN_WEIGHT = 5
# The chance that a column of a sound table is blamed.
_FALSE_ALARM_RATE = 1e-5
# A column with fewer values than this is a factor, whose values recur by design.
_MANY_LEVELS = 12
# With fewer rows, any fit may be luck.
_FEWEST_ROWS = 8
# These four bound the work to a few seconds, whatever the table's size.
_MOST_ROWS = 400
_MOST_SUSPECTS = 30
_MOST_PREDICTORS = 40
_MOST_TERMS = 40
# Products are formed among this many predictors, those most related to the column.
_MOST_INTERACTING = 8
# The highest degree in one predictor, and the highest total degree of a product of two.
_DEGREE = 8
_PAIR_DEGREE = 5
# Beyond this skewness or excess kurtosis, a few rows would decide a fit.
_HEAVY_TAIL = 1.0


def followers(
    columns: Mapping[str, Floats], outputs: Floats, exempt: Collection[str] = ()
) -> list[str]:
    """The columns to take away so that none of the rest follows from the others.

    Labels are given as numbers. Each suspect is regressed on polynomials of the other columns,
    chosen term by term, and is blamed only for a fit that chance could not give.
    """
    values = np.column_stack(list(columns.values()))
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(values).all(axis=1)))
    if len(columns) < 2 or len(rows) < _FEWEST_ROWS:
        return []
    whole, rows = values, rows[: 10 * _MOST_ROWS]
    values = values[rows]
    names, is_factor = list(columns), [len(np.unique(x)) < _MANY_LEVELS for x in values.T]
    ranks = _unit(stats.rankdata(values, axis=0))
    links = (ranks.T @ ranks) ** 2 - np.eye(len(columns))
    beside_output = _beside_output(values, outputs[rows])
    # An output is related to each of its inputs, and they only to it. Of two that are related
    # only to each other, it is the less uniform one.
    uniform = _unit(np.arange(len(values), dtype=float))
    uneven = 1 - uniform @ _unit(np.sort(values, axis=0))
    order = np.argsort(links.sum(axis=1) + _UNEVEN_WEIGHT * uneven, kind="stable")[::-1]
    kept, found = list(range(len(columns))), []
    last = len(columns) - 1
    # A last column in an output's order, such as its rank, would give a true input away.
    first = [last] if beside_output[last] > _COPY else []
    for target in dict.fromkeys([*first, *order[:_MOST_SUSPECTS].tolist(), last]):
        others = sorted((k for k in kept if k != target), key=lambda k: -links[target, k])
        needed = _EXPLAINED_BESIDE_OUTPUT if beside_output[target] > _LIKE_OUTPUT else _EXPLAINED
        if is_factor[target] and len(columns) <= _FEW_COLUMNS:
            needed = min(needed, _EXPLAINED_OF_FLAG)
        levels = np.unique(whole[np.isfinite(whole[:, target]), target])
        is_rank = target in first and not (2 * levels % 1).any()
        if _is_even(levels) and not is_rank:
            needed = _EXPLAINED_IN_DESIGN
        if names[target] not in exempt and _follows(values, is_factor, target, others, needed):
            kept.remove(target)
            found.append(target)
    return [names[target] for target in sorted(found)]


def _beside_output(values: Floats, outputs: Floats) -> Floats:
    """Each column's strongest rank correlation with an output."""
    ran = np.isfinite(outputs).all(axis=1)
    if ran.sum() < _FEWEST_ROWS:
        return np.zeros(values.shape[1])
    one, other = (_unit(stats.rankdata(x[ran][:_MOST_ROWS], axis=0)) for x in (values, outputs))
    return np.asarray(np.abs(one.T @ other).max(axis=1))


def _follows(
    values: Floats, is_factor: list[bool], target: int, others: list[int], needed: float
) -> bool:
    """Whether the columns `others` explain the share `needed` of the variance of `target`."""
    if is_factor[target]:
        # In a fractional factorial design, one factor is rightly the product of others.
        others = [k for k in others if not is_factor[k]]
    rows = _unrelated_rows(values, others if is_factor[target] else [target])
    column = values[rows, target]
    # A column that differs from its commonest value in a few rows only is fitted by luck.
    if not others or len(rows) - np.unique(column, return_counts=True)[1].max() < _FEWEST_ROWS - 1:
        return False
    predictors = values[rows][:, others]
    tamed = np.column_stack([_tamed(predictor) for predictor in predictors.T])
    shared = float(np.max((_unit(_tamed(column)) @ _unit(tamed)) ** 2))
    if shared < _COPY:
        needed = max(needed, 1 - (1 - shared) * _BEYOND_CORRELATION)
    if _is_linear(column, predictors, 1 - 1e-6) or _is_linear(_tamed(column), tamed, needed):
        return True
    forms = (_tamed(column), stats.rankdata(column))
    return any(_is_polynomial(form, tamed, needed) for form in forms)


def _unrelated_rows(values: Floats, columns: list[int]) -> Integers:
    """One row for each value: rows that share one, as in Saltelli's design, give it away."""
    rows = np.arange(len(values))
    for column in columns:
        rows = rows[np.sort(np.unique(values[rows, column], return_index=True)[1])]
    return rows[:_MOST_ROWS]


def _is_even(levels: Floats) -> bool:
    """Whether sorted values, or their logarithms, are uniform or normal as only a design is."""
    count = len(levels)
    shares = (np.arange(count) + 0.5) / count
    for form in [levels, *([np.log(levels)] if levels[0] > 0 else [])]:
        scores = np.sqrt(count) * _unit(form)
        for places in (0.5 + scores / np.sqrt(12), special.ndtr(scores)):
            if count >= _MANY_LEVELS and np.sum((places - shares) ** 2) < _EVEN:
                return True
    return False


def _tamed(values: Floats) -> Floats:
    """The column within -1 to 1: as it is, or else its logarithm, or else its ranks."""
    if not np.ptp(values):
        return np.zeros(len(values))
    forms = [values / np.abs(values).max(), *([np.log(values)] if values.min() > 0 else [])]
    for form in forms:
        scores = np.sqrt(len(form)) * _unit(form)
        if np.ptp(form) and max(abs(np.mean(scores**3)), np.mean(scores**4) - 3) < _HEAVY_TAIL:
            break
    else:
        form = stats.rankdata(values)
    return np.asarray(2 * (form - form.min()) / np.ptp(form) - 1)


def _unit(values: Floats) -> Floats:
    """Columns of mean 0 and length 1; a constant one becomes 0."""
    values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    centred = values - values.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12))


def _is_linear(column: Floats, predictors: Floats, needed: float) -> bool:
    """By the F test on all predictors at once, which sees a sum of many small parts.

    By chance, p predictors leave a share Beta((n - p - 1) / 2, p / 2) of the variance of n runs.
    """
    runs, count = predictors.shape
    if runs < count + 4:
        return False
    y, x = _unit(column), _unit(predictors)
    left = float(np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2))
    spare = runs - count - 1
    by_chance = stats.beta.cdf(left, spare / 2, count / 2)
    return bool(left * (runs - 1) / spare < 1 - needed and by_chance < _FALSE_ALARM_RATE)


def _is_polynomial(column: Floats, predictors: Floats, needed: float) -> bool:
    """Forward selection. The chance of so good a fit is bounded over all choices of terms.

    There are at most (e m / k)^k ways to choose k of m terms, and the union bound multiplies the
    F test's chance by that.
    """
    residual = _unit(column)
    terms = _unit(_terms(residual, predictors))
    runs = len(column)
    # The predictors left out of `terms` were looked at too.
    choices = terms.shape[1] * max(1, predictors.shape[1] / _MOST_PREDICTORS)
    lengths, directions = np.sum(terms**2, axis=0), np.empty((runs, 0))
    for count in range(1, min(_MOST_TERMS, runs // 2) + 1):
        # `lengths` are those of the terms' parts that the chosen ones do not yet span.
        gains = np.where(lengths > 1e-9, (residual @ terms) ** 2 / np.maximum(lengths, 1e-9), 0)
        best = int(gains.argmax())
        if not gains[best]:
            return False
        direction = terms[:, best] - directions @ (terms[:, best] @ directions)
        direction /= np.linalg.norm(direction)
        directions = np.column_stack([directions, direction])
        residual = residual - direction * (direction @ residual)
        lengths = lengths - (direction @ terms) ** 2
        left, spare = max(float(residual @ residual), 1e-30), runs - count - 1
        if left * (runs - 1) / spare < 1 - needed:
            subsets = count * np.log(np.e * choices / count)
            if stats.beta.logcdf(left, spare / 2, count / 2) + subsets < np.log(_FALSE_ALARM_RATE):
                return True
    return False


def _terms(column: Floats, predictors: Floats) -> Floats:
    """Legendre polynomials of single predictors, and their products in twos and threes."""
    bases = [legvander(values, _DEGREE) for values in predictors.T[:_MOST_PREDICTORS]]
    strength = [np.sum((column @ _unit(basis[:, 1:3])) ** 2) for basis in bases]
    strongest = [bases[k] for k in np.argsort(strength)[::-1][:_MOST_INTERACTING]]
    degrees = [(i, j) for i in range(1, _PAIR_DEGREE) for j in range(1, _PAIR_DEGREE - i + 1)]
    pairs = [a[:, i] * b[:, j] for a, b in combinations(strongest, 2) for i, j in degrees]
    triples = [a[:, 1] * b[:, 1] * c[:, 1] for a, b, c in combinations(strongest, 3)]
    return np.column_stack([*(basis[:, 1:] for basis in bases), *pairs, *triples])
