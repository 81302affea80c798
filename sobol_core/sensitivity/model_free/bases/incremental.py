"""What the methods without a surrogate share: growth by increments, sums, intervals, stopping."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from sobol_core.arrays import Floats
from sobol_core.designs.schedule import Schedule
from sobol_core.errors import InputError
from sobol_core.estimators import intervals, walsh
from sobol_core.estimators.moments import Reading
from sobol_core.failures.region import FailingRegion
from sobol_core.loop.history import EvaluatedBlock, History, Stop
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.sensitivity.base import SensitivityMethod, SensitivitySettings
from sobol_core.sensitivity.rounding import varying_columns

# A history is held in memory: 2 GB of inputs and outputs.
MAX_STORED_NUMBERS = 250_000_000
_MAX_SUMS = 3_000_000
_MAX_BOOTSTRAP_SUMS = 300_000
_BATCH_NUMBERS = 500_000


class PickFreezeSettings(SensitivitySettings):
    stopping_keys: ClassVar[frozenset[str]] = SensitivitySettings.stopping_keys | {"stable_steps"}

    interval: Literal["jackknife", "asymptotic", "bootstrap", "walsh"] = Field(
        "jackknife",
        description="`jackknife` compares independently randomised designs. The others use "
        "one: `asymptotic` and `bootstrap` take its rows for independent; `walsh` is an error "
        "bound with no confidence level.",
    )
    stable_steps: int | None = Field(
        None,
        ge=1,
        description="Stop instead once no index has moved by more than `tolerance` for this many "
        "doublings in a row. This bounds no error.",
    )


S = TypeVar("S", bound=SensitivitySettings)


class ModelFreeMethod(SensitivityMethod[S]):
    """A block's state names its `increments` of the design, as [start, stop]."""

    group_kinds = ("plain", "ordered", "correlated")
    # How many moments `moments` gives for each row and output column.
    width: int
    interval = "jackknife"
    stable_steps: int | None = None

    @abstractmethod
    def schedule_of(self, history: History) -> Schedule: ...

    @abstractmethod
    def moments(self, history: History, increment: int) -> Iterator[Floats]:
        """The increment's rows, in `batches`, as (rows, width, columns)."""

    @abstractmethod
    def read(self, history: History, sums: Floats) -> Reading:
        """The terms' indices from sums of moments, (..., width, columns)."""

    @abstractmethod
    def details(self, history: History, indices: Indices) -> dict[str, Any]: ...

    def forecast(self, history: History, indices: Indices) -> int | None:
        """The further runs that the tolerance asks for, or None for the usual forecast."""
        return None

    def integrands(self, history: History) -> Iterator[tuple[list[int], Floats, Floats, Floats]]:
        """For the Walsh bound: the numbers of some terms and, in the design's natural order, the
        rows of their partial variances (n, terms, columns), of the variance and of the output."""
        raise NotImplementedError

    @cached_property
    def wanted(self) -> tuple[Term, ...]:
        return self.terms()

    @property
    def wants_pairs(self) -> bool:
        return "second" in self.requested or "closed" in self.requested

    def compute(self, history: History) -> Estimate:
        self.check_size(len(history.layout.columns))
        with np.errstate(all="ignore"):
            figures = self._bound(history) if self.interval == "walsh" else self._resample(history)
        names, exists = history.layout.columns, varying_columns(history)
        if len(names) > 1:
            names, exists = (*names, AGGREGATE), np.append(exists, True)
        # NaN would say that an index does not exist, and let the analysis stop without it.
        unknown = np.isnan(figures).any(axis=0) & exists
        figures[0] = np.nan_to_num(figures[0])
        figures[1:] = np.where(unknown, self.limits(), figures[1:])
        estimate, low, high = np.where(exists, figures, np.nan).swapaxes(1, 2)
        indices = Indices(names, self.wanted, estimate, low, high)
        details = self.details(history, indices)
        needed = self.forecast(history, indices) if self.settings.tolerance > 0 else None
        return Estimate(indices, self._cautions(indices, int(unknown.sum())), needed, details)

    def region_doubt(self, region: FailingRegion) -> str:
        """Leaving out the rows that have a failed run is right in a box, and only there."""
        return region.couples_factors * (
            'Runs fail in a region whose edge ties inputs together, which method = "auto" '
            f'allows for but "{self.settings.method}" does not'
        )

    def is_precise(self, history: History) -> bool:
        if self.stable_steps is None:
            return super().is_precise(history)
        ends = range(history.step - self.stable_steps, history.step + 1)
        earlier = [History(history.blocks[:end], history.layout) for end in ends if end > 0]
        estimates = [self.estimate(past).indices.estimate for past in earlier]
        if len(estimates) < len(ends) or estimates[0].size == 0:
            return False
        return not (np.abs(np.diff(estimates, axis=0)) > self.settings.tolerance).any()

    def check_size(self, columns: int) -> None:
        limit = _MAX_BOOTSTRAP_SUMS if self.interval == "bootstrap" else _MAX_SUMS
        if self.width * columns > limit:
            raise InputError(
                f"these indices of {columns:,} output column(s) take {self.width * columns:,} "
                f"running sums, and the limit is {limit:,}; ask for fewer kinds, group the inputs, "
                "or choose fewer `outputs`.",
                "indices",
            )

    def growth(self, history: History) -> float:
        """Double while the tolerance is too far for that to overshoot; then go on by fifths."""
        tolerance = self.settings.tolerance
        if tolerance == 0 or self.stable_steps is not None:
            return 2.0
        return 2.0 if self.estimate(history).indices.widest > 2.5 * tolerance else 1.2

    def extent(
        self, history: History, start: int, rows: float, runs_a_row: int, fewest: int = 1
    ) -> int | Stop:
        """Where a block from increment `start` ends: at `rows` rows, or sooner if it must.

        It keeps its `fewest` increments even over the budget, which then ends the analysis.
        """
        numbers_a_run = self.space.dimension + len(history.layout.columns)
        room = MAX_STORED_NUMBERS // numbers_a_run - history.runs
        affordable = min(self.remaining(history), room) / runs_a_row
        schedule, stop, taken = self.schedule_of(history), start, 0
        while taken < rows and (size := schedule.size(stop)):
            if taken + size > affordable and stop - start >= fewest:
                break
            stop, taken = stop + 1, taken + size
        if taken * runs_a_row > self.remaining(history) and history.blocks:
            return Stop("budget")
        if taken * runs_a_row > room:
            reason = f"More runs would pass the limit of {MAX_STORED_NUMBERS:,} stored numbers."
            return Stop("limit", reason)
        return stop

    def batches(self, history: History, rows: int) -> Iterator[slice]:
        """Slices of so many rows, whose moments take a few megabytes each."""
        size = max(1, _BATCH_NUMBERS // (self.width * len(history.layout.columns)))
        return (slice(start, min(start + size, rows)) for start in range(0, rows, size))

    def centred(self, history: History, outputs: Floats) -> Floats:
        centre, scale = _reference(history)
        return (outputs - centre) / scale

    def with_unseen(self, history: History, reading: Reading, values: float = np.inf) -> Reading:
        """See `intervals.with_unseen`. All the runs tell of the tails, also to a retired input."""

        def even_powers(block: EvaluatedBlock) -> Floats:
            squares = self.centred(history, block.outputs[block.succeeded]) ** 2
            count = np.full(squares.shape[1], len(squares))
            return np.array([count, squares.sum(axis=0), np.einsum("ij,ij->j", squares, squares)])

        def kurtosis() -> Floats:
            sums = [
                block.memo((self, "powers"), partial(even_powers, block))
                for block in history.blocks
            ]
            count, second, fourth = np.sum(sums, axis=0)
            return count * fourth / second**2

        tails = history.memo((self, "kurtosis"), kurtosis)
        return intervals.with_unseen(reading, tails, values, self.settings.confidence)

    def limits(self) -> Floats:
        """The least and the most that each term can be, as (2, terms, 1)."""
        return np.array([[[0.0]], [[1.0]]])

    def _sums(self, history: History) -> Floats:
        """Each randomisation's sums. An increment's are kept with the last block that has runs of
        it, so a step passes over its own runs only."""
        schedule = self.schedule_of(history)
        holders = {n: block for block in history.blocks for n in increments_of(block)}
        count = len({schedule.unit(increment) for increment in holders})
        sums = np.zeros((count, self.width, len(history.layout.columns)))
        for increment, block in holders.items():
            add_up = partial(self._add_up, history, increment)
            sums[schedule.unit(increment)] += block.memo((self, increment), add_up)
        return sums

    def _add_up(self, history: History, increment: int) -> Floats:
        return reduce(np.add, (rows.sum(axis=0) for rows in self.moments(history, increment)))

    def _resample(self, history: History) -> Floats:
        aggregate, confidence = self._aggregator(history), self.settings.confidence

        def read(sums: Floats) -> Reading:
            reading = self.read(history, sums)
            return Reading(*aggregate(np.stack(reading), reading.variance))

        units = self._sums(history)
        total = units.sum(axis=0)
        count = max(increments_of(block).stop for block in history.blocks)
        rows = (batch for increment in range(count) for batch in self.moments(history, increment))
        if self.interval == "jackknife":
            parts = (units[batch] for batch in self.batches(history, len(units)))
            under, over = intervals.jackknife(read, total, parts, confidence)
        elif self.interval == "asymptotic":
            under, over = intervals.asymptotic(read, total, rows, confidence)
        else:
            under, over = intervals.bootstrap(read, total, rows, confidence, self.rng("bootstrap"))
        value, limits = read(total).value, self.limits()
        # The interval keeps its reach about the clipped estimate, or it could shrink to nothing.
        estimate = np.clip(value, *limits)
        return np.clip([estimate, estimate - under, estimate + over], *limits)

    def _bound(self, history: History) -> Floats:
        columns, weights = len(history.layout.columns), self._weights(history)
        figures = np.empty((3, len(self.wanted), columns + (columns > 1)))
        for terms, *integrands in self.integrands(history):
            partials, squares, outputs = (_filled(rows) for rows in integrands)
            mean_error = walsh.walsh_bound(outputs) ** 2
            if columns > 1:
                each = weights(squares.mean(axis=0))
                partials, squares, mean_error = (
                    np.concatenate([part, (part @ each)[..., None]], axis=-1)
                    for part in (partials, squares, mean_error)
                )
            figures[:, terms] = walsh.ratio_bounds(partials, squares, mean_error)
        return figures

    def _weights(self, history: History) -> Callable[[Floats], Floats]:
        """From the columns' variances to what their partial variances count in the aggregate."""
        varies = varying_columns(history)
        scale = np.where(varies, _reference(history)[1], 0.0)
        if self.settings.scale_outputs:
            return lambda variance: np.where(varies & (variance > 0), 1 / variance, 0.0)
        return lambda variance: (scale / scale.max()) ** 2

    def _aggregator(self, history: History) -> Callable[[Floats, Floats], Floats]:
        """Appends the generalised index (Gamboa et al. 2014): the columns' mean by variance."""
        weights = self._weights(history)

        def aggregate(figures: Floats, variance: Floats) -> Floats:
            if figures.shape[-1] == 1:
                return figures
            shares = weights(variance) * variance
            shares /= shares.sum(axis=-1, keepdims=True)
            mean = np.where(shares == 0, 0.0, shares * figures).sum(axis=-1, keepdims=True)
            return np.concatenate([figures, mean], axis=-1)

        return aggregate

    def _cautions(self, indices: Indices, unknown: int) -> tuple[str, ...]:
        cautions = []
        if unknown:
            cautions.append(
                f"The runs say nothing yet of {unknown} of the indices: too few succeeded or "
                "differ, so their intervals hold every possible value."
            )
        if self.interval == "walsh":
            cautions.append(
                "The intervals are Walsh error bounds. They have no confidence level, and miss "
                "errors that the net cannot tell from the model."
            )
        if self.stable_steps is not None and indices.widest > self.settings.tolerance:
            cautions.append(
                "stable_steps stops when the estimates stop moving, which bounds no error; "
                f"the widest interval is +-{indices.widest:.3g}."
            )
        return tuple(cautions)


def increments_of(block: EvaluatedBlock) -> range:
    return range(*block.state["increments"])


def _reference(history: History) -> tuple[Floats, Floats]:
    """A centre and a scale for each column, fixed by the first block so that sums can be kept.

    Sums of powers about the centre do not cancel, however large the mean is beside the spread.
    """
    block = next(block for block in history.blocks if block.succeeded.any())

    def find() -> tuple[Floats, Floats]:
        outputs = block.outputs[block.succeeded]
        centre = np.median(outputs, axis=0)
        spread = np.abs(outputs - centre).mean(axis=0)
        return centre, np.where(spread > 0, spread, np.where(centre == 0, 1.0, np.abs(centre)))

    return block.memo("model-free reference", find)


def _filled(rows: Floats) -> Floats:
    """The net needs every row, so those of failed runs take the mean of the rest."""
    whole = ~np.isnan(rows)
    return np.where(whole, rows, np.nansum(rows, axis=0) / whole.sum(axis=0))
