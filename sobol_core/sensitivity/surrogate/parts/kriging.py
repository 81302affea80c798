"""What `gp` and `cokriging` share: the kernel's settings, and the figures of a kriging."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeVar

import numpy as np
from pydantic import Field, JsonValue, model_validator

from sobol_core.arrays import Floats, plain
from sobol_core.errors import InputError
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.method import Fitter
from sobol_core.sensitivity.surrogate.parts.question import IntervalSettings
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.coordinates import KernelCoordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import template
from sobol_core.surrogates.kriging.kernels import KernelName
from sobol_core.surrogates.kriging.levels import FittedLevel
from sobol_core.surrogates.kriging.model import LeaveOneOut
from sobol_core.surrogates.kriging.resampling import MOST_SAMPLES
from sobol_core.surrogates.kriging.sparse import SparseKriging

# Each input has hyperparameters to search for, and integrals of its own.
MOST_INPUTS = 200


class KrigingSettings(IntervalSettings):
    """The keys of both `gp` and `cokriging`."""

    kernel: KernelName = Field("matern52", description="The correlation in each input.")
    amplitudes: bool = Field(
        True,
        description="Estimate an amplitude for each input, which suits nearly additive models.",
    )
    trend: int = Field(0, ge=0, le=5, description="Total degree of the polynomial trend.")
    nugget: bool = Field(True, description="Estimate the noise; `false` interpolates the runs.")
    likelihood: Literal["reml", "ml"] = Field(
        "reml", description="Restricted or plain maximum likelihood."
    )
    interval: Literal["cross-validated", "posterior", "bootstrap"] = Field(
        "cross-validated",
        description="`posterior` integrates realisations exactly; `bootstrap` samples them, as in "
        "Le Gratiet's Algorithm 1. Both trust the surrogate.",
    )
    realisations: int = Field(
        500, ge=20, le=5000, description="Functions drawn for `posterior` and `bootstrap`."
    )
    resamples: int = Field(100, ge=10, le=2000, description="Size of the bootstrap.")
    samples: int | None = Field(
        None,
        ge=100,
        le=MOST_SAMPLES,
        description="Monte Carlo points of `bootstrap`; by default as many as balance its errors.",
    )

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        if self.samples is not None and self.interval != "bootstrap":
            raise InputError('it needs interval = "bootstrap"; add that, or remove it.', "samples")
        return self


S = TypeVar("S", bound=KrigingSettings)
K = TypeVar("K", bound=FittedKriging | FittedLevel)


@dataclass(frozen=True)
class KrigingFitter(Fitter[S, K]):
    def __post_init__(self) -> None:
        if (inputs := self.question.space.dimension) > MOST_INPUTS:
            raise InputError(
                f"kriging takes at most {MOST_INPUTS} inputs, not {inputs}; "
                'use method = "auto", or screen them with "morris" first.',
                "method",
            )

    @cached_property
    def scaling(self) -> KernelCoordinates:
        return KernelCoordinates(self.question.independent)

    def template(self, scaled: Floats) -> Hyperparameters:
        settings, labels = self.question.settings, self.scaling.categorical
        return template(scaled, settings.kernel, settings.trend, labels, settings.amplitudes)

    def tuned(self, model: K) -> int:
        hyper = model.model.hyper
        return len(hyper.lengths) + len(hyper.amplitudes) + self.question.settings.nugget

    def details(self, fitted: FittedRuns[S, K]) -> dict[str, JsonValue]:
        names, checks, described = self.question.space.names, leave_one_out(fitted), {}
        for name, (fit, place) in fitted.shown.items():
            kriging = fit.model.model
            hyper, variance = kriging.hyper, kriging.variance @ fit.basis.loadings[:, place] ** 2
            described[name] = {
                "lengths": dict(zip(names, hyper.lengths, strict=True)),
                "amplitudes": dict(zip(names, hyper.amplitudes, strict=False)),
                "trend_terms": len(kriging.basis.powers),
                "noise_sd": fit.basis.scale[place] * np.sqrt(hyper.nugget * variance),
            }
            if check := checks.get(name):
                described[name]["leave_one_out_q2"] = check.q2
                described[name]["standardised_residual_sd"] = check.spread
        return {"kriging": plain(described)}

    def diagnostics(self, fitted: FittedRuns[S, K]) -> dict[str, JsonValue]:
        checks = [
            {"output": name, "q2": check.q2, "standardised": check.standardised}
            for name, check in leave_one_out(fitted).items()
        ]
        return {"leave_one_out": plain(checks)}


def leave_one_out(fitted: FittedRuns[S, K]) -> dict[str, LeaveOneOut]:
    """For the columns that a report shows. A sparse kriging has no inverse to give these."""
    checks = {}
    for name, (fit, place) in fitted.shown.items():
        kriging, loadings = fit.model.model, fit.basis.loadings[:, place]
        if isinstance(kriging, SparseKriging):
            continue
        found = kriging.leave_one_out()
        residuals, variances = found.residuals @ loadings, found.variances @ loadings**2
        checks[name] = LeaveOneOut(fit.targets @ loadings, residuals, variances)
    return checks
