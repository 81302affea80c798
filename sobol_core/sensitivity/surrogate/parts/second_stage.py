"""The pick-freeze stage of `auto`, whose first base sample is the surrogate's design."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, pairwise
from typing import Generic

import numpy as np
from scipy import special

from sobol_core.arrays import Booleans, Floats, Integers, mean_of_finite
from sobol_core.estimators.residual_pick_freeze import (
    FEWEST_BATCHES,
    SMALLEST_BATCH,
    Batches,
    Figures,
    Slots,
    batch_size,
    with_known,
)
from sobol_core.loop.history import Block, EvaluatedBlock, Stop
from sobol_core.results.indices import Indices
from sobol_core.sensitivity.settings import MAX_RUNS
from sobol_core.sensitivity.surrogate.parts.fitted_runs import FittedRuns
from sobol_core.sensitivity.surrogate.parts.question import S
from sobol_core.sensitivity.surrogate.parts.state import RowsState
from sobol_core.surrogates.validation.cross_validated import HeldOut
from sobol_core.surrogates.validation.output_fit import F

FEWEST_ROWS = FEWEST_BATCHES * SMALLEST_BATCH
# The ledger runs a point only once, so a repeat is moved this far, in probability.
_NUDGE = 1e-6
# Repeats show noise if they change more than this share of the rows.
_NOISY_ROWS = 0.05
# A change counts from this many standard deviations of the output.
_NOISY_CHANGE = 0.02
# Noise whose share leaves less than this of the tolerance to sampling puts it out of reach.
_ROOM_BESIDE_NOISE = 0.25
# A control variate that has not helped within this many rows is dropped, since it costs time.
_ROWS_TO_JUDGE_CONTROL = 256
# A bound on memory: the effects that are computed at once.
_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class SecondStage(Generic[S, F]):
    """The `blocks` of pick-freeze after the `fitted` runs, whose fits stay as they are.

    A block holds the rows of A that the design lacks, then each row's other slots. `has_region`
    says whether runs fail in a region.
    """

    fitted: FittedRuns[S, F]
    blocks: tuple[EvaluatedBlock, ...]
    has_region: bool

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.fitted.question.space, self.fitted.question.wanted.terms)

    @property
    def rows(self) -> int:
        return RowsState.of(self.blocks[-1]).rows[1] if self.blocks else 0

    @property
    def shared(self) -> int:
        """The design's runs that are rows of A. Inherited ones have no rows of B to pair with."""
        return 0 if self.fitted.history.inherited else self.fitted.history.runs

    @cached_property
    def is_noisy(self) -> bool:
        if not self.blocks:
            return False
        first = self.blocks[0]
        values = self._standardised(
            self._arranged(first, first.outputs, self.fitted.history.outputs)
        )
        changed = np.abs(values[:, -1] - values[:, 0]) > _NOISY_CHANGE
        return bool(changed.mean(axis=0).max() > _NOISY_ROWS)

    @property
    def noise(self) -> Floats:
        """Each label's share of noise."""
        noise = self._chosen[0].noise
        return noise if self.is_noisy else np.zeros_like(noise)

    @property
    def is_controlled(self) -> bool:
        """Whether the surrogate, as a control variate, narrows some output's intervals."""
        return bool(self._chosen[1].any())

    @property
    def is_noise_bound(self) -> bool:
        """Whether noise puts the tolerance out of reach."""
        floor = self.noise[self.fitted.is_judged].max() / 2 if self._totals.any() else 0.0
        return bool(floor > (1 - _ROOM_BESIDE_NOISE) * self.fitted.settings.tolerance)

    @cached_property
    def spread(self) -> float:
        """The forecast half-width with the surrogate as control, times the root of the rows."""
        fitted, bounds = self.fitted, self.fitted.bounds
        sampling = np.maximum((bounds.high - bounds.low).max(axis=1) - bounds.unexplained, 0) / 2
        fourths = np.concatenate([held.by_column(_fourth_moments) for held in fitted.held_out])
        sampling, fourth = sampling[fitted.is_judged], max(compress(fourths, fitted.is_judged))
        quantile = special.ndtri((1 + fitted.settings.confidence) / 2)
        # A row's runs share most of their inputs: on E[h r] they are worth about two free ones.
        return math.sqrt(len(fitted.runs.points) * sampling.max() ** 2 / 2 + quantile**2 * fourth)

    def forecast(self) -> float:
        """The runs that the stage would take to reach the tolerance, judged before it starts."""
        if (tolerance := self.fitted.settings.tolerance) == 0:
            return math.inf
        return self.cost(max((self.spread / max(tolerance, 1e-12)) ** 2, FEWEST_ROWS))

    def cost(self, rows: float) -> float:
        """The further runs that bring the stage to this many rows."""
        others = len(self.slots) if self.is_noisy else len(self.slots) - 1
        repeats = 0 if self.blocks else FEWEST_ROWS
        lacking = max(0, rows - max(self.rows, self.shared))
        return (rows - self.rows) * others + repeats + lacking

    def affordable(self, runs: float) -> int:
        """The most rows, in whole batches, that so many further runs reach."""
        rows = self.rows + int(runs // (len(self.slots) - 1))
        rows -= rows % batch_size(rows)
        while rows > self.rows and self.cost(rows) > runs:
            rows -= batch_size(rows - 1)
        return max(rows, self.rows)

    def next_block(self, indices: Indices, remaining: float) -> Block | Stop:
        """After the first. `indices` are the stage's present ones."""
        excess, done = self.excess(indices), self.rows
        if excess <= 1 and self.is_noise_bound:
            return Stop("noise", "Only the noise keeps the intervals wider than the tolerance.")
        # Quasi-random errors often fall faster than the root of the rows, so aim short.
        rows = math.ceil(done * min(excess**1.25, 2))
        rows = max(rows - rows % batch_size(rows), done + batch_size(done))
        rows = min(rows, self.affordable(remaining))
        return self.block_to(rows) if rows > done else Stop("budget")

    def block_to(self, rows: int) -> Block:
        """The runs that bring the stage to this many rows."""
        start = self.rows
        noise = start == 0 or self.is_noisy
        control = start < _ROWS_TO_JUDGE_CONTROL or self.is_controlled
        state = RowsState((start, rows), noise, control)
        return Block(self._points(start, rows, noise), state._asdict())

    def points_after(self, proposed: Block, count: int, remaining: float) -> Floats:
        """Of the rows after the stage's next block, as far as the budget `remaining` after it goes.

        Until the first block is in, each row may yet turn out to need a repeat.
        """
        start, slots = RowsState.of(proposed).rows[1], len(self.slots)
        most = start + int(remaining // (slots + (self.is_noisy or not self.blocks)))
        stop = min(start + math.ceil(count / (slots - 1)), most - most % batch_size(most))
        if stop <= start:
            return proposed.points[:0]
        return self._points(start, stop, self.is_noisy)[:count]

    def indices(self, earlier: Indices) -> Indices:
        """An index keeps its `earlier` interval, from before the stage, while that is narrower."""
        estimate, half_width, noise, quiet_half_width = self._chosen[0]
        stretch = self.fitted.stretch[:, None]
        low, high = estimate - stretch * half_width, estimate + stretch * half_width
        if self.is_noisy:
            # How much of the noise an input steers is unknown, so a total index spans all or none.
            estimate = estimate - self._totals * noise[:, None]
            low = np.where(self._totals, estimate - stretch * quiet_half_width, low)
        narrower = high - low < earlier.high - earlier.low
        old = earlier.estimate, earlier.low, earlier.high
        return self.fitted.indices(*np.where(narrower, np.clip([estimate, low, high], 0, 1), old))

    def excess(self, indices: Indices) -> float:
        """By what factor the part of the widths that runs can shrink is still too large."""
        if (tolerance := self.fitted.settings.tolerance) == 0:
            return math.inf
        floor = np.outer(self.noise / 2, self._totals)
        room = np.where(floor > (1 - _ROOM_BESIDE_NOISE) * tolerance, tolerance, tolerance - floor)
        factors = ((indices.high - indices.low) / 2 - floor) / room
        return float(min(factors[indices.is_judged].max(), MAX_RUNS))

    def _points(self, start: int, stop: int, has_repeats: bool) -> Floats:
        question, space = self.fitted.question, self.fitted.question.space
        continued = question.continued(self.fitted.history)
        draw = partial(continued.unit_points, "pick-freeze") if continued else question.unit_points
        a, b = (draw(start, stop, sample) for sample in (0, 1))
        others = self.slots.mix(space.from_unit(a), space.from_unit(b))[:, 1:]
        if has_repeats:
            repeats = space.from_unit(a + _NUDGE * np.where(a < 0.5, 1, -1))
            others = np.concatenate([others, repeats[:, None]], axis=1)
        lacking = space.from_unit(a[max(0, self.shared - start) :])
        return np.concatenate([lacking, others.reshape(-1, space.dimension)])

    @property
    def _totals(self) -> Booleans:
        return np.array([term.kind == "total" for term in self.fitted.question.wanted.terms])

    @cached_property
    def _chosen(self) -> tuple[Figures, Booleans]:
        """Each label's better figures, and whether they are those with the control variate."""
        alone = self._figures(control=False)
        # In a region, the surrogate's own part would hold on to the edge that its few runs showed.
        if self.has_region or not RowsState.of(self.blocks[-1]).control:
            return alone, np.zeros(len(alone.noise), dtype=bool)
        helped = self._figures(control=True)
        # One choice for all of an output's indices leaves less room to pick a lucky interval.
        controlled = (helped.half_width**2).sum(axis=1) < (alone.half_width**2).sum(axis=1)
        pairs = zip(helped, alone, strict=True)
        better = (np.where(controlled, one.T, other.T).T for one, other in pairs)
        return Figures(*better), controlled

    def _figures(self, control: bool) -> Figures:
        starts, pieces = [], []
        for step, block in enumerate(self.blocks):
            starts += _batch_starts(block)
            key = (self.fitted.question, "batches", control)
            pieces += block.memo(key, partial(self._batches, block, step, control))
        batches = Batches.merged(pieces, starts, batch_size(self.rows))
        return batches.figures(self.fitted.aggregate_weights, self.fitted.settings.confidence)

    def _batches(self, block: EvaluatedBlock, step: int, control: bool) -> list[Batches]:
        question, design, count = self.fitted.question, self.fitted.history, len(self.slots)
        (start, stop), has_repeats, _ = RowsState.of(block)
        outputs = self._arranged(block, block.outputs, design.outputs)
        values = self._standardised(outputs)
        change = values[:, -1 if has_repeats else 0] - values[:, 0]
        if control:
            points = self._arranged(block, block.points, design.points)
            rng = question.rng("second cells", step)
            a, b = (question.coordinates.encode(points[:, slot], rng) for slot in (0, 1))
            versions = self._versions(np.arange(start, stop))
        most = max(1, _CHUNK // (count * len(question.wanted.parts) * values.shape[2]))
        batches = []
        for first, last in pairwise([*_batch_starts(block), stop]):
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
        for fit in self.fitted.fits:
            held = fit.held_out(*runs, np.repeat(versions, slots))
            residuals.append(held.residuals.reshape(rows, slots, -1))
            samples = held.known(held.residuals)
            known.append(mean_of_finite(samples.reshape(rows, slots, *samples.shape[1:]), 1))
        return np.concatenate(residuals, axis=2), np.concatenate(known, axis=2)

    def _versions(self, rows: Integers) -> Integers:
        """For each row, the version of the fits that has not seen its run of A."""
        fitted = self.fitted
        versions = np.full(fitted.history.runs + 1, len(fitted.fits[0].folds))
        versions[fitted.runs.position] = fitted.versions
        return versions[np.where(rows < self.shared, rows, fitted.history.runs)]

    def _standardised(self, outputs: Floats) -> Floats:
        return np.concatenate([fit.basis.standardise(outputs) for fit in self.fitted.fits], axis=-1)

    def _arranged(self, block: Block, own: Floats, of_design: Floats) -> Floats:
        """The block's points or outputs as (rows, slots, ...), with those of A first."""
        start, stop = RowsState.of(block).rows
        kept = of_design[: self.shared][start:stop]
        lacking = stop - start - len(kept)
        a = np.concatenate([kept, own[:lacking]])
        return np.concatenate([a[:, None], own[lacking:].reshape(len(a), -1, own.shape[1])], axis=1)


def _fourth_moments(held: HeldOut) -> Floats:
    return np.asarray((held.residuals**4).mean(axis=0))


def _batch_starts(block: Block) -> list[int]:
    start, stop = RowsState.of(block).rows
    starts = []
    while start < stop:
        starts.append(start)
        start += batch_size(start)
    return starts
