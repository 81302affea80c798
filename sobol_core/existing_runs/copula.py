"""A Gaussian copula fitted to a table's dependent columns, and how far it may be off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from sobol_core.arrays import Floats
from sobol_core.errors import InputError, suggest
from sobol_core.estimators.student import student_quantile
from sobol_core.existing_runs.checks import FALSE_ALARM_RATE, LEAST_CORRELATION, dependent_columns
from sobol_core.inputs.groups import Group
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.surrogates.sampled.fit import SampledFit
from sobol_core.surrogates.sampled.joint import Copula

# With fewer rows for each column, chance correlations explain over a tenth of every column.
_ROWS_PER_COLUMN = 10
# A value that more of the rows share, as dry days do, has no single normal score.
_MOST_TIED = 0.1
# Under this eigenvalue of the correlations, a column is a copy of the others but for rounding.
_LEAST_EIGENVALUE = 1e-4
# A value at an end of its range has no finite score; this many rows are taken to lie beyond it.
_FARTHEST = 0.02
# Each is an integration of the surrogate. Student's quantile allows for their being few.
_RESAMPLES = 40
# A table whose error is large also tends to show too small a spread, so the bootstrap is given only
# this share of the chance to miss. It was set by the coverage of linear models at 40 to 300 rows.
_SHARE_OF_RISK = 0.8


@dataclass(frozen=True, eq=False)
class FittedCopula:
    """Of the `columns` of `points`. Those that are `linked` are known to depend on others.

    `stated`: the user gave the columns' distributions.
    """

    space: InputSpace
    points: Floats
    columns: list[int]
    linked: list[int]
    stated: bool

    @classmethod
    def of(
        cls, space: InputSpace, points: Floats, named: Sequence[str], stated: bool
    ) -> "FittedCopula | None":
        """Of the columns `named`; or else, if any continuous ones are found dependent, of all.

        A correlation too weak to be found still moves the indices, so it is fitted, and its error
        counted, wherever there are rows enough. Stated distributions say that the columns are
        independent, so it takes the general checks to overrule them.
        """
        free = _free_columns(space, points)
        if named:
            columns = linked = _named_columns(space, named, free)
        else:
            linked = dependent_columns(space, points, free)
            if not (linked or stated):
                linked = _correlated(points, free)
            if not linked:
                return None
            columns = free if len(points) >= _ROWS_PER_COLUMN * len(free) else linked
        if len(points) < (needed := _ROWS_PER_COLUMN * len(columns)):
            raise InputError(
                f"the dependence of {len(columns)} columns takes {needed} rows to fit; add runs.",
                "dependent",
            )
        fitted = cls(space, points, columns, linked, stated)
        if not np.linalg.eigvalsh(fitted.correlation)[0] > _LEAST_EIGENVALUE:
            raise InputError("a column follows from the others; leave it out.", "dependent")
        return replace(fitted, linked=sorted({*linked, *fitted._foretold()}))

    @cached_property
    def scores(self) -> Floats:
        """The normal scores (n, columns), standardised.

        They come from the columns' distributions. Those of ranks carry noise of their own, which
        weakens a strong dependence by more than its sampling error.
        """
        places = [self.space.distributions[c].cdf(self.points[:, c]) for c in self.columns]
        edge = _FARTHEST / len(self.points)
        return stats.zscore(special.ndtri(np.clip(np.column_stack(places), edge, 1 - edge)))

    @cached_property
    def correlation(self) -> Floats:
        return np.asarray(np.corrcoef(self.scores.T))

    @property
    def names(self) -> list[str]:
        return [self.space.names[column] for column in self.columns]

    @property
    def coupled(self) -> InputSpace:
        """The space, with the copula as its last group."""
        table = {"inputs": self.names, "correlation": self.correlation.tolist(), "separate": True}
        return replace(self.space, groups=(*self.space.groups, Group.parse(table)))

    def widened(self, indices: Indices, fitted: FittedRuns[Any, Any]) -> Indices:
        """With each end moved out by how much the indices change in resampled tables.

        The error of an index near 0 or 1 is lopsided, and that of its angle, arcsin sqrt(S), is
        not. But the angle hides the bias that many small correlations add up to. So each end takes
        the wider of the two.
        """
        rng, others = fitted.question.rng("copula", 0), fitted.question.joint.copulas[:-1]
        resampled = [[*others, self._resampled(rng)] for _ in range(_RESAMPLES)]
        fits = [fit for fit in fitted.fits if isinstance(fit, SampledFit)]
        shares = fitted.shares([fit.covariances_under(resampled) for fit in fits])
        own, risk = fitted.own_indices, _SHARE_OF_RISK * (1 - fitted.settings.confidence)
        # A bootstrap's spread falls short in a small table: this is the usual correction, HC3.
        shortfall = len(self.points) / (len(self.points) - len(self.columns) - 1)
        quantile = shortfall * student_quantile(_RESAMPLES, 1 - risk)

        def ends(centre: Floats, resampled: Floats) -> Floats:
            """A fitted copula overstates the dependence, as a resample overstates the table's.
            So the truth tends to lie on the side from which the resamples move away."""
            deviations = resampled - centre
            margin, bias = quantile * np.sqrt(np.mean(deviations**2, 0)), deviations.mean(axis=0)
            return centre + np.array([-margin - bias.clip(min=0), margin - bias.clip(max=0)])

        angles = ends(np.arcsin(np.sqrt(own)), np.arcsin(np.sqrt(shares)))
        both = np.concatenate([ends(own, shares), np.sin(angles.clip(0, np.pi / 2)) ** 2])
        under, over = own - both.min(axis=0), both.max(axis=0) - own
        low, high = np.clip([indices.low - under, indices.high + over], 0, 1)
        return replace(indices, low=low, high=high)

    def _foretold(self) -> list[int]:
        """The columns that the others explain beyond chance, though no pair may show it.

        Such a column's total index can be near 0 however much it matters.
        """
        rows, count = self.scores.shape
        explained = 1 - 1 / np.linalg.inv(self.correlation).diagonal()
        by_chance = stats.beta.isf(FALSE_ALARM_RATE / count, (count - 1) / 2, (rows - count) / 2)
        beyond = explained > max(by_chance, LEAST_CORRELATION**2)
        return [self.columns[k] for k in np.flatnonzero(beyond)]

    def _resampled(self, rng: np.random.Generator) -> Copula:
        """By the Bayesian bootstrap. Unless their distributions are stated, the columns' centres
        and spreads vary too."""
        weights = rng.dirichlet(np.ones(len(self.scores)))
        mean, covariance = weights @ self.scores, np.cov(self.scores.T, aweights=weights, ddof=0)
        if not self.stated:
            return Copula(self.columns, mean, covariance)
        spreads = np.sqrt(covariance.diagonal())
        return Copula(self.columns, 0 * mean, covariance / np.outer(spreads, spreads))


def _free_columns(space: InputSpace, points: Floats) -> list[int]:
    """Those that can join a copula: continuous, and in no group."""
    grouped = {name for group in space.groups for name in group.inputs}
    return [
        column
        for column, (name, distribution) in enumerate(space.by_name.items())
        if name not in grouped and not distribution.is_discrete
        if np.unique(points[:, column], return_counts=True)[1].max() <= _MOST_TIED * len(points) + 1
    ]


def _correlated(points: Floats, free: list[int]) -> list[int]:
    """The columns with a notable correlation, if the strongest or all together are beyond chance.

    These two tests look for a copula only, and so find a weaker one than the general checks do.
    """
    rows, count = len(points), len(free)
    if count < 2 or rows < _ROWS_PER_COLUMN * count:
        return []
    ranks = stats.rankdata(points[:, free], axis=0)
    squares = (np.corrcoef(special.ndtri(ranks / (rows + 1)).T) - np.eye(count)) ** 2
    pairs = count * (count - 1) // 2
    of_strongest = pairs * stats.beta.sf(squares.max(), 0.5, (rows - 2) / 2)
    of_all = stats.chi2.sf((rows - 1) * squares.sum() / 2, pairs)
    if 2 * min(of_strongest, of_all) > FALSE_ALARM_RATE:
        return []
    # Within two standard errors of 0, a correlation does not name its columns as dependent.
    notable = squares.max(axis=0) > max(LEAST_CORRELATION**2, 4 / rows)
    return [free[k] for k in np.flatnonzero(notable)]


def _named_columns(space: InputSpace, named: Sequence[str], free: list[int]) -> list[int]:
    for name in named:
        if name not in space.names:
            raise InputError(f"{name!r} is no input. {suggest(name, space.names)}", "dependent")
        if space.names.index(name) not in free:
            raise InputError(
                f"{name!r} is in a group, is discrete, or has one value in many rows, so no copula "
                "can be fitted to it; leave it out.",
                "dependent",
            )
    if len(columns := sorted({*map(space.names.index, named)})) < 2:
        raise InputError("name at least two columns.", "dependent")
    return columns
