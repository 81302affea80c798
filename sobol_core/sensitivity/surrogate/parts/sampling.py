"""Indices that no closed form gives: those of dependent inputs, and most fits' Shapley effects."""

from dataclasses import fields, replace

import numpy as np

from sobol_core.arrays import Floats
from sobol_core.errors import InputError
from sobol_core.loop.history import Stop
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.question import Question, S
from sobol_core.surrogates.sampled.fit import SampledFit, sampling_margin
from sobol_core.surrogates.validation.output_fit import F, OutputFit

# Each adds four predictions to every row of a rule, and leaves the rules fewer rows.
MOST_SAMPLED_FACTORS = 30
# Predictions are far cheaper than runs, so sampling may take up only this much of the tolerance.
_SHARE_OF_TOLERANCE = 0.2
# The margin to aim at when the tolerance is 0, or so loose that it would show in two decimals.
_PLAIN_PRECISION = 0.004
# An interval within this factor of the sampling's margin has little to gain from more runs.
_MOSTLY_SAMPLING = 1.5


def check_sampling(question: Question[S]) -> None:
    """Refuses what cannot be had from sampled parts."""
    groups = question.space.separated
    wanted = "dependent inputs" if groups else "Shapley effects"
    otherwise = "" if groups else ', or use method = "auto" or "pce"'
    if (factors := len(question.independent.factors)) > MOST_SAMPLED_FACTORS:
        raise InputError(
            f"for {wanted}, at most {MOST_SAMPLED_FACTORS} inputs or groups can have indices, not "
            f"{factors}; put the minor inputs in one plain group{otherwise}.",
            "indices",
        )
    if pairs := [term.kind for term in question.wanted.terms if len(term.inputs) > 1 and groups]:
        raise InputError(
            f"there are no {pairs[0]!r} indices for {wanted}; ask for first, total or shapley.",
            "indices",
        )
    if changes := question.settings.changes_to_sample:
        needed = " and ".join(f'{key} = "{value}"' for key, value in changes.items())
        raise InputError(f"{wanted} need {needed}; set that{otherwise}.", next(iter(changes)))


def with_sampled_parts(question: Question[S], fit: OutputFit[F]) -> SampledFit[F]:
    settings = question.settings
    return SampledFit(
        **{each.name: getattr(fit, each.name) for each in fields(fit) if each.init},
        joint=question.joint,
        rng=question.rng,
        precision=min(_SHARE_OF_TOLERANCE * settings.tolerance or 1, _PLAIN_PRECISION),
        confidence=settings.confidence,
    )


def allowing_for_sampling(fitted: FittedRuns[S, F], indices: Indices) -> Indices:
    margins = _margins(fitted)
    low, high = np.clip([indices.low - margins, indices.high + margins], 0, 1)
    return replace(indices, low=low, high=high)


def sampling_stop(fitted: FittedRuns[S, F], indices: Indices) -> Stop | None:
    """Runs do not lessen the error of sampling, so none is spent once that is what holds out."""
    margin = _margins(fitted)[fitted.is_judged].max(initial=0)
    if not 0 < fitted.settings.tolerance < margin or indices.widest > _MOSTLY_SAMPLING * margin:
        return None
    return Stop(
        "limit",
        f"These indices are found by sampling the surrogate, which is good to +-{margin:.2g} here, "
        "so more runs would not reach the tolerance. Loosen it, or group the minor inputs.",
    )


def _margins(fitted: FittedRuns[S, F]) -> Floats:
    """How far sampling may have moved each index (labels, terms); 0 if no fit is sampled."""
    sampled = [fit.rule_covariances for fit in fitted.fits if isinstance(fit, SampledFit)]
    if not sampled:
        return np.zeros((len(fitted.labels), 1))
    by_rule = [
        fit.rule_covariances
        if isinstance(fit, SampledFit)
        else np.broadcast_to(fit.covariances, (len(sampled[0]), *fit.covariances.shape))
        for fit in fitted.fits
    ]
    return sampling_margin(fitted.shares(by_rule), fitted.settings.confidence)
