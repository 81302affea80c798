"""Sparse polynomial chaos, with the bootstrap and rules of Dubreuil et al. (2014) on request."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.surrogate.parts.expansion import ExpansionMethod, ExpansionSettings
from sobol_core.surrogates.expansions.bootstrap import bca_interval, percentile_interval
from sobol_core.surrogates.expansions.chaos import ChaosFit, bounded_columns, fit_chaos
from sobol_core.surrogates.expansions.polynomials import MAX_DEGREE
from sobol_core.surrogates.expansions.tensor import TensorBasis
from sobol_core.surrogates.expansions.truncation import candidate_set, hyperbolic_set

_STEPS_PER_DEGREE = 4
# Past this many runs, the jackknife leaves out groups of them.
_JACKKNIFE_FITS = 200
_MOST_RESAMPLED_INDICES = 50_000_000


class ChaosSettings(ExpansionSettings):
    """The keys of `method = "pce"`."""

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


class PolynomialChaos(ExpansionMethod[ChaosSettings]):
    settings_class = ChaosSettings

    def __init__(
        self, settings: ChaosSettings, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        super().__init__(settings, space, seed, costs)
        # Too high a degree is refused before any run is paid for.
        self._candidates(settings.degree)

    def fit(self, points: Floats, targets: Floats, warm_start: int | None) -> ChaosFit:
        """The only warm start is the degree, once it has been raised."""
        candidates = self._candidates(warm_start or self.settings.degree)
        if candidates is not None:
            return fit_chaos(self.independent, points, targets, candidates)
        bounded = bounded_columns(self.independent, points, targets[:, 0])
        return fit_chaos(self.independent, points, targets, bounded=bounded)

    def next_block(self, history: History) -> Block | Stop:
        if self._is_relatively_precise(history):
            return Stop("tolerance")
        return super().next_block(history)

    def design_block(self, history: History) -> Block:
        block = super().design_block(history)
        if self.settings.design == "random":
            unit = self.rng("random", history.step).random(block.points.shape)
            block = replace(block, points=self.space.from_unit(unit))
        if self.settings.raise_degree and "warm" in block.state:
            degree = self._next_degree(history)
            carried = {"degree": degree, "warm": dict.fromkeys(block.state["warm"], degree)}
            block = replace(block, state={**block.state, **carried})
        return block

    def own_intervals(self, history: History) -> Indices:
        settings, fits = self.settings, self.fits(history)
        estimate = self.shares(history, [fit.covariances for fit in fits])
        if settings.resamples * estimate.size > _MOST_RESAMPLED_INDICES:
            raise InputError(
                f"{estimate.size:,} indices are too many to bootstrap; ask for fewer outputs or "
                'indices, or use interval = "cross-validated".',
                "interval",
            )
        runs = len(fits[0].points)
        rng = self.rng("bootstrap", history.step)
        counts = (rng.multinomial(runs, np.full(runs, 1 / runs)) for _ in range(settings.resamples))
        samples = self._refitted(history, counts)
        if settings.interval == "percentile":
            return self.indices(
                history, estimate, *percentile_interval(samples, settings.confidence)
            )
        groups = np.arange(runs) % _JACKKNIFE_FITS
        jackknife = self._refitted(history, ((groups != g) * 1 for g in np.unique(groups)))
        bounds = bca_interval(samples, estimate, jackknife, settings.confidence)
        return self.indices(history, estimate, *bounds)

    def _refitted(self, history: History, all_counts: Iterable[Integers]) -> Floats:
        """The indices (samples, outputs, terms) with the runs repeated; NaN for a constant fit."""
        fits, samples = [cast(ChaosFit, fit.fit) for fit in self.fits(history)], []
        for counts in all_counts:
            by_part = [fit.resampled(counts).covariances(self.wanted.parts) for fit in fits]
            by_term = [self.wanted.combine(part[None])[0] for part in by_part]
            # The whole fit's share of itself is 1, unless it is constant.
            shares = self.shares(history, [np.concatenate([t[:1], t]) for t in by_term])
            samples.append(np.where(shares[:, :1] > 0.5, shares[:, 1:], np.nan))
        return np.array(samples)

    def _candidates(self, degree: int | None) -> Integers | None:
        if degree is None:
            return None
        return candidate_set(TensorBasis.polynomial(self.independent), degree, self.settings.q_norm)

    def _next_degree(self, history: History) -> int:
        degree = history.blocks[-1].state.get("degree", self.settings.degree)
        if history.step % _STEPS_PER_DEGREE or degree == MAX_DEGREE:
            return degree
        # A block holds the width that was reached before it.
        earlier = history.blocks[1 - _STEPS_PER_DEGREE].state.get("widest")
        if earlier is None or self.estimate(history).indices.widest <= earlier / 2:
            return degree
        basis = TensorBasis.polynomial(self.independent)
        return degree + (hyperbolic_set(basis, degree + 1, self.settings.q_norm) is not None)

    def _is_relatively_precise(self, history: History) -> bool:
        if self.settings.relative_width is None:
            return False
        indices = self.estimate(history).indices
        if not indices.estimate.size:
            return False
        allowed = self.settings.relative_width * indices.estimate.max(axis=1, keepdims=True)
        return bool(np.all(indices.high - indices.low < allowed))
