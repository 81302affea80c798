"""First-order, total and second-order indices by pick-freeze on scrambled Sobol' points."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field, JsonValue

from sobol_core.arrays import Booleans, Floats, Integers, mean_of_finite
from sobol_core.designs.schedule import Doubling
from sobol_core.errors import InputError
from sobol_core.estimators import walsh
from sobol_core.estimators.moments import (
    PRODUCT_MOMENTS,
    TRIPLE_MOMENTS,
    Readout,
    product_moments,
    read_products,
    read_triples,
    triple_moments,
)
from sobol_core.estimators.pick_freeze import closed_terms, total_terms
from sobol_core.estimators.slots import THIRD, A, B, split_slots
from sobol_core.loop.history import History
from sobol_core.loop.outputs import Layout
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.model_free.bases.incremental import Integrands, PickFreezeSettings
from sobol_core.sensitivity.model_free.bases.radial import RadialMethod, RadialState

# Four rows of each scrambling.
_FIRST_ROWS = 32
# Fewer give too rough a spread; more make each net too small to beat plain Monte Carlo.
_SCRAMBLINGS = 8
# Owen (2013) finds his third sample worth its runs below this index.
_SMALL_INDEX = 0.1
# A model with a rare, large effect looks simple and precise in fewer rows than this.
_TRUSTED_ROWS = 128


Estimator = Literal[
    "glen-isaacs", "monod", "janon", "sobol", "correlation1", "correlation2", "oracle1", "oracle2"
]


class SaltelliSettings(PickFreezeSettings):
    estimator: Estimator | None = Field(
        None,
        description="The formulas; by default `glen-isaacs`, and `oracle1` with the Walsh bound. "
        "`correlation2` spends one more run a row on each first-order index below 0.1.",
    )


class Saltelli(RadialMethod[SaltelliSettings]):
    settings_class = SaltelliSettings

    def configure(self) -> None:
        bounded = self.interval == "walsh"
        self.estimator = self.settings.estimator or ("oracle1" if bounded else "glen-isaacs")
        self.third_sample = self.estimator == "correlation2"
        self._check_choices()
        self.first_rows = walsh.FIRST_ROWS if bounded else _FIRST_ROWS
        several = self.interval == "jackknife"
        self.schedule = Doubling(_SCRAMBLINGS, 1) if several else Doubling(1, self.first_rows)
        # Half-widths fall as rows ** -rate: faster where they see the quasi-Monte Carlo error.
        self.rate = 0.7 if several or bounded else 0.5
        # An interval that only just meets the tolerance may do so by luck, which a retired input
        # would keep. The Walsh bound has its own margin.
        self.retires_at = 1.0 if bounded else 0.5
        self.mirror = A if self.wants_pairs else THIRD if self.third_sample else None
        self.triples = self.count * (2 if self.wants_pairs else 1)
        products = self.count if self.third_sample else len(self.pairs[0])
        self.width = TRIPLE_MOMENTS * self.triples + PRODUCT_MOMENTS * products

    def adopt(self, points: Floats, outputs: Floats, layout: Layout) -> History:
        """Runs made elsewhere, as (rows, slots, ...) in SALib's order: A, the hybrids, then B."""
        if self.interval not in ("asymptotic", "bootstrap") or self.third_sample:
            raise InputError(
                "runs made elsewhere take the asymptotic or the bootstrap interval, and any "
                "estimator but correlation2.",
                "interval",
            )
        stop = max(0, (len(points) - 1) // self.first_rows).bit_length() + 1
        state = RadialState(range(stop), [A, *range(2, self.slots), B])
        block = state.block(points.reshape(len(points) * self.slots, -1))
        return History((block.evaluated(outputs.reshape(len(block), -1)),), layout)

    def has_enough_runs(self, history: History) -> bool:
        if self.rows(history)[0] >= _TRUSTED_ROWS:
            return True
        size = self.schedule.size(int(self.progress(history)[0]))
        return size * self.slots > self.remaining(history)

    def needed(self, history: History) -> Booleans:
        active, small = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        retiring = self._may_retire and self.rows(history)[0] >= _TRUSTED_ROWS
        if (retiring or self.third_sample) and (indices := self.estimate(history).indices).terms:
            if retiring:
                active = self._widths(indices) > self.retires_at * self.settings.tolerance
            if "first" in self.requested:
                # Judged on the aggregate, or on the only output.
                first = [term.kind == "first" for term in self.wanted]
                small = indices.estimate[-1, first] < _SMALL_INDEX
        if self.mirror is None:
            return active
        return np.concatenate([active, active & small if self.third_sample else active])

    def lasting(self) -> Booleans:
        lasting = np.full(self.slots - 2, not self._may_retire)
        lasting[self.count :] &= not self.third_sample
        return lasting

    def moments(self, history: History, increment: int) -> Iterator[Floats]:
        for _, outputs in self.increment_outputs(history, increment):
            a, b, c, mirrors = split_slots(outputs, self.count)
            if self.mirror is None:
                yield triple_moments(a, b, c)
            elif self.third_sample:
                products = product_moments(closed_terms(a, b - mirrors, c), total_terms(a, b))
                yield np.concatenate([triple_moments(a, b, c), products], axis=1)
            else:
                # The mirrors are the same design with A and B exchanged.
                bases = np.repeat(outputs[:, :2], self.count, axis=1)
                triples = triple_moments(bases, np.roll(bases, self.count, axis=1), outputs[:, 2:])
                yield np.concatenate([triples, self._interactions(a, b, c, mirrors)], axis=1)

    def read(self, history: History, sums: Floats) -> Readout:
        triples, products = np.split(sums, [TRIPLE_MOMENTS * self.triples], axis=-2)
        first, total = read_triples(triples, "oracle1" if self.third_sample else self.estimator)
        readouts = {"first": first, "total": total}
        if self.third_sample:
            improved = self._has_third_sample(history)[:, None]
            readouts["first"] = Readout(*np.where(improved, read_products(products), first))
        if self.wants_pairs:
            for kind, both in readouts.items():
                readouts[kind] = Readout(*np.mean(np.split(np.stack(both), 2, axis=-2), axis=0))
            second = readouts["second"] = read_products(products)
            one, other = (readouts["first"].of_terms(members) for members in self.pairs)
            readouts["closed"] = second._replace(
                value=second.value + one.value + other.value,
                concentration=np.maximum(one.concentration, other.concentration),
            )
        joined = Readout.joined([readouts[kind] for kind in self.requested])
        return self.with_unseen(history, joined)

    def integrands(self, history: History) -> Iterator[Integrands]:
        bases = np.stack([self.slot_outputs(history, slot) for slot in (A, B)])
        improved = self._has_third_sample(history)
        for factor in range(self.count):
            c = self.slot_outputs(history, 2 + factor)
            # A row is whole or missing in all its integrands alike.
            a, b = bases[:, : len(c)] + 0 * (bases[:, : len(c)].sum(axis=0) + c)
            centre = mean_of_finite(a + b) / 2
            mirror = 2 + self.count + factor
            other = self.slot_outputs(history, mirror) if improved[factor] else centre
            partials = {"first": closed_terms(a, b - other, c), "total": total_terms(a, c)}
            yield (
                list(range(factor, len(self.wanted), self.count)),
                np.stack([partials[kind] for kind in self.requested], axis=1),
                ((a - centre) ** 2 + (b - centre) ** 2) / 2,
                (a + b) / 2,
            )

    def details(self, history: History, indices: Indices) -> dict[str, JsonValue]:
        most, _, *rows = self.rows(history).tolist()
        names = (factor.name for factor in self.space.factors)
        return {
            "explanation": f"Pick-freeze on {most:,} pairs of points, by the {self.estimator} "
            f"estimator, with {self.interval} intervals.",
            "retired": {name: n for name, n in zip(names, rows, strict=False) if n < most},
        }

    def forecast(self, history: History, indices: Indices) -> int:
        shortfall = self._widths(indices) / self.settings.tolerance
        further = self.further_rows(history, shortfall, self.rate).max()
        # Each input goes on until it retires, or until the slowest is done.
        each = np.minimum(
            self.further_rows(history, shortfall / self.retires_at, self.rate), further
        )
        return int(2 * further + each.sum() * (self.slots - 2) / self.count)

    def _check_choices(self) -> None:
        if self.wants_pairs and self.count < 2:
            raise InputError("second and closed need two inputs or groups; remove them.", "indices")
        if self.wants_pairs and self.third_sample:
            raise InputError("correlation2 gives no second or closed; choose another.", "estimator")
        if self.interval == "walsh" and (
            self.wants_pairs or self.estimator not in ("oracle1", "correlation2")
        ):
            raise InputError(
                "the Walsh bound is for first and total indices by oracle1 or correlation2; "
                "choose those, or another interval.",
                "interval",
            )

    def _interactions(self, a: Floats, b: Floats, c: Floats, mirrors: Floats) -> Floats:
        """Two factors' changes from opposite ends: their mean product is the interaction."""
        (i, j), forward, back = self.pairs, c - a, mirrors - b
        products = (forward[:, i] * back[:, j] + forward[:, j] * back[:, i]) / 2
        spreads = total_terms(c, mirrors)
        return product_moments(products, (total_terms(a, b) + spreads[:, i] + spreads[:, j]) / 3)

    @property
    def _may_retire(self) -> bool:
        return self.settings.tolerance > 0 and self.stable_steps is None

    def _has_third_sample(self, history: History) -> Booleans:
        if not self.third_sample:
            return np.zeros(self.count, dtype=bool)
        hybrids, mirrors = self.progress(history)[2:].reshape(2, -1)
        return hybrids == mirrors

    def _widths(self, indices: Indices) -> Floats:
        """For each factor, the widest half-width of the terms that it is in."""
        widths = np.zeros(self.count)
        half_widths = np.nanmax((indices.high - indices.low)[indices.is_judged], axis=0) / 2
        np.maximum.at(widths, self._members, half_widths[:, None])
        return widths

    @cached_property
    def _members(self) -> Integers:
        """(terms, 2): each term's first and last factor."""
        numbers = {factor.name: number for number, factor in enumerate(self.space.factors)}
        return np.array([[numbers[t.inputs[0]], numbers[t.inputs[-1]]] for t in self.wanted])
