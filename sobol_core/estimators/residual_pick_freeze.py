"""Pick-freeze on what a surrogate leaves over.

In N(f) = N(g) + 2 E[h r] + N(r), every run of a row samples the middle term, and pick-freeze
estimates N(r), which cross-validation can only bound. With g = 0 this is plain pick-freeze.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Floats, mean_of_finite
from sobol_core.estimators.pick_freeze import closed_terms, total_terms, with_aggregate
from sobol_core.estimators.slots import A, mix, slot_sources, split_slots
from sobol_core.estimators.student import NUMERICAL_ERROR, margin
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Term

# Fewer batches say too little of their own spread.
FEWEST_BATCHES = 16
# A shorter stretch of a Sobol' sequence is hardly more even than random rows.
SMALLEST_BATCH = 4
# The places of the quantities that a row samples; the terms come last.
_VARIANCE = 0
_MEAN = 1
_NOISE = 2
_TERMS = 3


def batch_size(rows: int) -> int:
    """The power of two that cuts `rows` into 16 to 31 batches."""
    return max(SMALLEST_BATCH, (1 << rows.bit_length()) // (2 * FEWEST_BATCHES))


class Slots:
    """The distinct points of a row of `estimators.slots`: with one or two factors, some repeat."""

    def __init__(self, space: InputSpace, terms: Sequence[Term]) -> None:
        self.terms = tuple(terms)
        self._number = {factor.name: number for number, factor in enumerate(space.factors)}
        sources = slot_sources(space, A if any(len(t.inputs) == 2 for t in terms) else None)
        distinct: dict[bytes, int] = {}
        self._places = [distinct.setdefault(slot.tobytes(), len(distinct)) for slot in sources]
        self._sources = sources[np.unique(self._places, return_index=True)[1]]

    def __len__(self) -> int:
        return len(self._sources)

    def mix(self, a: Floats, b: Floats) -> Floats:
        """(rows, slots, d) from the two base samples."""
        return mix(np.stack([a, b]), self._sources)

    def samples(self, values: Floats, change: Floats) -> Floats:
        """Each row's quantities (rows, 3 + terms, m), NaN where a run that they need failed.

        `values` (rows, slots, m) are centred. `change` (rows, m) is what repeating A changed.
        """
        a, b, hybrids, mirrors = split_slots(values[:, self._places], len(self._number))
        first = closed_terms(a, b, hybrids)

        def sample(kind: str, i: int, j: int = 0) -> Floats:
            if kind == "first":
                return first[:, i]
            if kind == "total":
                return total_terms(a[:, 0], hybrids[:, i])
            # Hybrid j shares i and j with mirror i, and all the other factors with hybrid i.
            closed = closed_terms(hybrids[:, i], mirrors[:, i], hybrids[:, j])
            return closed if kind == "closed" else closed - first[:, i] - first[:, j]

        whole = [mean_of_finite(values**2, 1), mean_of_finite(values, 1), change**2 / 2]
        terms = [sample(kind, *(self._number[n] for n in names)) for kind, names in self.terms]
        return np.stack(whole + terms, axis=1)


def with_known(samples: Floats, known: Floats) -> Floats:
    """The residual's samples, plus those (rows, 1 + terms, m) of N(g) + 2 E[h r]."""
    return samples + np.insert(known, [_MEAN, _MEAN], 0.0, axis=1)


class Figures(NamedTuple):
    """Shares of the variance, each (m, terms) but for `noise` (m,).

    `quiet_half_width` is that of a term from which the noise has been taken.
    """

    estimate: Floats
    half_width: Floats
    noise: Floats
    quiet_half_width: Floats


@dataclass(frozen=True, eq=False)
class Batches:
    """Sums (batches, quantities, m) over consecutive rows, and how many rows each sum holds.

    `largest` (m,) is the size of the largest sample of any term.
    """

    sums: Floats
    counts: Floats
    largest: Floats

    @classmethod
    def of(cls, samples: Floats) -> "Batches":
        """These rows as one batch."""
        counts = np.isfinite(samples[:, :, :1]).sum(axis=0, keepdims=True, dtype=float)
        deviations = np.abs(samples[:, _TERMS:] - mean_of_finite(samples[:, _TERMS:], 0))
        largest = np.nan_to_num(deviations).max(axis=(0, 1))
        return cls(np.nansum(samples, axis=0, keepdims=True), counts, largest)

    @classmethod
    def merged(cls, pieces: Sequence["Batches"], starts: Sequence[int], size: int) -> "Batches":
        """Single batches that begin at the rows `starts`, joined into batches of `size` rows."""
        firsts = np.flatnonzero(np.array(starts) % size == 0)
        return cls(
            np.add.reduceat(np.concatenate([piece.sums for piece in pieces]), firsts),
            np.add.reduceat(np.concatenate([piece.counts for piece in pieces]), firsts),
            np.max([piece.largest for piece in pieces], axis=0),
        )

    def figures(self, weights: Floats | None, confidence: float) -> Figures:
        """For each column and, with `weights`, for their weighted sum.

        Consecutive stretches of a scrambled Sobol' sequence are each even, and their errors tend
        to cancel, so treating them as independent errs on the wide side.
        """
        rows = np.maximum(self.counts.sum(axis=0), 1)
        means = self.sums.sum(axis=0) / rows
        deviations = (self.sums - self.counts * means) * (len(self.sums) / rows)
        means[_VARIANCE] -= means[_MEAN] ** 2
        means, deviations, largest = (
            with_aggregate(part, weights) for part in (means, deviations, self.largest)
        )
        variance = np.maximum(means[_VARIANCE], 1e-50)
        shares = np.clip(means / variance, -1e3, 1e3)
        deviations = np.clip(deviations / variance, -1e3, 1e3)
        # The delta method: N / V errs by (dN - S dV) / V.
        deviations = deviations - shares * deviations[:, :1]
        # A jump that no row has crossed yet leaves no trace in the spread: allow for one.
        unseen = np.maximum(2 * largest / variance / rows[_TERMS:], NUMERICAL_ERROR)
        unseen[rows[_TERMS:, 0] < FEWEST_BATCHES] = np.inf
        both = deviations[:, _TERMS:], deviations[:, _TERMS:] - deviations[:, _NOISE, None]
        half_width, quiet = (np.hypot(margin(part, confidence), unseen) for part in both)
        return Figures(shares[_TERMS:].T, half_width.T, shares[_NOISE], quiet.T)
