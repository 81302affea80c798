"""What the methods without a surrogate share: growth by increments, sums, intervals, stopping."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial, reduce
from typing import ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, JsonValue

from sobol_core.arrays import Floats, mean_of_finite
from sobol_core.designs.schedule import Schedule
from sobol_core.errors import InputError
from sobol_core.estimators import intervals, walsh
from sobol_core.estimators.moments import Readout
from sobol_core.estimators.pick_freeze import with_aggregate
from sobol_core.failures.region import FailingRegion
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, EvaluatedBlock, History, Stop
from sobol_core.loop.outputs import AGGREGATE
from sobol_core.results.indices import Estimate, Indices, Term
from sobol_core.sensitivity.base import SensitivityMethod
from sobol_core.sensitivity.minor_steps import minor_steps
from sobol_core.sensitivity.rounding import varying_columns
from sobol_core.sensitivity.settings import SensitivitySettings

# A history is held in memory: 2 GB of inputs and outputs.
MAX_STORED_NUMBERS = 250_000_000
# Running sums are kept for every increment, and by the bootstrap for each of its resamples.
_MAX_SUMS = 3_000_000
_MAX_BOOTSTRAP_SUMS = 300_000
# The moments of a batch of rows take 4 MB.
_BATCH_NUMBERS = 500_000

# For the Walsh bound: the numbers of some terms and, in the design's natural order, the rows of
# their partial variances (n, terms, columns), of the variance and of the output (n, columns).
Integrands = tuple[list[int], Floats, Floats, Floats]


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


@dataclass(frozen=True)
class ModelFreeState:
    """A block's `increments` of the design, which are stored as [start, stop]."""

    increments: range

    @classmethod
    def of(cls, block: Block) -> Self:
        increments, *others = (block.state[field.name] for field in fields(cls))
        return cls(range(*increments), *others)

    def block(self, points: Floats) -> Block:
        ends = [self.increments.start, self.increments.stop]
        return Block(points, vars(self) | {"increments": ends})


S = TypeVar("S", bound=SensitivitySettings)


class ModelFreeMethod(SensitivityMethod[S]):
    """A design that grows by increments, and indices that are read from sums of `moments`."""

    group_kinds = ("plain", "ordered", "correlated", "fractions")
    interval: str = "jackknife"
    stable_steps: int | None = None
    # How many moments `moments` gives for each row and output column.
    width: int

    def __init__(
        self, settings: S, space: InputSpace, seed: int, costs: Sequence[float] = (1.0,)
    ) -> None:
        super().__init__(settings, space, seed, costs)
        if isinstance(settings, PickFreezeSettings):
            self.interval, self.stable_steps = settings.interval, settings.stable_steps
        self.count = len(space.factors)
        self.wants_pairs = "second" in self.requested or "closed" in self.requested
        self.pairs = np.triu_indices(self.count if self.wants_pairs else 0, 1)
        self.configure()
        self.check_size(1)

    @abstractmethod
    def configure(self) -> None:
        """Check the settings, choose the design and set `width`."""

    @abstractmethod
    def schedule_of(self, history: History) -> Schedule: ...

    @abstractmethod
    def moments(self, history: History, increment: int) -> Iterator[Floats]:
        """The increment's rows, in `batches`, as (rows, width, columns)."""

    @abstractmethod
    def read(self, history: History, sums: Floats) -> Readout:
        """The terms' indices from sums of moments, (..., width, columns)."""

    @abstractmethod
    def details(self, history: History, indices: Indices) -> dict[str, JsonValue]: ...

    def forecast(self, history: History, indices: Indices) -> int | None:
        """The further runs that the tolerance asks for, or None for the usual forecast."""
        return None

    def integrands(self, history: History) -> Iterator[Integrands]:
        raise NotImplementedError

    @cached_property
    def wanted(self) -> tuple[Term, ...]:
        return self.terms()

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
        indices = Indices(names, self.wanted, estimate, low, high, minor_steps(history))
        details = self.details(history, indices)
        needed = self.forecast(history, indices) if self.settings.tolerance > 0 else None
        return Estimate(indices, self._cautions(indices, int(unknown.sum())), needed, details)

    def region_doubt(self, region: FailingRegion) -> str:
        """Leaving out the rows that have a failed run is right in a box, and only there."""
        if not region.couples_factors:
            return ""
        return (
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
        moves = np.abs(np.diff(estimates, axis=0))[:, self.estimate(history).indices.is_judged]
        return not (moves > self.settings.tolerance).any()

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

    def increments_after(
        self, proposed: Block, schedule: Schedule, rows: float, most: float
    ) -> range:
        """The next increments: as many as reach so many `rows`, but within the `most` rows."""
        start = stop = ModelFreeState.of(proposed).increments.stop
        taken = 0
        while taken < rows and 0 < (size := schedule.size(stop)) <= most - taken:
            stop, taken = stop + 1, taken + size
        return range(start, stop)

    def batches(self, history: History, rows: int) -> Iterator[slice]:
        """Slices of so many rows, whose moments take a few megabytes each."""
        size = max(1, _BATCH_NUMBERS // (self.width * len(history.layout.columns)))
        return (slice(start, min(start + size, rows)) for start in range(0, rows, size))

    def centred(self, history: History, outputs: Floats) -> Floats:
        centre, scale = _reference(history)
        return (outputs - centre) / scale

    def with_unseen(self, history: History, readout: Readout, values: float = np.inf) -> Readout:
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
        return intervals.with_unseen(readout, tails, values, self.settings.confidence)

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
        """Estimate, low and high, (3, terms, columns), by one of `estimators.intervals`."""
        confidence = self.settings.confidence

        def read(sums: Floats) -> Readout:
            """Appends the generalised index (Gamboa et al. 2014): the columns' mean by variance."""
            readout = self.read(history, sums)
            if len(history.layout.columns) == 1:
                return readout
            shares = self._weights(history, readout.variance) * readout.variance
            shares /= shares.sum(axis=-1, keepdims=True)
            figures = np.stack(readout)
            mean = np.where(shares == 0, 0.0, shares * figures).sum(axis=-1, keepdims=True)
            return Readout(*np.concatenate([figures, mean], axis=-1))

        units = self._sums(history)
        total = units.sum(axis=0)
        rows = (batch for n in increments_in(history) for batch in self.moments(history, n))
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
        """The same by the Walsh bound. The net needs every row, so failed ones take the mean."""
        columns = len(history.layout.columns)
        figures = np.empty((3, len(self.wanted), columns + (columns > 1)))
        for terms, *rows in self.integrands(history):
            partials, squares, outputs = (np.where(np.isnan(x), mean_of_finite(x), x) for x in rows)
            weights = self._weights(history, squares.mean(axis=0)) if columns > 1 else None
            parts = partials, squares, walsh.walsh_bound(outputs) ** 2
            figures[:, terms] = walsh.ratio_bounds(*(with_aggregate(x, weights) for x in parts))
        return figures

    def _weights(self, history: History, variance: Floats) -> Floats:
        """What the partial variances of columns of this `variance` count in the aggregate."""
        varies = varying_columns(history)
        if self.settings.scale_outputs:
            return np.where(varies & (variance > 0), 1 / variance, 0.0)
        scale = np.where(varies, _reference(history)[1], 0.0)
        return (scale / scale.max()) ** 2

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
    return ModelFreeState.of(block).increments


def increments_in(history: History) -> range:
    return range(max((increments_of(block).stop for block in history.blocks), default=0))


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
