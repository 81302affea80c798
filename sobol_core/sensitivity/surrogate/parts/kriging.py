"""What `gp` and `cokriging` share: the kernel's settings, and intervals from realisations."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from sobol_core.arrays import Floats, plain
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.surrogate.parts.own_interval import (
    OwnIntervalMethod,
    OwnIntervalSettings,
)
from sobol_core.surrogates.kriging.basis import Hyperparameters
from sobol_core.surrogates.kriging.coordinates import Coordinates
from sobol_core.surrogates.kriging.fitted import FittedKriging
from sobol_core.surrogates.kriging.fitting import template
from sobol_core.surrogates.kriging.kernels import KernelName
from sobol_core.surrogates.kriging.realisations import Realisations
from sobol_core.surrogates.kriging.resampling import MOST_SAMPLES, IndexDistribution, Resampler
from sobol_core.surrogates.kriging.sparse import SparseKriging
from sobol_core.surrogates.validation.diagnostics import shown_columns

MOST_INPUTS = 200
_MOST_DRAWN_INDICES = 30_000_000
# No drawn index is exactly 0, though an input may well do nothing.
_AS_GOOD_AS_ZERO = 0.005
_DEFAULT_TOLERANCE = 0.02
# Standardised residuals should have a standard deviation of 1.
_OVERCONFIDENT = 2.0


class KrigingSettings(OwnIntervalSettings):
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


class KrigingMethod(OwnIntervalMethod[S]):
    def __init__(
        self, settings: S, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        super().__init__(settings, space, seed, costs)
        if space.dimension > MOST_INPUTS:
            raise InputError(
                f"kriging takes at most {MOST_INPUTS} inputs, not {space.dimension}; "
                'use method = "auto", or screen them with "morris" first.',
                "method",
            )
        self._check_size(outputs=1)

    @abstractmethod
    def realisations(
        self, history: History, number: int, rng: np.random.Generator
    ) -> list[Realisations]:
        """`settings.realisations` draws of the numbered fit, in one batch or several."""

    @cached_property
    def scaling(self) -> Coordinates:
        return Coordinates(self.independent)

    def template(self, scaled: Floats) -> Hyperparameters:
        settings, labels = self.settings, self.scaling.categorical
        return template(scaled, settings.kernel, settings.trend, labels, settings.amplitudes)

    def tuned(self, fit: Any) -> int:
        hyper = fit.model.hyper
        return len(hyper.lengths) + len(hyper.amplitudes) + self.settings.nugget

    def own_intervals(self, history: History) -> Indices:
        self._check_size(len(self.labels(history)))
        if self.settings.interval == "bootstrap":
            distribution = self.distribution(history)
            draws = distribution.draws.reshape(-1, *distribution.draws.shape[2:])
            estimate = distribution.mean
        else:
            draws = self.shares(history, self._drawn_covariances(history))
            estimate = self.shares(history, [fit.covariances for fit in self.fits(history)])
        low, high = self.bounds(draws, estimate)
        low = np.where(low < np.minimum(high - low, _AS_GOOD_AS_ZERO), 0, low)
        return self.indices(history, *np.clip([estimate, low, high], 0, 1))

    def next_block(self, history: History) -> Block | Stop:
        return self.sampling_limit(history) or super().next_block(history)

    def sampling_limit(self, history: History) -> Stop | None:
        """Stop where Monte Carlo error alone exceeds the tolerance: no run would lessen it."""
        settings = self.settings
        if settings.interval != "bootstrap" or not settings.tolerance:
            return None
        if not (found := self.estimate(history).details.get("bootstrap")):
            return None
        monte_carlo, surrogate = (
            max(row[source] for row in found["variances"])
            for source in ("monte_carlo", "surrogate")
        )
        if monte_carlo <= max(surrogate, self._tolerated_variance):
            return None
        return Stop(
            "limit",
            f"The Monte Carlo error of {found['samples']:,} samples exceeds the tolerance, and "
            'more runs would not lessen it. Raise samples, or use interval = "posterior".',
        )

    def distribution(self, history: History) -> IndexDistribution:
        """Algorithm 1, on every fitted column and the aggregate."""
        return history.memo((self, "distribution"), lambda: self._distribution(history))

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        described = self._describe(history)
        details = {**estimate.details, "kriging": described}
        if not self.uses_own_intervals(history):
            return replace(estimate, details=details)
        if self.settings.interval == "bootstrap":
            details["bootstrap"] = self._split_variance(history, list(described))
        doubts = tuple(
            f"The leave-one-out errors of {name!r} are {spread:.1f} times what the kriging "
            "expects, so its own intervals are too narrow. They are stretched to hold the "
            'cross-validated ones; use interval = "cross-validated".'
            for name, figures in described.items()
            if (spread := figures.get("standardised_residual_sd") or 0) > _OVERCONFIDENT
        )
        indices = estimate.indices
        if doubts:
            tested = self.cross_validated(history)
            low, high = np.minimum(indices.low, tested.low), np.maximum(indices.high, tested.high)
            indices = replace(indices, low=low, high=high)
        return replace(estimate, indices=indices, details=details, doubts=doubts)

    def diagnose(self, history: History) -> dict[str, Any]:
        checks = [{"output": name} | found for name, found in self._leave_one_out(history).items()]
        return super().diagnose(history) | {"leave_one_out": plain(checks)}

    @property
    def _tolerated_variance(self) -> float:
        deviations = special.ndtri((1 + self.settings.confidence) / 2)
        return ((self.settings.tolerance or _DEFAULT_TOLERANCE) / deviations) ** 2

    def _check_size(self, outputs: int) -> None:
        settings = self.settings
        draws = {"posterior": 1, "bootstrap": settings.resamples}.get(settings.interval, 0)
        indices = outputs * len(self.wanted.terms)
        if draws * settings.realisations * indices > _MOST_DRAWN_INDICES:
            raise InputError(
                f"{draws * settings.realisations:,} draws of {indices:,} indices are over the "
                f"limit of {_MOST_DRAWN_INDICES:,} in all; lower realisations or resamples, ask "
                'for fewer outputs or indices, or use interval = "cross-validated".',
                "interval",
            )

    def _drawn(self, history: History) -> list[list[Realisations]]:
        rng = self.rng("realisations", history.step)
        return [self.realisations(history, i, rng) for i in range(len(self.fits(history)))]

    def _drawn_covariances(self, history: History) -> list[Floats]:
        measures, parts = self.scaling.measures, self.wanted.parts
        return [
            self.wanted.combine(np.concatenate([b.covariances(measures, parts) for b in batches]))
            for batches in self._drawn(history)
        ]

    def _distribution(self, history: History) -> IndexDistribution:
        settings, rng = self.settings, self.rng("bootstrap", history.step)
        drawn = list(zip(self.fits(history), self._drawn(history), strict=True))

        def evaluate(points: Floats) -> Floats:
            columns = [
                np.tensordot(np.hstack([batch(points) for batch in batches]), fit.basis.loadings, 1)
                for fit, batches in drawn
            ]
            return np.concatenate(columns, axis=2)

        def sample(count: int) -> Floats:
            unit = rng.random((count, self.space.dimension))
            return self.scaling.scale(self.independent.from_unit(unit))

        weights = np.concatenate(self.weights(history)) if len(history.layout.columns) > 1 else None
        resampler = Resampler(evaluate, sample, self.wanted, settings.resamples, rng, weights)
        if settings.samples:
            return resampler.fixed(settings.samples)
        # The other half of the tolerated variance is left to the surrogate.
        return resampler.balanced(self._tolerated_variance / 2)

    def _split_variance(self, history: History, shown: list[str]) -> dict[str, Any]:
        found, labels = self.distribution(history), self.labels(history)
        surrogate, monte_carlo = found.surrogate_variance, found.monte_carlo_variance
        variances = [
            {"output": name, "kind": term.kind, "inputs": term.inputs}
            | {"surrogate": surrogate[row, place], "monte_carlo": monte_carlo[row, place]}
            for row, name in enumerate(labels)
            if name in shown
            for place, term in enumerate(self.wanted.terms)
        ]
        return {"samples": found.samples, "variances": plain(variances)}

    def shown(self, history: History) -> dict[str, tuple[Any, int]]:
        """The few columns that a report shows: each one's fit, and its place in that."""
        fits = self.fits(history)
        shown = shown_columns([fit.basis for fit in fits], history.layout)
        return {
            history.layout.columns[column]: (fit, place)
            for fit in fits
            for place, column in enumerate(fit.basis.columns)
            if column in shown
        }

    def _leave_one_out(self, history: History) -> dict[str, dict[str, Any]]:
        checks = {}
        for name, (fit, place) in self.shown(history).items():
            model, loadings = cast(FittedKriging, fit.fit).model, fit.basis.loadings[:, place]
            if isinstance(model, SparseKriging):
                continue
            found = model.leave_one_out()
            column = replace(
                found,
                values=fit.targets @ loadings,
                residuals=found.residuals @ loadings,
                variances=found.variances @ loadings**2,
            )
            checks[name] = {"q2": column.q2, "standardised": column.standardised}
        return checks

    def _describe(self, history: History) -> dict[str, dict[str, Any]]:
        checks, described = self._leave_one_out(history), {}
        for name, (fit, place) in self.shown(history).items():
            model = cast(FittedKriging, fit.fit).model
            hyper, variance = model.hyper, model.variance @ fit.basis.loadings[:, place] ** 2
            described[name] = {
                "lengths": dict(zip(self.space.names, hyper.lengths, strict=True)),
                "amplitudes": dict(zip(self.space.names, hyper.amplitudes, strict=False)),
                "trend_terms": len(model.basis.powers),
                "noise_sd": fit.basis.scale[place] * np.sqrt(hyper.nugget * variance),
            }
            if name in checks:
                described[name]["leave_one_out_q2"] = checks[name]["q2"]
                spread = np.sqrt(np.mean(checks[name]["standardised"] ** 2))
                described[name]["standardised_residual_sd"] = spread
        return plain(described)
