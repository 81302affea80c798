"""What a sensitivity method answers."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple, TypedDict

import numpy as np

from sobol_core.arrays import Booleans, Floats, plain
from sobol_core.loop.outputs import Layout

# Morris's measures, which are no shares of the variance.
_EFFECT_KINDS = ("mu_star", "mu", "sigma")


class Term(NamedTuple):
    """One index: its kind, and the names of the inputs or groups that it is about."""

    kind: str
    inputs: tuple[str, ...]

    @property
    def label(self) -> str:
        return " & ".join(self.inputs)


class IndexRow(TypedDict):
    """One index as `results.json` holds it."""

    output: str
    kind: str
    inputs: list[str]
    estimate: float
    low: float | None
    high: float | None


class Doubt(NamedTuple):
    """An assumption found broken, in a sentence that says what to do about it.

    `share` is how much of the variance it leaves unaccounted for, which any input may own.
    """

    text: str
    share: float


@dataclass(frozen=True, eq=False)
class Indices:
    """Estimates and intervals, each of shape (outputs, terms).

    An estimate is NaN where the index does not exist, as for a constant output. Bounds are NaN
    where there is no interval yet, which never counts as precise. The `minor` outputs are steps
    with next to none of their series' variance, which need not be precise.
    """

    outputs: tuple[str, ...]
    terms: tuple[Term, ...]
    estimate: Floats
    low: Floats
    high: Floats
    minor: frozenset[str] = frozenset()

    @classmethod
    def empty(cls) -> "Indices":
        nothing = np.empty((0, 0))
        return cls((), (), nothing, nothing, nothing)

    @classmethod
    def from_records(cls, rows: Sequence[IndexRow]) -> "Indices":
        """The inverse of `records`, but for outputs and terms that have no index at all."""
        outputs: dict[str, int] = {}
        terms: dict[Term, int] = {}
        places = [
            (
                outputs.setdefault(row["output"], len(outputs)),
                terms.setdefault(Term(row["kind"], tuple(row["inputs"])), len(terms)),
            )
            for row in rows
        ]
        figures = np.full((len(outputs), len(terms), 3), np.nan)
        for place, row in zip(places, rows, strict=True):
            figures[place] = row["estimate"], row["low"], row["high"]
        return cls(tuple(outputs), tuple(terms), *np.moveaxis(figures, -1, 0))

    @property
    def is_judged(self) -> Booleans:
        """For each output, whether it must be precise."""
        return np.array([output not in self.minor for output in self.outputs], dtype=bool)

    def undetermined(self, tolerance: float) -> tuple[str, ...]:
        """The minor steps that have an interval wider than the tolerance, or none."""
        is_wide = np.isfinite(self.estimate) & ~((self.high - self.low) / 2 <= tolerance)
        return tuple(compress(self.outputs, is_wide.any(axis=1) & ~self.is_judged))

    @property
    def widest(self) -> float:
        """The largest judged half-width; infinite while there is no index, or one has no bounds."""
        counts = np.isfinite(self.estimate) & self.is_judged[:, None]
        half_widths = ((self.high - self.low) / 2)[counts]
        if half_widths.size == 0 or np.isnan(half_widths).any():
            return np.inf
        return float(half_widths.max())

    def in_order(self, columns: Sequence[str]) -> "Indices":
        """With its outputs in the order of `columns`, and any other after them."""
        places = {column: place for place, column in enumerate(columns)}
        rows = np.argsort([places.get(name, len(places)) for name in self.outputs], kind="stable")
        estimate, low, high = self.estimate[rows], self.low[rows], self.high[rows]
        outputs = tuple(self.outputs[row] for row in rows)
        return Indices(outputs, self.terms, estimate, low, high, self.minor)

    def widened(self, share: float) -> "Indices":
        """The intervals if `share` of the variance may belong to any input."""
        shares = share * np.array([term.kind not in _EFFECT_KINDS for term in self.terms])
        low = self.low - shares * np.maximum(self.low, 0)
        return replace(self, low=low, high=self.high + shares * np.maximum(1 - self.high, 0))

    def existing(self) -> Iterator[tuple[str, Term, list[float]]]:
        """The output, term and [estimate, low, high] of each index that exists."""
        figures = np.stack([self.estimate, self.low, self.high], axis=-1)
        figures = np.where(np.isfinite(figures), figures, np.nan)
        for output, row in zip(self.outputs, figures.tolist(), strict=True):
            for term, index in zip(self.terms, row, strict=True):
                if not math.isnan(index[0]):
                    yield output, term, index

    def records(self) -> list[IndexRow]:
        """The rows of `results.json`."""
        return [
            {
                "output": output,
                "kind": term.kind,
                "inputs": list(term.inputs),
                "estimate": estimate,
                "low": plain(low),
                "high": plain(high),
            }
            for output, term, (estimate, low, high) in self.existing()
        ]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The current answer.

    `runs_needed` forecasts the further runs that the tolerance asks for. `details` is small plain
    data, which `results.json` shows beside the indices. `doubts` are the assumptions found broken,
    a sentence each. `aim` says what the further runs would do, if not reach the tolerance.
    `layout` is that of the outputs analysed.
    """

    indices: Indices
    warnings: tuple[str, ...] = ()
    runs_needed: int | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    aim: str = ""
    layout: Layout = field(default_factory=Layout)

    def doubted(self, doubts: Iterable[Doubt]) -> "Estimate":
        """With these doubts, and intervals as wide as they make them. Runs do not narrow those."""
        estimate = self
        for text, share in doubts:
            indices = estimate.indices.widened(min(share, 1.0))
            estimate = replace(
                estimate, indices=indices, doubts=(*estimate.doubts, text), runs_needed=None
            )
        return estimate
