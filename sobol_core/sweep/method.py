"""A sweep: a fixed design, run for its own sake, with statistics of the outputs."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sobol_core.arrays import Floats
from sobol_core.designs.sobol import sobol_points
from sobol_core.errors import InputError, located, suggest
from sobol_core.failures.description import describe_failures
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop, generator
from sobol_core.loop.usage import Usage, asked_placer
from sobol_core.results.axes import axis_records
from sobol_core.results.sweep import OutputStatistics, SweepSummary
from sobol_core.series.settings import AxisSettings
from sobol_core.settings import Settings

# Runs times inputs: 400 MB of points, which a driver must hold.
MAX_VALUES = 50_000_000
# A power of two, at which Sobol' points are balanced.
_DEFAULT_RUNS = 128
# The ends and the middle: the fewest that show a bend.
_DEFAULT_GRID_POINTS = 3
# Runs times inputs of one block: 8 MB in the ledger.
_BLOCK_VALUES = 2**20
_QUANTILES = {"min": 0.0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1.0}


class SweepSettings(Settings):
    """The `[sweep]` table."""

    stopping_keys: ClassVar[frozenset[str]] = frozenset({"runs", "outputs", "axis"})

    design: Literal["sobol", "lhs", "grid", "table"] = Field(
        "sobol", description="Scrambled Sobol' points, a Latin hypercube, a grid, or your own."
    )
    runs: int | None = Field(
        None,
        ge=1,
        description=f"For `sobol` and `lhs`; {_DEFAULT_RUNS} by default. Raise it to extend them.",
    )
    points: int | dict[str, int] | None = Field(
        None,
        description=f"For `grid`: values of every input ({_DEFAULT_GRID_POINTS} by default), "
        "or of each named one, the others staying at nominal.",
    )
    table: str | None = Field(None, description="A file with a column for each varying input.")
    outputs: tuple[str, ...] | None = Field(
        None, min_length=1, description="The outputs to describe; all by default."
    )
    axis: dict[str, AxisSettings] = Field(
        {}, description="Where to analyse each series that has an axis, if not on the common one."
    )

    @model_validator(mode="before")
    @classmethod
    def _infer_design(cls, values: Any) -> Any:
        for key, design in (("table", "table"), ("points", "grid")):
            if isinstance(values, dict) and values.get(key) is not None:
                return {"design": design, **values}
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        own = {"grid": "points", "table": "table"}.get(self.design, "runs")
        for key in ("runs", "points", "table"):
            if key != own and getattr(self, key) is not None:
                raise InputError(f"a {self.design} design takes `{own}`; remove this key.", key)
        if self.design == "table" and self.table is None:
            raise InputError('name the file, as in table = "points.csv".', "table")
        return self


class Sweep:
    """`table` holds the points of a `table` design."""

    def __init__(
        self, settings: SweepSettings, space: InputSpace, seed: int, table: Floats | None = None
    ) -> None:
        self.settings, self.space, self.seed, self.table = settings, space, seed, table
        self._axes = self._grid_axes() if settings.design == "grid" else []
        self.size = settings.runs or _DEFAULT_RUNS
        if table is not None or self._axes:
            self.size = math.prod(map(len, self._axes)) if table is None else len(table)
        if self.size * space.dimension > MAX_VALUES:
            raise InputError(
                f"a sweep of {space.dimension} inputs takes at most "
                f"{MAX_VALUES // space.dimension:,} runs; ask for fewer.",
                "points" if self._axes else "runs",
            )

    @property
    def usage(self) -> Usage:
        placer = asked_placer(self.settings.axis, "sweep.axis")
        return Usage(self.settings.outputs, one_by_one=True, placer=placer)

    def propose(self, history: History) -> Block | Stop:
        start, dimension = history.runs, self.space.dimension
        stop = min(self.size, start + max(1, _BLOCK_VALUES // dimension))
        if start >= stop:
            return Stop("budget")
        if self.table is not None:
            return Block(self.table[start:stop])
        if self._axes:
            return Block(self._grid_points(start, stop))
        if self.settings.design == "lhs":
            return Block(self.space.from_unit(self._latin_points(history)))
        unit = sobol_points(generator(self.seed, "sweep"), dimension, start, stop)
        return Block(self.space.from_unit(unit))

    def result(self, history: History, runs: int, stop: Stop | None) -> SweepSummary:
        statistics, warnings = list[OutputStatistics](), []
        if history.blocks:
            with located("outputs"):
                history = history.selected(self.settings.outputs or history.layout.names)
            for name in history.layout.names:
                statistics += _statistics(history, name)
        if history.blocks and not history.succeeded.all():
            failures = describe_failures(self.space, history.points, history.succeeded)
            warnings.append(f"{failures} An output's statistics describe the runs that gave it.")
        return SweepSummary.at(
            stop,
            runs=runs,
            warnings=warnings,
            design=self.settings.design,
            axes=axis_records(history.layout),
            statistics=statistics,
        )

    def _latin_points(self, history: History) -> Floats:
        """Fill strata that the earlier points leave empty: a multiple of their number is Latin."""
        rng, count = generator(self.seed, "sweep", history.step), self.size - history.runs
        earlier = np.empty((0, self.space.dimension))
        if history.blocks:
            earlier = self.space.to_unit(history.points)
        strata = [
            rng.choice(np.setdiff1d(np.arange(self.size), column // (1 / self.size)), count, False)
            for column in earlier.T
        ]
        return (np.column_stack(strata) + rng.random((count, len(strata)))) / self.size

    def _grid_points(self, start: int, stop: int) -> Floats:
        index, columns = np.arange(start, stop), []
        for axis in reversed(self._axes):
            index, position = np.divmod(index, len(axis))
            columns.append(axis[position])
        return np.column_stack(columns[::-1])

    def _grid_axes(self) -> list[Floats]:
        for group in self.space.groups:
            if group.kind != "plain":
                problem = f"a grid cannot honour the {group.kind} group {group.label!r}"
                raise InputError(f'{problem}; use design = "sobol".', "design")
        counts = _DEFAULT_GRID_POINTS if self.settings.points is None else self.settings.points
        named = counts if isinstance(counts, dict) else dict.fromkeys(self.space.names, counts)
        for name, count in named.items():
            if name not in self.space.names:
                hint = suggest(name, self.space.names)
                raise InputError(f"{name!r} is no varying input. {hint}", "points")
            if not 1 <= count <= MAX_VALUES:
                raise InputError(f"give from 1 to {MAX_VALUES:,} values, not {count}.", "points")
        return [_axis(each, named.get(name, 1)) for name, each in self.space.by_name.items()]


def _statistics(history: History, output: str) -> Iterator[OutputStatistics]:
    """A row for each column of the output, over the runs in which all of it is good."""
    part = history.layout.slices[output]
    tables = [block.outputs[:, part] for block in history.blocks]
    names = history.layout.columns[part]
    goods = [np.isfinite(table).all(axis=1) for table in tables]
    if not (count := sum(map(np.count_nonzero, goods))):
        return
    width = max(1, _BLOCK_VALUES // count)  # Quantiles sort a copy, too large for a long series.
    for start in range(0, len(names), width):
        columns = slice(start, start + width)
        values = np.concatenate([t[good, columns] for t, good in zip(tables, goods, strict=True)])
        figures = {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1) if count > 1 else np.nan * values[0],
        } | dict(zip(_QUANTILES, np.quantile(values, [*_QUANTILES.values()], 0), strict=True))
        for column, name in enumerate(names[columns]):
            own = {key: figure[column] for key, figure in figures.items()}
            yield OutputStatistics(output=name, count=count, **own)


def _axis(distribution: Distribution, count: int) -> Floats:
    """Evenly spaced quantiles, from end to end if there are ends; or else every category."""
    if count == 1:
        return np.array([distribution.nominal])
    if distribution.labels is not None:
        return np.arange(len(distribution.labels), dtype=float)
    if np.isfinite(distribution.support).all():
        return np.unique(distribution.ppf(np.arange(count) / (count - 1)))
    return np.unique(distribution.ppf((np.arange(count) + 0.5) / count))
