"""The Karhunen-Loeve model of Pronzato (2017), with designs that aim at the indices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.surrogate.parts.expansion import ExpansionMethod, ExpansionSettings
from sobol_core.sensitivity.surrogate.parts.method import Runs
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

MOST_INPUTS = 200
MOST_CATEGORIES = 500
MOST_EXACT_INTERVALS = 200
_LEAST_TERMS, _MOST_DEFAULT_TERMS = 32, 1000
_CANDIDATES, _CANDIDATES_PER_POINT = 1024, 4
# The paper's choice, used while there are no runs to estimate it from.
_FIRST_LENGTH = 0.5

Design = Literal["sobol", "greedy", "exchange", "measure"]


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
    design: Design = Field(
        "sobol", description="How later blocks are chosen: all but `sobol` aim at the indices."
    )
    initial_design: Design = Field(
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


class KarhunenLoeve(ExpansionMethod[FieldSettings]):
    settings_class = FieldSettings

    def __init__(
        self, settings: FieldSettings, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        super().__init__(settings, space, seed, costs)
        self._categories = sum(
            len(distribution.labels or ()) for distribution in space.distributions
        )
        if space.dimension > MOST_INPUTS or self._categories > MOST_CATEGORIES:
            raise InputError(
                f'"kl" takes at most {MOST_INPUTS} inputs and {MOST_CATEGORIES} categories in all; '
                'use "pce".',
                "method",
            )

    @cached_property
    def fields(self) -> Fields:
        return Fields.of(self.independent, self.settings.kernel, self.settings.trend)

    def fit(self, points: Floats, targets: Floats, warm_start: None) -> FieldFit:
        if self.settings.length_scale is None:
            lengths, nugget = estimate_lengths(self.fields, points, targets)
        else:
            lengths, nugget = [self.settings.length_scale] * self.space.dimension, 0.0
        return FieldFit.of(self._model(lengths, len(points), nugget), points, targets)

    def tuned(self, fit: FieldFit) -> int:
        return self.space.dimension + 1 if self.settings.length_scale is None else 0

    def runs(self, history: History) -> Runs:
        """Chosen points are held out too: here that only gives Q2, and bounds no index."""
        runs = super().runs(history)
        return runs._replace(random=np.ones_like(runs.random)) if self.settings.is_active else runs

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        if self.settings.interval != "exact" or self._is_exact(history):
            return estimate
        warning = (
            f"Exact intervals are made for at most {MOST_EXACT_INTERVALS} indices, so these use "
            "the normal approximation. Ask for fewer outputs or indices."
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))

    def own_intervals(self, history: History) -> Indices:
        make = credible.shortest_intervals if self._is_exact(history) else credible.normal_intervals
        figures = [
            [credible.estimates(components), *make(components, self.settings.confidence)]
            for components in self._outputs(history)
        ]
        estimate, low, high = np.clip(np.swapaxes(figures, 0, 1), 0, 1)
        # The posterior takes sigma as known, which it is not from a handful of runs.
        if min(fit.posterior.freedom for fit in self._fits(history)) < FEWEST_RUNS - 1:
            low, high = np.zeros_like(low), np.ones_like(high)
        return self.indices(history, estimate, low, high)

    def design_block(self, history: History) -> Block:
        block = super().design_block(history)
        if history.blocks or self.settings.initial_design == "sobol":
            return block
        length = self.settings.length_scale or _FIRST_LENGTH
        model = self._model([length] * self.space.dimension, len(block))
        candidates = self._candidates(history, len(block))
        if candidates is None:
            return block
        rows = model.rows(self.coordinates.encode(candidates))
        prior = model.posterior(rows.at(np.arange(0)), np.empty((0, 0))).covariance
        gradients = np.pad(prior_gradients(model.eigenvalues[1:], self._shares(model)), (1, 0))
        chosen = DESIGNS[self.settings.initial_design](prior, gradients, rows, len(block), "A")
        return Block(candidates[chosen], {"adaptive": True})

    def next_points(self, history: History, count: int) -> Floats | None:
        """Points for the output column whose intervals are widest, since that one holds us up."""
        if self.settings.design == "sobol":
            return None
        candidates = self._candidates(history, count)
        if candidates is None:
            return None
        fit, column = max(
            self._columns(history), key=lambda pair: credible.variances([pair[1]]).max()
        )
        covariance = fit.posterior.covariance
        # A failed run teaches nothing, but its neighbourhood must not be asked for again and again.
        failed = history.points[~history.succeeded]
        if len(failed):
            covariance = covariance_after(
                covariance, fit.model.rows(self.coordinates.encode(failed))
            )
        gradients = np.pad(credible.gradients([column])[0].T, [(1, 0), (0, 0)])
        if not gradients.any():
            return None
        rows = fit.model.rows(self.coordinates.encode(candidates))
        design = DESIGNS[self.settings.design]
        return candidates[design(covariance, gradients, rows, count, self.settings.criterion)]

    def _candidates(self, history: History, count: int) -> Floats | None:
        """Fresh points that have not been run; None if discrete inputs leave too few of them."""
        size = max(_CANDIDATES, _CANDIDATES_PER_POINT * count)
        unit = sobol_points(self.rng("candidates", history.step), self.space.dimension, 0, size)
        known = {point.tobytes() for block in history.blocks for point in block.points}
        fresh = {point.tobytes(): point for point in self.space.from_unit(unit)}
        points = [point for key, point in fresh.items() if key not in known]
        return np.array(points) if len(points) > count else None

    def _model(self, lengths: Sequence[float], runs: int, nugget: float = 0.0) -> LinearModel:
        least = _LEAST_TERMS + self._categories
        terms = self.settings.terms or min(max(runs, least), _MOST_DEFAULT_TERMS)
        return LinearModel.truncated(self.fields.basis(lengths), terms, nugget)

    def _shares(self, model: LinearModel) -> Floats:
        by_part = shares(self.independent, model.multi_indices, self.wanted.parts)
        return self.wanted.combine(by_part[None])[0, 1:]

    def _fits(self, history: History) -> list[FieldFit]:
        return [cast(FieldFit, fit.fit) for fit in self.fits(history)]

    def _coefficients(self, history: History) -> list[Coefficients]:
        return [
            Coefficients(fit.posterior.covariance[1:, 1:], self._shares(fit.model))
            for fit in self._fits(history)
        ]

    def _columns(self, history: History) -> Iterator[tuple[FieldFit, Component]]:
        """Each fitted output column's posterior."""
        pairs = zip(self.fits(history), self._coefficients(history), strict=True)
        for output_fit, coefficients in pairs:
            fit = cast(FieldFit, output_fit.fit)
            for loadings in output_fit.basis.loadings.T:
                yield fit, _component(fit, coefficients, loadings)

    def _outputs(self, history: History) -> Iterator[list[Component]]:
        """The posterior of each row of `labels`."""
        yield from ([column] for _, column in self._columns(history))
        if len(history.layout.columns) == 1:
            return
        together = []
        for output_fit, coefficients, weights in zip(
            self.fits(history), self._coefficients(history), self.weights(history), strict=True
        ):
            # Rotated so that the weighted sum of squares is one of independent components.
            fit = cast(FieldFit, output_fit.fit)
            axes, sizes, _ = np.linalg.svd(output_fit.basis.loadings * weights**0.5, False)
            mixing = axes * sizes
            mixing = mixing @ np.linalg.eigh(mixing.T @ fit.posterior.scale @ mixing)[1]
            together += [_component(fit, coefficients, loadings) for loadings in mixing.T]
        yield together

    def _is_exact(self, history: History) -> bool:
        count = len(self.labels(history)) * len(self.wanted.terms)
        return self.settings.interval == "exact" and count <= MOST_EXACT_INTERVALS


def _component(fit: FieldFit, coefficients: Coefficients, loadings: Floats) -> Component:
    variance = max(float(loadings @ fit.posterior.scale @ loadings), 1e-30)
    return Component(coefficients, fit.coefficients @ loadings, variance)
