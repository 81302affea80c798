"""Every run that a calibration may learn from: its own, and those stored by other stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.constraints.inequality import Sides
from sobol_core.calibration.problem.allowed import AllowedRegion
from sobol_core.calibration.problem.domain import Domain
from sobol_core.calibration.problem.objectives import Objective, SquaresFit
from sobol_core.calibration.problem.thinning import thinned
from sobol_core.inputs.parsing import Constant
from sobol_core.loop.history import EvaluatedBlock, History
from sobol_core.loop.outputs import Layout
from sobol_core.series.axis import Series

# Losses are cut off this many times further above the lower quartile than the best is below it:
# far enough to leave an objective that spans decades to the warp.
_CAP = 300.0
# Runs nearer than this in the unit cube are refining one place, not sampling the domain.
_CROWDED = 0.02


@dataclass(frozen=True, eq=False)
class RunSource:
    """The usable `rows` of one block, and the constants that it was run with."""

    block: EvaluatedBlock
    layout: Layout
    rows: Integers
    constants: Mapping[str, Constant]


def stored_sources(domain: Domain, histories: Sequence[History]) -> list[RunSource]:
    """The runs of the model itself that lie in the domain, each only once."""
    sources = []
    seen: dict[str, set[bytes]] = {}
    for history in histories:
        for block in history.at_level(0).blocks:
            constants = {**domain.space.constants, **block.constants}
            known, rows = seen.setdefault(repr(sorted(constants.items())), set()), []
            for row in np.flatnonzero(domain.contains(block.points)):
                if (key := block.points[row].tobytes()) not in known:
                    known.add(key)
                    rows.append(row)
            if rows:
                sources.append(RunSource(block, history.layout, np.array(rows), constants))
    return sources


class KnownRuns:
    """Stored runs first, then this calibration's `own`. A failed run's loss is NaN.

    A run is `exact` if its fixed inputs have their fixed values, so that it is a possible answer.
    The others, such as a screening's, can only inform the kriging. A run is `current` if it is
    exact and also had `constants`, the values that alternation has reached.

    A run is `feasible` if it succeeded and meets the `constraints`, and then ranks before all that
    are not. Its `excesses` say by how much it violates each, and are negative inside the edge.

    `pending` are the coordinates of the points that are being run, which are none of the rows.
    """

    def __init__(
        self,
        domain: Domain,
        objective: Objective,
        stored: Sequence[RunSource],
        history: History,
        constants: Mapping[str, float],
        allowed: AllowedRegion,
    ) -> None:
        self.domain, self.objective, self.constants = domain, objective, constants
        self.allowed, self.constraints = allowed, allowed.constraints
        study = domain.space.constants
        self.sources = [
            source
            for source in stored
            if all(
                key in constants or value == study.get(key)
                for key, value in source.constants.items()
            )
        ]
        self.reused = sum(len(source.rows) for source in self.sources)
        self.sources += [
            RunSource(block, history.layout, np.arange(len(block)), {**study, **block.constants})
            for block in history.blocks
        ]
        sizes = [len(source.rows) for source in self.sources]
        self._source = np.repeat(np.arange(len(sizes)), sizes)
        self._first = np.cumsum([0, *sizes])
        self.points = np.concatenate(
            [np.empty((0, domain.space.dimension))] + [s.block.points[s.rows] for s in self.sources]
        )
        self.losses = np.concatenate(
            [np.empty(0)] + [objective.losses(s.layout, s.block)[s.rows] for s in self.sources]
        )
        self.pending = domain.encode(
            self.points[:0] if history.pending is None else history.pending
        )
        self.excesses = np.concatenate(
            [np.empty((0, len(self.constraints.all)))]
            + [self.constraints.excesses(s.layout, s.block)[s.rows] for s in self.sources]
        )
        self.losses[~np.isfinite(self.excesses).all(axis=1)] = np.nan
        self.succeeded: Booleans = np.isfinite(self.losses)
        self.feasible = self.succeeded & self.constraints.are_met(self.excesses).all(axis=1)
        self.own: Booleans = np.arange(len(self.losses)) >= self.reused
        self.exact: Booleans = (self.points == domain.start)[:, domain.fixed].all(axis=1)
        values = np.array([[s.constants[key] for key in constants] for s in self.sources], float)
        shifts = values.reshape(len(sizes), len(constants))[self._source] - [*constants.values()]
        self.current: Booleans = self.exact & ~shifts.any(axis=1)
        shifts = shifts[:, shifts.any(axis=0)]
        # The kriging takes updated constants as further inputs, 0 being their present values.
        self.shifts: Floats = shifts / np.abs(shifts).max(axis=0, initial=0)

    @cached_property
    def coordinates(self) -> Floats:
        return self.domain.encode(self.points)

    @property
    def taken(self) -> Floats:
        """The coordinates that are not to be proposed again."""
        return np.concatenate([self.coordinates[self.current], self.pending])

    @property
    def parameters(self) -> int:
        """How many numbers are fitted: the calibrated inputs and the updated constants."""
        return self.domain.dimension - len(self.domain.fractions) + len(self.constants)

    @property
    def failed(self) -> int:
        """Among its own runs."""
        return int(np.count_nonzero(self.own & ~self.succeeded))

    def source(self, run: int) -> RunSource:
        return self.sources[self._source[run]]

    def raw_outputs(self, run: int) -> Floats:
        return self.source(run).block.outputs[self._row(run)]

    def series(self, run: int, output: str) -> Series | None:
        """On the run's own axis; None for a series that has none."""
        own = self.source(run).block.series.get(output)
        return own[self._row(run)] if own else None

    def _row(self, run: int) -> int:
        return int(self.source(run).rows[run - self._first[self._source[run]]])

    def sides(self, run: int) -> list[Sides]:
        """Of each constraint."""
        source = self.source(run)
        return self.constraints.sides(source.layout, source.block)[self._row(run)]

    def outputs(self, run: int) -> dict[str, Floats]:
        return self.source(run).layout.split(self.raw_outputs(run))

    def inputs(self, run: int) -> dict[str, Any]:
        constants = {key: self.source(run).constants[key] for key in self.domain.space.constants}
        return self.domain.space.values(self.points[run], constants)

    def residuals(self, objective: SquaresFit, runs: Integers) -> Floats:
        return np.concatenate(
            [objective.residuals(self.source(i).layout, self.raw_outputs(i)[None]) for i in runs]
        )

    def ranked(self, among: Booleans) -> Integers:
        """Those that succeeded, best first."""
        rows = np.flatnonzero(among & self.succeeded)
        return rows[np.lexsort((self.losses[rows], self.violations[rows], ~self.feasible[rows]))]

    def lowest(self, among: Booleans) -> int | None:
        return next(map(int, self.ranked(among)), None)

    def thinned(self, among: Booleans, most: int) -> Integers:
        """At most `most` runs: the best third, the latest few, and an even pick of the rest."""
        rows = np.flatnonzero(among)
        if len(rows) <= most:
            return rows
        order = np.lexsort((self.losses[rows], self.violations[rows]))
        return thinned(rows, np.append(rows[order[: most // 3]], rows[-(most // 6) :]), most)

    @cached_property
    def excess_units(self) -> Floats:
        """How far from each constraint's edge the first runs usually are, on either side."""
        if not self.constraints or not self.succeeded.any():
            return np.ones(len(self.constraints.all))
        units = np.median(np.abs(self.excesses[self._spread_out]), axis=0)
        return np.where(units > 0, units, 1.0)

    @cached_property
    def violations(self) -> Floats:
        """How far each run is from feasible: the sum of its squared violations, in those units."""
        return np.asarray((np.maximum(self.excesses / self.excess_units, 0) ** 2).sum(axis=1))

    @cached_property
    def capped(self) -> Floats:
        """The losses, cut off far above the good ones, so that a penalty of 1e30 hides nothing."""
        gap = self._lower_quartile - np.nanmin(self.losses)
        return np.minimum(self.losses, self._lower_quartile + _CAP * gap if gap > 0 else np.inf)

    @cached_property
    def typical(self) -> float:
        """The median loss over the domain."""
        return float(np.median(self._usual(self.capped)))

    def scale(self, best: float) -> float:
        """What an improvement is measured against: the best loss, kept in step with the spread."""
        spread = max(self._lower_quartile - best, 0.0) or float(np.ptp(self.capped[self.succeeded]))
        return float(np.clip(abs(best), 1e-3 * spread, spread)) or 1.0

    @cached_property
    def _spread_out(self) -> Integers:
        """The first runs, less any that crowd around an optimum: a sample of the whole domain."""
        rows, chosen = np.flatnonzero(self.succeeded), list[int]()
        while len(rows) and len(chosen) < 3 * self.domain.dimension + 4:
            chosen.append(rows[0])
            apart = np.linalg.norm(self.coordinates[rows] - self.coordinates[rows[0]], axis=1)
            rows = rows[apart > _CROWDED]
        return np.array(chosen)

    @cached_property
    def _lower_quartile(self) -> float:
        return float(np.quantile(self._usual(self.losses), 0.25, method="higher"))

    def _usual(self, losses: Floats) -> Floats:
        """Those of the runs that sample the domain.

        Under constraints most may beat the best feasible run. They then count as that much worse.
        """
        usual = losses[self._spread_out]
        if not self.constraints or (best := self.lowest(self.exact)) is None:
            return usual
        return np.asarray(losses[best] + np.abs(usual - losses[best]))
