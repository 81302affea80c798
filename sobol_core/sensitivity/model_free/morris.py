"""Elementary effects on a radial design (Morris 1991; Campolongo, Saltelli and Cariboni 2011)."""

from collections.abc import Iterator
from dataclasses import replace
from textwrap import shorten
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, JsonValue

from sobol_core.arrays import Booleans, Floats
from sobol_core.designs.schedule import Doubling
from sobol_core.estimators.moments import (
    EFFECT_MOMENTS,
    TRIPLE_MOMENTS,
    Readout,
    effect_moments,
    read_effects,
    read_triples,
    triple_moments,
)
from sobol_core.loop.history import History
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.sensitivity.model_free.bases.radial import RadialMethod
from sobol_core.sensitivity.settings import SensitivitySettings

_LIMITS = {"mu_star": (0, np.inf), "sigma": (0, np.inf), "mu": (-np.inf, np.inf), "total": (0, 1)}


class MorrisSettings(SensitivitySettings):
    stopping_keys: ClassVar[frozenset[str]] = SensitivitySettings.stopping_keys | {"cutoff"}

    indices: tuple[Literal["mu_star", "sigma", "mu", "total"], ...] = Field(  # type: ignore[assignment]
        ("mu_star", "sigma", "total"),
        min_length=1,
        description="Kinds of measure. `mu_star` is always given, since it decides when to stop.",
    )
    cutoff: float = Field(
        0.1,
        gt=0,
        lt=1,
        description="An input is important if its `mu_star` is above this share of the largest. "
        "Stop when each is clearly on one side, or known to `tolerance` times the largest.",
    )


class Morris(RadialMethod[MorrisSettings]):
    """Effects are in standard deviations of the output, for an input's whole range."""

    settings_class = MorrisSettings
    kinds = tuple(_LIMITS)
    first_rows = 8
    schedule = Doubling(units=16, first=1)

    def configure(self) -> None:
        factors, distributions = self.space.factors, self.space.distributions
        self.names = np.array([factor.name for factor in factors])
        # A step of a group or between categories has no direction, so its effects have no sign.
        signed = np.array(
            [len(f.columns) == 1 and distributions[f.columns[0]].labels is None for f in factors]
        )
        kinds = ("mu_star", *self.settings.indices)
        self.having = {kind: signed | (kind in ("mu_star", "total")) for kind in kinds}
        self.width = TRIPLE_MOMENTS * (self.count + 1) + EFFECT_MOMENTS * self.count

    def terms(self) -> tuple[Term, ...]:
        return tuple(
            Term(kind, (name,))
            for kind, having in self.having.items()
            for name in self.names[having].tolist()
        )

    def limits(self) -> Floats:
        return np.array([_LIMITS[term.kind] for term in self.wanted], dtype=float).T[..., None]

    def moments(self, history: History, increment: int) -> Iterator[Floats]:
        base, other = self.unit_samples(increment)
        moves = other - base
        steps = np.column_stack(
            [
                moves[:, f.columns[0]] if len(f.columns) == 1 else abs(moves[:, f.columns]).mean(1)
                for f in self.space.factors
            ]
        )
        for batch, outputs in self.increment_outputs(history, increment):
            a, b = outputs[:, :1], outputs[:, 1:2]
            # B stands first among the hybrids: its triple holds the variance over all the rows.
            triples = triple_moments(a, b, outputs[:, 1:])
            effects = effect_moments(outputs[:, 2:] - a, steps[batch, :, None])
            yield np.concatenate([triples, effects], axis=1)

    def read(self, history: History, sums: Floats) -> Readout:
        triples, effects = np.split(sums, [TRIPLE_MOMENTS * (self.count + 1)], axis=-2)
        totals = read_triples(triples, "glen-isaacs")[1]
        total = totals.of_terms(slice(1, None))
        variance = np.broadcast_to(totals.variance[..., :1, :], total.value.shape)
        readouts = {"total": self.with_unseen(history, total)} | {
            kind: total._replace(value=effect / np.sqrt(variance), variance=variance)
            for kind, effect in zip(("mu", "mu_star", "sigma"), read_effects(effects), strict=True)
        }
        return Readout.joined([readouts[kind].of_terms(has) for kind, has in self.having.items()])

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        undecided = self._ranked(estimate.indices, self._shortfall(estimate.indices) > 1)
        if undecided:
            estimate = replace(estimate, aim="settle the undecided inputs")
        if not undecided or self.settings.tolerance == 0:
            return estimate
        listed = shorten(", ".join(undecided), 200, placeholder=" ...")
        warning = f"These may lie on either side of the cutoff: {listed}."
        return replace(estimate, warnings=(*estimate.warnings, warning))

    def details(self, history: History, indices: Indices) -> dict[str, JsonValue]:
        mu_star, _, _, largest = self._mu_star(indices)
        important = np.nanmax(mu_star - self.settings.cutoff * largest, axis=0) > 0
        return {
            "explanation": f"{important.sum()} of {self.count} inputs have a mean absolute effect "
            f"above {self.settings.cutoff:g} times the largest.",
            "important": [*self._ranked(indices, important)],
            "undecided": [*self._ranked(indices, self._shortfall(indices) > 1)],
        }

    def has_enough_runs(self, history: History) -> bool:
        return bool(self.rows(history)[0] >= self.first_rows)

    def is_precise(self, history: History) -> bool:
        return not self.needed(history).any()

    def needed(self, history: History) -> Booleans:
        can_retire = self.settings.tolerance > 0 and self.has_enough_runs(history)
        if can_retire and (indices := self.estimate(history).indices).terms:
            return self._shortfall(indices) > 1
        return np.ones(self.count, dtype=bool)

    def growth(self, history: History) -> float:
        return 1.5

    def forecast(self, history: History, indices: Indices) -> int:
        # An interval that is still unbounded is taken to need twice its rows.
        shortfall = np.nan_to_num(self._shortfall(indices), posinf=np.sqrt(2))
        further = self.further_rows(history, shortfall, 0.5)
        return int(further.sum() + 2 * further.max())

    def _ranked(self, indices: Indices, chosen: Booleans) -> list[str]:
        """The chosen factors' names, the largest effect first."""
        order = np.argsort(-np.nanmax(self._mu_star(indices)[0], axis=0), kind="stable")
        return self.names[order][chosen[order]].tolist()

    def _mu_star(self, indices: Indices) -> tuple[Floats, Floats, Floats, Floats]:
        """Estimate, low and high, (judged outputs, factors), and each output's largest estimate."""
        figures = indices.estimate, indices.low, indices.high
        estimate, low, high = (figure[indices.is_judged, : self.count] for figure in figures)
        return estimate, low, high, estimate.max(axis=1, keepdims=True)

    def _shortfall(self, indices: Indices) -> Floats:
        """How many times too wide each factor's intervals are to settle its side of the cutoff."""
        estimate, low, high, largest = self._mu_star(indices)
        cutoff = self.settings.cutoff * largest
        reach = np.where(estimate > cutoff, estimate - low, high - estimate)
        with np.errstate(all="ignore"):
            precision = (high - low) / (2 * self.settings.tolerance * largest)
            shortfall = np.fmin(reach / np.abs(estimate - cutoff), precision)
        # An output that varies, though no input has been seen to change it, settles nothing.
        return np.nanmax(np.where(largest == 0, np.inf, shortfall), axis=0)
