"""Intervals from realisations of a kriging's posterior (Le Gratiet et al. 2014)."""

import math
from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np
from scipy import special

from sobol_core.arrays import Floats, plain
from sobol_core.errors import InputError
from sobol_core.estimators.bootstrap import percentile_interval
from sobol_core.loop.history import Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.kriging import K, KrigingSettings, S, leave_one_out
from sobol_core.sensitivity.surrogate.parts.question import Question
from sobol_core.surrogates.kriging.realisations import Realisations
from sobol_core.surrogates.kriging.resampling import IndexDistribution, Resampler

# A bound on memory: the draws times the indices.
_MOST_DRAWN_INDICES = 30_000_000
# No drawn index is exactly 0, though an input may well do nothing.
_AS_GOOD_AS_ZERO = 0.005
# What the Monte Carlo error is held to when the tolerance is 0.
_DEFAULT_TOLERANCE = 0.02
# Standardised residuals should have a standard deviation of 1.
_OVERCONFIDENT = 2.0

# Draws so many realisations of one posterior.
Sampler = Callable[[int, np.random.Generator], Realisations]


class VarianceSplit(TypedDict):
    """The variance of one index by its source, as `details` holds it."""

    output: str
    kind: str
    inputs: tuple[str, ...]
    surrogate: float
    monte_carlo: float


def drawn_interval(fitted: FittedRuns[S, K], samplers: Sequence[Sequence[Sampler]]) -> Estimate:
    """The samplers of each fit share its realisations equally."""
    question, settings, details = fitted.question, fitted.settings, {}
    check_draws(question, len(fitted.labels))
    rng = question.rng("realisations", fitted.history.step)
    drawn = [_draw(each, settings.realisations, rng) for each in samplers]
    if settings.interval == "bootstrap":
        found = _bootstrap(fitted, drawn)
        estimate, draws = found.mean, found.draws.reshape(-1, *found.draws.shape[2:])
        details["bootstrap"] = {"samples": found.samples, "variances": _split(fitted, found)}
    else:
        estimate, draws = fitted.own_indices, _integrated(fitted, drawn)
    low, high = percentile_interval(draws, settings.confidence)
    low = np.where(low < np.minimum(high - low, _AS_GOOD_AS_ZERO), 0, low)
    doubts = tuple(
        f"The leave-one-out errors of {name!r} are {check.spread:.1f} times what the kriging "
        "expects, so its own intervals are too narrow. They are stretched to hold the "
        'cross-validated ones; use interval = "cross-validated".'
        for name, check in leave_one_out(fitted).items()
        if math.isfinite(check.spread) and check.spread > _OVERCONFIDENT
    )
    indices = fitted.indices(*np.clip([estimate, low, high], 0, 1))
    return Estimate(indices, details=plain(details), doubts=doubts)


def check_draws(question: Question[S], outputs: int = 1) -> None:
    settings, indices = question.settings, outputs * len(question.wanted.terms)
    each = {"posterior": 1, "bootstrap": settings.resamples}.get(settings.interval, 0)
    if (draws := each * settings.realisations) * indices > _MOST_DRAWN_INDICES:
        raise InputError(
            f"{draws:,} draws of {indices:,} indices are over the "
            f"limit of {_MOST_DRAWN_INDICES:,} in all; lower realisations or resamples, ask "
            'for fewer outputs or indices, or use interval = "cross-validated".',
            "interval",
        )


def sampling_limit(settings: KrigingSettings, estimate: Estimate) -> Stop | None:
    """Stop where Monte Carlo error alone exceeds the tolerance: no run would lessen it."""
    if not settings.tolerance or not (found := estimate.details.get("bootstrap")):
        return None
    rows: list[VarianceSplit] = found["variances"]
    surrogate = max(row["surrogate"] for row in rows)
    if max(row["monte_carlo"] for row in rows) <= max(surrogate, _tolerated_variance(settings)):
        return None
    return Stop(
        "limit",
        f"The Monte Carlo error of {found['samples']:,} samples exceeds the tolerance, and "
        'more runs would not lessen it. Raise samples, or use interval = "posterior".',
    )


def _tolerated_variance(settings: KrigingSettings) -> float:
    deviations = special.ndtri((1 + settings.confidence) / 2)
    return ((settings.tolerance or _DEFAULT_TOLERANCE) / deviations) ** 2


def _draw(samplers: Sequence[Sampler], count: int, rng: np.random.Generator) -> list[Realisations]:
    shares = np.array_split(np.arange(count), len(samplers))
    return [sample(len(share), rng) for sample, share in zip(samplers, shares, strict=True)]


def _integrated(fitted: FittedRuns[S, K], drawn: list[list[Realisations]]) -> Floats:
    """Each realisation's exact indices: (realisations, labels, terms)."""
    wanted, measures = fitted.question.wanted, fitted.fits[0].model.coordinates.measures
    by_part = [[batch.covariances(measures, wanted.parts) for batch in each] for each in drawn]
    return fitted.shares([wanted.combine(np.concatenate(each)) for each in by_part])


def _bootstrap(fitted: FittedRuns[S, K], drawn: list[list[Realisations]]) -> IndexDistribution:
    """The paper's Algorithm 1, on every fitted column and the aggregate."""
    question, settings = fitted.question, fitted.settings
    rng = question.rng("bootstrap", fitted.history.step)

    def evaluate(points: Floats) -> Floats:
        columns = [
            np.tensordot(np.hstack([batch(points) for batch in batches]), fit.basis.loadings, 1)
            for fit, batches in zip(fitted.fits, drawn, strict=True)
        ]
        return np.concatenate(columns, axis=2)

    def sample(count: int) -> Floats:
        points = question.independent.from_unit(rng.random((count, question.space.dimension)))
        return fitted.fits[0].model.coordinates.scale(points)

    weights = fitted.aggregate_weights
    resampler = Resampler(evaluate, sample, question.wanted, settings.resamples, rng, weights)
    if settings.samples:
        return resampler.fixed(settings.samples)
    # The other half of the tolerated variance is left to the surrogate.
    return resampler.balanced(_tolerated_variance(settings) / 2)


def _split(fitted: FittedRuns[S, K], found: IndexDistribution) -> list[VarianceSplit]:
    rows = zip(fitted.labels, found.surrogate_variance, found.monte_carlo_variance, strict=True)
    return [
        VarianceSplit(output=name, kind=kind, inputs=inputs, surrogate=own, monte_carlo=sampled)
        for name, *variances in rows
        if name in fitted.shown
        for (kind, inputs), own, sampled in zip(
            fitted.question.wanted.terms, *variances, strict=True
        )
    ]
