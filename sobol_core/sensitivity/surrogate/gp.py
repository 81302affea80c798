"""Kriging, with the estimators of Svenson et al. and the intervals of Le Gratiet et al."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, cast

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import History
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.surrogate.parts.kriging import KrigingMethod, KrigingSettings
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.bayes import expected_covariances
from sobol_core.surrogates.kriging.chains import CONVERGED, run_chains
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import find_mode, posterior_of
from sobol_core.surrogates.kriging.kernels import KERNELS
from sobol_core.surrogates.kriging.likelihood import Posterior
from sobol_core.surrogates.kriging.model import Kriging
from sobol_core.surrogates.kriging.realisations import Realisations, realise
from sobol_core.surrogates.kriging.sparse import fit_sparse

_LARGEST_SPARSE_FIT = 20_000
_LARGEST_SAMPLED_FIT = 600
_HYPERPARAMETER_DRAWS = 20


class GaussianProcessSettings(KrigingSettings):
    """The keys of `method = "gp"`."""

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


class _Sampled(NamedTuple):
    """Krigings at draws of the hyperparameters."""

    models: list[Kriging]
    r_hat: float


class GaussianProcess(KrigingMethod[GaussianProcessSettings]):
    settings_class = GaussianProcessSettings

    def __init__(
        self,
        settings: GaussianProcessSettings,
        space: InputSpace,
        seed: int,
        costs: Sequence[float] = (1.0,),
    ) -> None:
        super().__init__(settings, space, seed, costs)
        if settings.estimator == "full-bayes":
            self.largest_fit = _LARGEST_SAMPLED_FIT
        elif settings.density and settings.estimator == "plug-in" and not self.trusts_surrogate:
            self.largest_fit = _LARGEST_SPARSE_FIT

    def fit(self, points: Floats, targets: Floats, warm_start: Any) -> FittedKriging:
        settings, scaled = self.settings, self.scaling.scale(points)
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
            dense=self.largest_fit < _LARGEST_SPARSE_FIT,
        )
        return FittedKriging.of(model, self.scaling)

    def realisations(
        self, history: History, number: int, rng: np.random.Generator
    ) -> list[Realisations]:
        models = self._models(history, number)
        counts = map(len, np.array_split(np.arange(self.settings.realisations), len(models)))
        return [
            realise(model, self.scaling.measures, count, rng)
            for model, count in zip(models, counts, strict=True)
        ]

    def intervals(self, history: History) -> Indices:
        found = super().intervals(history)
        if self.settings.estimator == "plug-in" or self.fits(history)[0].ran:
            return found
        expected = [self._expected(history, number) for number in range(len(self.fits(history)))]
        return self.indices(history, self.shares(history, expected), found.low, found.high)

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        if self.settings.estimator != "full-bayes":
            return estimate
        r_hat = max(sampled.r_hat for sampled in self._sampled(history))
        warnings = estimate.warnings
        if r_hat > CONVERGED:
            warnings += (
                f"The chains of the hyperparameters disagree (R-hat {r_hat:.2f}, above "
                f'{CONVERGED}). Compare with estimator = "empirical-bayes", or add runs.',
            )
        return replace(estimate, warnings=warnings, details={**estimate.details, "r_hat": r_hat})

    def _posterior(self, scaled: Floats, targets: Floats) -> Posterior:
        noise, restricted = self.settings.nugget, self.settings.likelihood == "reml"
        return posterior_of(
            scaled, targets, self.template(scaled), noise=noise, restricted=restricted
        )

    def _models(self, history: History, number: int) -> list[Kriging]:
        if self.settings.estimator == "full-bayes":
            return self._sampled(history)[number].models
        return [cast(FittedKriging, self.fits(history)[number].fit).model]

    def _expected(self, history: History, number: int) -> Floats:
        integrated = self.settings.estimator == "full-bayes"
        each = [
            expected_covariances(FittedKriging.of(m, self.scaling), self.wanted.parts, integrated)
            for m in self._models(history, number)
        ]
        return self.wanted.combine(np.array(each)).mean(axis=0)

    def _sampled(self, history: History) -> list[_Sampled]:
        def sample(model: Kriging) -> _Sampled:
            posterior = self._posterior(model.points, model.values)
            chains = run_chains(posterior, posterior.position(model.hyper), rng)
            draws = map(posterior.hyperparameters, chains.thinned(_HYPERPARAMETER_DRAWS))
            models = [Kriging(model.points, model.values, hyper).steadied() for hyper in draws]
            return _Sampled(models, chains.r_hat)

        rng = self.rng("chains", history.step)
        modes = [cast(FittedKriging, fit.fit).model for fit in self.fits(history)]
        return history.memo((self, "chains"), lambda: [sample(model) for model in modes])
