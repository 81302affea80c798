"""Kriging, with the estimators of Svenson et al. and the intervals of Le Gratiet et al."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.surrogate.parts.design import GrowingDesign
from sobol_core.sensitivity.surrogate.parts.drawn_interval import (
    check_draws,
    drawn_interval,
    sampling_limit,
)
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.interval import chosen_interval
from sobol_core.sensitivity.surrogate.parts.kriging import KrigingFitter, KrigingSettings
from sobol_core.sensitivity.surrogate.parts.method import LARGEST_FIT, Composition, SurrogateMethod
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.bayes import expected_covariances
from sobol_core.surrogates.kriging.chains import CONVERGED, run_chains
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import find_mode, posterior_of
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.likelihood import KernelPosterior
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.realisations import realise
from sobol_core.surrogates.kriging.sparse import fit_sparse

# A sparse factorisation takes far more runs, but gives no posterior to draw from.
_LARGEST_SPARSE_FIT = 20_000
# Every step of a chain is a factorisation, so `full-bayes` takes fewer.
_LARGEST_SAMPLED_FIT = 600
# The draws that are kept of the chains. Each is a kriging to integrate.
_HYPERPARAMETER_DRAWS = 20


class GaussianProcessSettings(KrigingSettings):
    estimator: Literal["plug-in", "empirical-bayes", "full-bayes"] = Field(
        "plug-in",
        description="The predictor's own indices, or ratios of posterior mean variances, at the "
        "estimated hyperparameters or over draws of them.",
    )
    density: float | None = Field(
        None,
        gt=0,
        le=0.5,
        description="Largest share of correlations that are not zero, for large designs. Needs the "
        "`bohman` or `cubic` kernel, and turns `amplitudes` off.",
    )

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.density is not None and not KERNELS[self.kernel].compact:
            raise InputError('it needs kernel = "bohman" or "cubic".', "density")
        if self.estimator == "full-bayes" and self.density is not None:
            raise InputError('"full-bayes" cannot keep to a density; remove that.', "estimator")
        if self.estimator == "full-bayes" and self.likelihood == "ml":
            raise InputError('"full-bayes" integrates the trend out; use "reml".', "likelihood")
        return self

    @property
    def changes_to_sample(self) -> dict[str, str]:
        own = {} if self.estimator == "plug-in" else {"estimator": "plug-in"}
        return own | super().changes_to_sample


KrigedRuns = FittedRuns[GaussianProcessSettings, FittedKriging]


class GaussianProcess(SurrogateMethod[GaussianProcessSettings, FittedKriging]):
    settings_class = GaussianProcessSettings

    def compose(self) -> Composition[GaussianProcessSettings, FittedKriging]:
        fitter = ProcessFitter(self.question)
        check_draws(self.question)
        return GrowingDesign(self.question), fitter, partial(process_interval, fitter)

    @property
    def largest_fit(self) -> int:
        settings = self.settings
        if settings.estimator == "full-bayes":
            return _LARGEST_SAMPLED_FIT
        if settings.density and settings.estimator == "plug-in" and not settings.trusts_surrogate:
            return _LARGEST_SPARSE_FIT
        return LARGEST_FIT

    def next_block(self, history: History) -> Block | Stop:
        return sampling_limit(self.settings, self.estimate(history)) or super().next_block(history)


class ProcessFitter(KrigingFitter[GaussianProcessSettings, FittedKriging]):
    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> FittedKriging:
        settings, scaled = self.question.settings, self.scaling.scale(points)
        if settings.density is None:
            posterior = self._posterior(scaled, targets)
            start = Hyperparameters.from_data(warm_start) if warm_start else None
            hyper = posterior.hyperparameters(find_mode(posterior, start))
            return FittedKriging.of(Kriging(scaled, targets, hyper).steadied(), self.scaling)
        model = fit_sparse(
            scaled,
            targets,
            replace(self.template(scaled), amplitudes=()),
            settings.density,
            noise=settings.nugget,
            restricted=settings.likelihood == "reml",
            dense=self.question.largest_fit < _LARGEST_SPARSE_FIT,
        )
        return FittedKriging.of(model, self.scaling)

    def sample(self, mode: Kriging, rng: np.random.Generator) -> tuple[list[Kriging], float]:
        """Krigings at draws of the hyperparameters, and the R-hat of the chains that drew them."""
        posterior = self._posterior(mode.points, mode.values)
        chains = run_chains(posterior, posterior.position(mode.hyper), rng)
        draws = map(posterior.hyperparameters, chains.thinned(_HYPERPARAMETER_DRAWS))
        return [Kriging(mode.points, mode.values, each).steadied() for each in draws], chains.r_hat

    def _posterior(self, scaled: Floats, targets: Floats) -> KernelPosterior:
        settings, chosen = self.question.settings, self.template(scaled)
        restricted = settings.likelihood == "reml"
        return posterior_of(scaled, targets, chosen, noise=settings.nugget, restricted=restricted)


def process_interval(fitter: ProcessFitter, fitted: KrigedRuns) -> Estimate:
    """At the estimated hyperparameters or, for `full-bayes`, over draws of them."""
    modes = [fit.model.model for fit in fitted.fits]
    if fitted.settings.estimator != "full-bayes":
        return _over_krigings(fitted, [[mode] for mode in modes])
    rng = fitted.question.rng("chains", fitted.history.step)
    krigings, r_hats = zip(*(fitter.sample(mode, rng) for mode in modes), strict=True)
    estimate, r_hat = _over_krigings(fitted, krigings), max(r_hats)
    warnings = estimate.warnings
    if r_hat > CONVERGED:
        warnings += (
            f"The chains of the hyperparameters disagree (R-hat {r_hat:.2f}, above "
            f'{CONVERGED}). Compare with estimator = "empirical-bayes", or add runs.',
        )
    return replace(estimate, warnings=warnings, details={**estimate.details, "r_hat": r_hat})


def _over_krigings(fitted: KrigedRuns, krigings: Sequence[list[Kriging]]) -> Estimate:
    """`krigings` holds those of each fit. A Bayes estimate is E[partial variance] / E[variance]."""
    estimator, wanted = fitted.settings.estimator, fitted.question.wanted
    scaling = fitted.fits[0].model.coordinates
    samplers = [[partial(realise, one, scaling.measures) for one in each] for each in krigings]
    found = chosen_interval(fitted, partial(drawn_interval, samplers=samplers))
    if estimator == "plug-in" or fitted.ran:
        return found

    def expected(kriging: Kriging) -> Floats:
        model = FittedKriging.of(kriging, scaling)
        return expected_covariances(model, wanted.parts, estimator == "full-bayes")

    means = [wanted.combine(np.array([*map(expected, each)])).mean(axis=0) for each in krigings]
    low, high = found.indices.low, found.indices.high
    return replace(found, indices=fitted.indices(fitted.shares(means), low, high))
