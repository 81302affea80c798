"""The Karhunen-Loeve model of Pronzato (2017), with designs that aim at the indices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.surrogate.parts.design import DesignProgress, GrowingDesign
from sobol_core.sensitivity.surrogate.parts.expansion import ExpansionFitter, ExpansionSettings
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.interval import chosen_interval
from sobol_core.sensitivity.surrogate.parts.method import Composition, SurrogateMethod
from sobol_core.sensitivity.surrogate.parts.question import Question
from sobol_core.sensitivity.surrogate.parts.state import DesignState
from sobol_core.surrogates.expansions import credible
from sobol_core.surrogates.expansions.active import DESIGNS, Criterion, prior_gradients
from sobol_core.surrogates.expansions.bayesian import (
    MAX_TERMS,
    FieldFit,
    LinearModel,
    covariance_after,
)
from sobol_core.surrogates.expansions.credible import Coefficients, Component
from sobol_core.surrogates.expansions.eigenfunctions import Fields
from sobol_core.surrogates.expansions.expansion import shares
from sobol_core.surrogates.expansions.lengths import estimate_lengths
from sobol_core.surrogates.validation.cross_validated import FEWEST_RUNS

# Each input has an eigenproblem, and a length scale to search for.
MOST_INPUTS = 200
# Each category takes a term.
MOST_CATEGORIES = 500
# An exact interval takes a numerical search of its own.
MOST_EXACT_INTERVALS = 200
# By default there are as many terms as runs, but no fewer than this, beside the categories'.
_LEAST_TERMS = 32
# Nor more than this, since the cost goes as their cube.
_MOST_DEFAULT_TERMS = 1000
# A design that aims at the indices chooses among this many quasi-random points.
_CANDIDATES = 1024
# For a large block, among this many for each of its points.
_CANDIDATES_PER_POINT = 4
# The paper's choice, used while there are no runs to estimate it from.
_FIRST_LENGTH = 0.5

DesignName = Literal["sobol", "greedy", "exchange", "measure"]


class FieldSettings(ExpansionSettings):
    """The keys of `method = "kl"`."""

    interval: Literal["normal", "exact", "cross-validated"] = Field(
        "cross-validated",
        description="`normal` and `exact` are posterior intervals, which trust the surrogate. "
        "With a design that aims at the indices, the default is `normal`.",
    )
    kernel: Literal["matern32", "matern52", "gaussian"] = Field(
        "matern32", description="The correlation function of each input."
    )
    length_scale: float | None = Field(
        None,
        ge=0.02,
        le=100,
        description="As a share of each input's range; by default estimated for each input.",
    )
    trend: int = Field(0, ge=0, le=5, description="Degree of the polynomial trend in each input.")
    terms: int | None = Field(
        None, ge=2, le=MAX_TERMS, description="Terms kept; by default as many as there are runs."
    )
    design: DesignName = Field(
        "sobol", description="How later blocks are chosen: all but `sobol` aim at the indices."
    )
    initial_design: DesignName = Field(
        "sobol",
        description="How the first block is chosen: all but `sobol` are A-optimal a priori.",
    )
    criterion: Criterion = Field(
        "A",
        description="What `design` lowers in the indices' covariance: its determinant (`D`), "
        "trace (`A`) or largest variance (`MV`).",
    )

    @property
    def is_active(self) -> bool:
        return (self.design, self.initial_design) != ("sobol", "sobol")

    @model_validator(mode="before")
    @classmethod
    def _default_interval(cls, values: Any) -> Any:
        keys = ("design", "initial_design")
        if isinstance(values, Mapping) and any(values.get(key, "sobol") != "sobol" for key in keys):
            return {"interval": "normal", **values}
        return values

    @model_validator(mode="after")
    def _check_design(self) -> Self:
        if self.is_active and self.interval == "cross-validated":
            raise InputError(
                'chosen points cannot test the surrogate; use "normal" or "exact", '
                'or leave design and initial_design at "sobol".',
                "interval",
            )
        if self.criterion != "A" and self.design not in ("greedy", "exchange"):
            raise InputError('give it with design = "greedy" or "exchange".', "criterion")
        return self


FieldRuns = FittedRuns[FieldSettings, FieldFit]


class KarhunenLoeve(SurrogateMethod[FieldSettings, FieldFit]):
    settings_class = FieldSettings

    def compose(self) -> Composition[FieldSettings, FieldFit]:
        fitter = FieldFitter(self.question)
        if self.space.dimension > MOST_INPUTS or fitter.categories > MOST_CATEGORIES:
            raise InputError(
                f'"kl" takes at most {MOST_INPUTS} inputs and {MOST_CATEGORIES} categories in all; '
                'use "pce".',
                "method",
            )
        design = ActiveDesign(self.question, self.settings.batch, fitter=fitter)
        return design, fitter, partial(chosen_interval, own=credible_interval)


class FieldFitter(ExpansionFitter[FieldSettings, FieldFit]):
    @cached_property
    def fields(self) -> Fields:
        settings = self.question.settings
        return Fields.of(self.question.independent, settings.kernel, settings.trend)

    @property
    def categories(self) -> int:
        return sum(len(each.labels or ()) for each in self.question.space.distributions)

    def fit(self, points: Floats, targets: Floats, warm_start: None) -> FieldFit:
        if (length := self.question.settings.length_scale) is None:
            lengths, nugget = estimate_lengths(self.fields, points, targets)
        else:
            lengths, nugget = [length] * points.shape[1], 0.0
        return FieldFit.of(self.linear_model(lengths, len(points), nugget), points, targets)

    def tuned(self, model: FieldFit) -> int:
        is_estimated = self.question.settings.length_scale is None
        return self.question.space.dimension + 1 if is_estimated else 0

    def linear_model(self, lengths: Sequence[float], runs: int, nugget: float = 0.0) -> LinearModel:
        least = _LEAST_TERMS + self.categories
        terms = self.question.settings.terms or min(max(runs, least), _MOST_DEFAULT_TERMS)
        return LinearModel.truncated(self.fields.basis(lengths), terms, nugget)


@dataclass(frozen=True)
class ActiveDesign(GrowingDesign[FieldSettings, FieldFit]):
    """Points that lower the indices' posterior covariance, where the settings ask for them.

    Chosen points are held out like any others. Here that only gives Q2, and bounds no index.
    """

    fitter: FieldFitter = field(kw_only=True)

    def block(
        self, progress: DesignProgress[FieldSettings, FieldFit], count: int, state: DesignState
    ) -> Block:
        settings, history, points = self.question.settings, progress.history, None
        if not history.blocks and settings.initial_design != "sobol":
            points = self._first_points(history, count)
        elif progress.fitted and settings.design != "sobol":
            points = self._later_points(progress.fitted, count)
        if points is None:
            return super().block(progress, count, state)
        return Block(points, state._replace(adaptive=True).stored())

    def follows_sequence(self, history: History) -> bool:
        return self.question.settings.design == "sobol"

    def _first_points(self, history: History, count: int) -> Floats | None:
        """A-optimal under the prior."""
        if (candidates := self._candidates(history, count)) is None:
            return None
        question, settings = self.question, self.question.settings
        lengths = [settings.length_scale or _FIRST_LENGTH] * question.space.dimension
        model = self.fitter.linear_model(lengths, count)
        rows = model.rows(question.coordinates.encode(candidates))
        prior = model.posterior(rows.at(np.arange(0)), np.empty((0, 0))).covariance
        gradients = np.pad(prior_gradients(model.eigenvalues[1:], _shares(question, model)), (1, 0))
        return candidates[DESIGNS[settings.initial_design](prior, gradients, rows, count, "A")]

    def _later_points(self, fitted: FieldRuns, count: int) -> Floats | None:
        """For the output column whose intervals are widest, since that one holds the study up."""
        if (candidates := self._candidates(fitted.history, count)) is None:
            return None
        settings, encode = fitted.settings, self.question.coordinates.encode
        judged = compress(_columns(fitted), fitted.is_judged)
        fit, column = max(judged, key=lambda pair: credible.variances([pair[1]]).max())
        covariance = fit.posterior.covariance
        # A failed run teaches nothing, but its neighbourhood must not be asked for again and again.
        if len(failed := fitted.history.points[~fitted.history.succeeded]):
            covariance = covariance_after(covariance, fit.model.rows(encode(failed)))
        gradients = np.pad(credible.gradients([column])[0].T, [(1, 0), (0, 0)])
        if not gradients.any():
            return None
        rows, design = fit.model.rows(encode(candidates)), DESIGNS[settings.design]
        return candidates[design(covariance, gradients, rows, count, settings.criterion)]

    def _candidates(self, history: History, count: int) -> Floats | None:
        """Fresh points that have not been run; None if discrete inputs leave too few of them."""
        space, size = self.question.space, max(_CANDIDATES, _CANDIDATES_PER_POINT * count)
        unit = sobol_points(self.question.rng("candidates", history.step), space.dimension, 0, size)
        known = {point.tobytes() for block in history.blocks for point in block.points}
        fresh = {point.tobytes(): point for point in space.from_unit(unit)}
        points = [point for key, point in fresh.items() if key not in known]
        return np.array(points) if len(points) > count else None


def credible_interval(fitted: FieldRuns) -> Estimate:
    """From the indices' posterior: its normal approximation, or its exact distribution."""
    settings, make, warnings = fitted.settings, credible.normal_intervals, []
    if settings.interval == "exact" and fitted.own_indices.size <= MOST_EXACT_INTERVALS:
        make = credible.shortest_intervals
    elif settings.interval == "exact":
        warnings.append(
            f"Exact intervals are made for at most {MOST_EXACT_INTERVALS} indices, so these use "
            "the normal approximation. Ask for fewer outputs or indices."
        )
    posteriors = [[column] for _, column in _columns(fitted)]
    if fitted.has_aggregate:
        posteriors.append(list(_aggregate(fitted)))
    figures = [[credible.estimates(each), *make(each, settings.confidence)] for each in posteriors]
    estimate, low, high = np.clip(np.swapaxes(figures, 0, 1), 0, 1)
    # The posterior takes sigma as known, which it is not from a handful of runs.
    if min(fit.model.posterior.freedom for fit in fitted.fits) < FEWEST_RUNS - 1:
        low, high = np.zeros_like(low), np.ones_like(high)
    return Estimate(fitted.indices(estimate, low, high), tuple(warnings))


def _columns(fitted: FieldRuns) -> Iterator[tuple[FieldFit, Component]]:
    """Each fitted output column's posterior."""
    for fit in fitted.fits:
        for column in _components(fitted.question, fit.model, fit.basis.loadings):
            yield fit.model, column


def _aggregate(fitted: FieldRuns) -> Iterator[Component]:
    """Rotated so that the columns' weighted sum of squares is one of independent components."""
    for fit, weights in zip(fitted.fits, fitted.weights, strict=True):
        axes, sizes, _ = np.linalg.svd(fit.basis.loadings * weights**0.5, full_matrices=False)
        mixing = axes * sizes
        mixing = mixing @ np.linalg.eigh(mixing.T @ fit.model.posterior.scale @ mixing)[1]
        yield from _components(fitted.question, fit.model, mixing)


def _components(
    question: Question[FieldSettings], fit: FieldFit, mixing: Floats
) -> Iterator[Component]:
    """The posterior of each combination of the fit's columns in `mixing` (q, any)."""
    coefficients = Coefficients(fit.posterior.covariance[1:, 1:], _shares(question, fit.model))
    for loadings in mixing.T:
        variance = max(float(loadings @ fit.posterior.scale @ loadings), 1e-30)
        yield Component(coefficients, fit.coefficients @ loadings, variance)


def _shares(question: Question[FieldSettings], model: LinearModel) -> Floats:
    """How much of each basis function's variance each index counts: (terms, functions)."""
    by_part = shares(question.independent, model.multi_indices, question.wanted.parts)
    return question.wanted.combine(by_part[None])[0, 1:]
