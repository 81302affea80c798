"""Sparse polynomial chaos, with the bootstrap and rules of Dubreuil et al. (2014) on request."""

from collections.abc import Iterable
from functools import partial
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError
from sobol_core.estimators.bootstrap import bca_interval, multinomial_counts, percentile_interval
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Estimate
from sobol_core.sensitivity.surrogate.parts.design import DesignProgress, GrowingDesign
from sobol_core.sensitivity.surrogate.parts.expansion import ExpansionFitter, ExpansionSettings
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.interval import chosen_interval
from sobol_core.sensitivity.surrogate.parts.method import Composition, SurrogateMethod
from sobol_core.sensitivity.surrogate.parts.state import DesignState
from sobol_core.surrogates.expansions.polynomial_chaos import (
    PolynomialChaos,
    bounded_columns,
    fit_polynomial_chaos,
)
from sobol_core.surrogates.expansions.polynomials import MAX_DEGREE
from sobol_core.surrogates.expansions.tensor import TensorBasis
from sobol_core.surrogates.expansions.truncation import candidate_set, hyperbolic_set

# The paper's rule: raise the degree if this many blocks have not halved the widest interval.
_STEPS_PER_DEGREE = 4
# Past this many runs, the jackknife leaves out groups of them.
_JACKKNIFE_FITS = 200
# A bound on memory: the resamples times the indices.
_MOST_RESAMPLED_INDICES = 50_000_000


class PceSettings(ExpansionSettings):
    stopping_keys: ClassVar[frozenset[str]] = ExpansionSettings.stopping_keys | {"relative_width"}

    interval: Literal["cross-validated", "percentile", "bca"] = Field(
        "cross-validated",
        description="`percentile` and `bca` are bootstrap intervals, which trust the surrogate.",
    )
    resamples: int = Field(700, ge=20, le=10_000, description="Size of the bootstrap.")
    degree: int | None = Field(
        None,
        ge=1,
        le=MAX_DEGREE,
        description="Total degree of the candidate terms; by default they are found adaptively.",
    )
    q_norm: float = Field(
        1.0, ge=0.1, le=1, description="With `degree`: below 1, fewer interactions are candidates."
    )
    raise_degree: bool = Field(
        False,
        description="Add 1 to `degree` when four blocks have not halved the widest interval.",
    )
    relative_width: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Also stop when no interval is wider than this share of the largest index.",
    )
    design: Literal["sobol", "random"] = Field(
        "sobol", description="A scrambled Sobol' sequence, or independent random points."
    )

    @model_validator(mode="after")
    def _check_degree(self) -> Self:
        if self.degree is None and (self.raise_degree or self.q_norm != 1):
            key = "raise_degree" if self.raise_degree else "q_norm"
            raise InputError("this applies to a fixed degree; give degree too, or remove it.", key)
        return self


PceRuns = FittedRuns[PceSettings, PolynomialChaos]
PceProgress = DesignProgress[PceSettings, PolynomialChaos]


class Pce(SurrogateMethod[PceSettings, PolynomialChaos]):
    settings_class = PceSettings

    def compose(self) -> Composition[PceSettings, PolynomialChaos]:
        fitter = PceFitter(self.question)
        fitter.candidates(self.settings.degree)  # Refuses too high a degree.
        design = PceDesign(self.question, self.settings.batch)
        return design, fitter, partial(chosen_interval, own=bootstrap_interval)


class PceFitter(ExpansionFitter[PceSettings, PolynomialChaos]):
    def fit(self, points: Floats, targets: Floats, warm_start: int | None) -> PolynomialChaos:
        """The only warm start is the degree, once it has been raised."""
        space = self.question.independent
        candidates = self.candidates(warm_start or self.question.settings.degree)
        if candidates is not None:
            return fit_polynomial_chaos(space, points, targets, candidates)
        bounded = bounded_columns(space, points, targets[:, 0])
        return fit_polynomial_chaos(space, points, targets, bounded=bounded)

    def candidates(self, degree: int | None) -> Integers | None:
        if degree is None:
            return None
        basis = TensorBasis.polynomial(self.question.independent)
        return candidate_set(basis, degree, self.question.settings.q_norm)


class PceDesign(GrowingDesign[PceSettings, PolynomialChaos]):
    """With the paper's random points, and its rules for stopping and for the degree."""

    def next_block(self, progress: PceProgress) -> Block | Stop:
        share, indices = self.question.settings.relative_width, progress.estimate.indices
        if share and indices.estimate.size:
            allowed = share * indices.estimate.max(axis=1, keepdims=True)
            if np.all(indices.high - indices.low < allowed):
                return Stop("tolerance")
        return super().next_block(progress)

    def block(self, progress: PceProgress, count: int, state: DesignState) -> Block:
        settings, space = self.question.settings, self.question.space
        if settings.degree and settings.raise_degree and state.warm:
            degree = DesignState.of(progress.history.blocks[-1]).degree or settings.degree
            if self._should_raise(progress, degree):
                degree += 1
            state = state._replace(degree=degree, warm=dict.fromkeys(state.warm, degree))
        if self.follows_sequence(progress.history):
            return super().block(progress, count, state)
        unit = self.question.rng("random", progress.history.step).random((count, space.dimension))
        return Block(space.from_unit(unit), state.stored())

    def follows_sequence(self, history: History) -> bool:
        return self.question.settings.design == "sobol" or bool(history.inherited)

    def _should_raise(self, progress: PceProgress, degree: int) -> bool:
        if progress.history.step % _STEPS_PER_DEGREE or degree == MAX_DEGREE:
            return False
        earlier = DesignState.of(progress.history.blocks[1 - _STEPS_PER_DEGREE]).widest
        if earlier is None or progress.estimate.indices.widest <= earlier / 2:
            return False
        basis = TensorBasis.polynomial(self.question.independent)
        return hyperbolic_set(basis, degree + 1, self.question.settings.q_norm) is not None


def bootstrap_interval(fitted: PceRuns) -> Estimate:
    """Percentile or BCa intervals, from fits to resampled runs (section 3.1)."""
    settings, estimate = fitted.settings, fitted.own_indices
    if settings.resamples * estimate.size > _MOST_RESAMPLED_INDICES:
        raise InputError(
            f"{estimate.size:,} indices are too many to bootstrap; ask for fewer outputs or "
            'indices, or use interval = "cross-validated".',
            "interval",
        )
    runs = len(fitted.fits[0].points)
    rng = fitted.question.rng("bootstrap", fitted.history.step)
    counts = multinomial_counts(rng, settings.resamples, runs)
    samples = _refitted(fitted, counts)
    if settings.interval == "percentile":
        bounds = percentile_interval(samples, settings.confidence)
    else:
        groups = np.arange(runs) % _JACKKNIFE_FITS
        jackknife = _refitted(fitted, ((groups != g).astype(int) for g in np.unique(groups)))
        bounds = bca_interval(samples, estimate, jackknife, settings.confidence)
    return Estimate(fitted.indices(estimate, *bounds))


def _refitted(fitted: PceRuns, all_counts: Iterable[Integers]) -> Floats:
    """The indices (samples, labels, terms) with the runs repeated; NaN for a constant fit."""
    wanted, samples = fitted.question.wanted, []
    for counts in all_counts:
        by_part = [fit.model.resampled(counts).covariances(wanted.parts) for fit in fitted.fits]
        by_term = [wanted.combine(part[None])[0] for part in by_part]
        # The whole fit's share of itself is 1, unless it is constant.
        shares = fitted.shares([np.concatenate([terms[:1], terms]) for terms in by_term])
        samples.append(np.where(shares[:, :1] > 0.5, shares[:, 1:], np.nan))
    return np.array(samples)
