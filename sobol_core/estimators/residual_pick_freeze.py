"""Pick-freeze on what a surrogate leaves over.

In N(f) = N(g) + 2 E[h r] + N(r), every run of a row samples the middle term, and pick-freeze
estimates N(r), which cross-validation can only bound. With g = 0 this is plain pick-freeze.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats
from sobol_core.estimators.pick_freeze import closed_terms, total_terms
from sobol_core.estimators.student import NUMERICAL_ERROR, margin
from sobol_core.inputs.space import InputSpace
from sobol_core.results.indices import Term

FEWEST_BATCHES = 16
SMALLEST_BATCH = 4
# The quantities that a row samples; the terms follow.
_VARIANCE, _MEAN, _NOISE, _TERMS = 0, 1, 2, 3


def batch_size(rows: int) -> int:
    """The power of two that cuts `rows` into 16 to 31 batches."""
    return max(SMALLEST_BATCH, (1 << rows.bit_length()) // (2 * FEWEST_BATCHES))


class Slots:
    """The points of one row. Slot 0 is A, and each other one takes some factors from B."""

    def __init__(self, space: InputSpace, terms: Sequence[Term]) -> None:
        self.terms = tuple(terms)
        self._names = frozenset(factor.name for factor in space.factors)
        taken = [frozenset(), self._names, *(frozenset({f.name}) for f in space.factors)]
        if any(len(term.inputs) == 2 for term in terms):
            taken += [self._names - {factor.name} for factor in space.factors]
        self._slot = {names: slot for slot, names in enumerate(dict.fromkeys(taken))}
        self._from_b: Booleans = np.zeros((len(self), space.dimension), dtype=bool)
        columns = {factor.name: factor.columns for factor in space.factors}
        for names, slot in self._slot.items():
            self._from_b[slot, [column for name in names for column in columns[name]]] = True

    def __len__(self) -> int:
        return len(self._slot)

    def mix(self, a: Floats, b: Floats) -> Floats:
        """(rows, slots, d) from the two base samples."""
        return np.where(self._from_b, b[:, None], a[:, None])

    def samples(self, values: Floats, change: Floats) -> Floats:
        """Each row's quantities (rows, 3 + terms, m), NaN where a run that they need failed.

        `values` (rows, slots, m) are centred. `change` (rows, m) is what repeating A changed.
        """
        whole = [mean_of_finite(values**2, 1), mean_of_finite(values, 1), change**2 / 2]
        return np.stack(whole + [self._sample(term, values) for term in self.terms], axis=1)

    def _sample(self, term: Term, values: Floats) -> Floats:
        def at(names: frozenset[str]) -> Floats:
            return values[:, self._slot[names]]

        def first(name: frozenset[str]) -> Floats:
            return closed_terms(values[:, 0], at(self._names), at(name))

        one, other = frozenset(term.inputs[:1]), frozenset(term.inputs[1:])
        if term.kind == "total":
            return total_terms(values[:, 0], at(one))
        if term.kind == "first":
            return first(one)
        closed = closed_terms(at(one), at(self._names - one), at(other))
        return closed if term.kind == "closed" else closed - first(one) - first(other)


def mean_of_finite(values: Floats, axis: int) -> Floats:
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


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
        largest = self.largest
        if weights is not None:
            means, deviations, largest = (
                np.concatenate([part, part @ weights[:, None]], axis=-1)
                for part in (means, deviations, largest)
            )
        variance = np.maximum(means[_VARIANCE], 1e-50)
        shares = np.clip(means / variance, -1e3, 1e3)
        deviations = np.clip(deviations / variance, -1e3, 1e3)
        deviations = deviations - shares * deviations[:, :1]
        # A jump that no row has crossed yet leaves no trace in the spread: allow for one.
        unseen = np.maximum(2 * largest / variance / rows[_TERMS:], NUMERICAL_ERROR)
        unseen[rows[_TERMS:, 0] < FEWEST_BATCHES] = np.inf
        both = deviations[:, _TERMS:], deviations[:, _TERMS:] - deviations[:, _NOISE, None]
        half_width, quiet = (np.hypot(margin(part, confidence), unseen) for part in both)
        return Figures(shares[_TERMS:].T, half_width.T, shares[_NOISE], quiet.T)
