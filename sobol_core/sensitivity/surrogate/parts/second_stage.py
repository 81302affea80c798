"""The pick-freeze stage of `auto`, whose first base sample is the surrogate's design."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.estimators.residual_pick_freeze import (
    FEWEST_BATCHES,
    SMALLEST_BATCH,
    Batches,
    Figures,
    Slots,
    batch_size,
    mean_of_finite,
    with_known,
)
from sobol_core.loop.history import Block, EvaluatedBlock, History
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.surrogate.parts.method import SurrogateMethod

FEWEST_ROWS = FEWEST_BATCHES * SMALLEST_BATCH
# The ledger runs a point only once, so a repeat is moved this far, in probability.
_NUDGE = 1e-6
# A repeat that changes this share of the rows by this many standard deviations shows noise.
_NOISY_ROWS, _NOISY_CHANGE = 0.05, 0.02
_ROWS_TO_JUDGE_CONTROL = 256
_CHUNK = 4_000_000


class Answer(NamedTuple):
    """`noise` is each row's share of noise, and `controlled` whether the surrogate helped it."""

    indices: Indices
    noise: Floats
    controlled: Booleans


@dataclass(frozen=True, eq=False)
class SecondStage:
    """Rows of pick-freeze runs after the runs of `design`, whose fits stay as they are.

    A block holds the rows of A that the design lacks, then each row's other slots. Its state says
    which `rows` those are, whether A is repeated to measure `noise`, and whether the surrogate
    still serves as a `control` variate.
    """

    method: SurrogateMethod[Any]
    design: History

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.method.space, self.method.wanted.terms)

    def blocks(self, history: History) -> tuple[EvaluatedBlock, ...]:
        return history.blocks[self.design.step :]

    def rows(self, history: History) -> int:
        return history.blocks[-1].state.get("rows", (0, 0))[1]

    def cost(self, history: History, rows: float) -> float:
        """The further runs that bring the stage to this many rows."""
        done = self.rows(history)
        others = len(self.slots) - 1 + (done > 0 and self.is_noisy(history))
        repeats = FEWEST_ROWS * (done == 0)
        return (rows - done) * others + repeats + max(0, rows - max(done, self.design.runs))

    def affordable(self, history: History, runs: float) -> int:
        """The most rows, in whole batches, that so many further runs reach."""
        done = self.rows(history)
        rows = done + int(runs // (len(self.slots) - 1))
        rows -= rows % batch_size(rows)
        while rows > done and self.cost(history, rows) > runs:
            rows -= batch_size(rows - 1)
        return max(rows, done)

    def next_block(self, history: History, rows: int) -> Block:
        start, space = self.rows(history), self.method.space
        a, b = (self.method.unit_points(start, rows, sample) for sample in (0, 1))
        others = self.slots.mix(space.from_unit(a), space.from_unit(b))[:, 1:]
        noise = start == 0 or self.is_noisy(history)
        if noise:
            repeats = space.from_unit(a + _NUDGE * np.where(a < 0.5, 1, -1))
            others = np.concatenate([others, repeats[:, None]], axis=1)
        lacking = space.from_unit(a[max(0, self.design.runs - start) :])
        control = start < _ROWS_TO_JUDGE_CONTROL or bool(self.answer(history).controlled.any())
        return Block(
            np.concatenate([lacking, others.reshape(-1, space.dimension)]),
            {"rows": (start, rows), "noise": noise, "control": control},
        )

    def is_noisy(self, history: History) -> bool:
        first = self.blocks(history)[0]

        def judge() -> bool:
            outputs = self._arranged(first, first.outputs, self.design.outputs)
            changes = np.abs(self._standardised(outputs[:, -1]) - self._standardised(outputs[:, 0]))
            return bool((changes > _NOISY_CHANGE).mean(axis=0).max() > _NOISY_ROWS)

        return first.memo((self.method, "noisy"), judge)

    def answer(self, history: History) -> Answer:
        return history.memo((self.method, "answer"), lambda: self._answer(history))

    def _answer(self, history: History) -> Answer:
        method = self.method
        figures = self._figures(history, control=False)
        controlled = np.zeros(len(figures.noise), dtype=bool)
        # The surrogate's own part would hold on to the edge that its few runs showed.
        region = method.region(history)
        if history.blocks[-1].state["control"] and not (region and region.exists):
            helped = self._figures(history, control=True)
            # One choice for all of an output's indices leaves less room to pick a lucky interval.
            controlled = (helped.half_width**2).sum(axis=1) < (figures.half_width**2).sum(axis=1)
            pairs = zip(helped, figures, strict=True)
            figures = Figures(*(np.where(controlled, one.T, other.T).T for one, other in pairs))
        estimate, half_width, noise, quiet_half_width = figures
        stretch = method.stretch(self.design)[:, None]
        low, high = estimate - stretch * half_width, estimate + stretch * half_width
        if self.is_noisy(history):
            # How much of the noise an input steers is unknown, so a total index spans all or none.
            total = np.array([term.kind == "total" for term in method.wanted.terms])
            estimate = estimate - total * noise[:, None]
            low = np.where(total, estimate - stretch * quiet_half_width, low)
        else:
            noise = np.zeros_like(noise)
        earlier = method.estimate(self.design).indices
        narrower = high - low < earlier.high - earlier.low
        pairs = zip(
            (estimate, low, high), (earlier.estimate, earlier.low, earlier.high), strict=True
        )
        chosen = (np.where(narrower, np.clip(new, 0, 1), old) for new, old in pairs)
        return Answer(method.indices(self.design, *chosen), noise, controlled)

    def _figures(self, history: History, control: bool) -> Figures:
        method, starts, pieces = self.method, [], []
        for step, block in enumerate(self.blocks(history)):
            starts += _batch_starts(block)
            key = (method, "batches", control)
            pieces += block.memo(key, partial(self._batches, block, step, control))
        several = len(history.layout.columns) > 1
        weights = np.concatenate(method.weights(self.design)) if several else None
        batches = Batches.merged(pieces, starts, batch_size(self.rows(history)))
        return batches.figures(weights, method.settings.confidence)

    def _batches(self, block: EvaluatedBlock, step: int, control: bool) -> list[Batches]:
        (start, stop), count = block.state["rows"], len(self.slots)
        outputs = self._arranged(block, block.outputs, self.design.outputs)
        values = self._standardised(outputs)
        change = values[:, -1] - values[:, 0] if block.state["noise"] else 0 * values[:, 0]
        if control:
            points = self._arranged(block, block.points, self.design.points)
            rng = self.method.rng("second cells", step)
            a, b = (self.method.coordinates.encode(points[:, slot], rng) for slot in (0, 1))
            versions = self._versions(np.arange(start, stop))
        most = max(1, _CHUNK // (count * len(self.method.wanted.parts) * values.shape[2]))
        batches = []
        for first, last in zip(
            _batch_starts(block), [*_batch_starts(block)[1:], stop], strict=True
        ):
            pieces, batch = [], np.arange(first, last) - start
            for rows in np.array_split(batch, math.ceil(len(batch) / most)):
                if control:
                    mixed = self.slots.mix(a[rows], b[rows])
                    residuals, known = self._residuals(mixed, outputs[rows, :count], versions[rows])
                    samples = with_known(self.slots.samples(residuals, change[rows]), known)
                else:
                    samples = self.slots.samples(values[rows, :count], change[rows])
                pieces.append(Batches.of(samples))
            batches.append(Batches.merged(pieces, range(len(pieces)), len(pieces)))
        return batches

    def _residuals(
        self, points: Floats, outputs: Floats, versions: Integers
    ) -> tuple[Floats, Floats]:
        """Of each run (rows, slots, m), and each row's sample of N(g) + 2 E[h r]."""
        rows, slots, dimension = points.shape
        runs = points.reshape(-1, dimension), outputs.reshape(rows * slots, -1)
        residuals, known = [], []
        for fit in self.method.fits(self.design):
            held = fit.held_out(*runs, np.repeat(versions, slots))
            residuals.append(held.residuals.reshape(rows, slots, -1))
            samples = held.known(held.residuals)
            known.append(mean_of_finite(samples.reshape(rows, slots, *samples.shape[1:]), 1))
        return np.concatenate(residuals, axis=2), np.concatenate(known, axis=2)

    def _versions(self, rows: Integers) -> Integers:
        """For each row, the version of the fits that has not seen its run of A."""
        unseen = len(self.method.fits(self.design)[0].folds)
        versions = np.full(self.design.runs + 1, unseen)
        versions[self.method.runs(self.design).position] = self.method.versions(self.design)
        return versions[np.minimum(rows, self.design.runs)]

    def _arranged(self, block: Block, own: Floats, of_design: Floats) -> Floats:
        """The block's points or outputs as (rows, slots, ...), with those of A first."""
        start, stop = block.state["rows"]
        kept = of_design[start:stop]
        lacking = stop - start - len(kept)
        a = np.concatenate([kept, own[:lacking]])
        return np.concatenate([a[:, None], own[lacking:].reshape(len(a), -1, own.shape[1])], axis=1)

    def _standardised(self, outputs: Floats) -> Floats:
        bases = [fit.basis for fit in self.method.fits(self.design)]
        return np.concatenate([basis.standardise(outputs) for basis in bases], axis=-1)


def _batch_starts(block: Block) -> list[int]:
    start, stop = block.state["rows"]
    starts = []
    while start < stop:
        starts.append(start)
        start += batch_size(start)
    return starts
