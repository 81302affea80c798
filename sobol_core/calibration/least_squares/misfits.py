"""A fit's runs as sums of squares, with the pull of `regularisation` towards the start."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sobol_core.arrays import Booleans, Floats, Integers
from sobol_core.calibration.least_squares.state import checksum
from sobol_core.calibration.least_squares.trust_region import least_squares_step
from sobol_core.calibration.problem.objectives import SquaresFit
from sobol_core.calibration.problem.runs import KnownRuns
from sobol_core.calibration.problem.thinning import thinned
from sobol_core.calibration.search.taylor import likeliest_prior
from sobol_core.calibration.search.viability import Viability

# A local model takes two runs for each input and so many more. Further ones add only cost.
_SPARE_NEIGHBOURS = 40
# A run whose residuals change this many times faster than is usual nearby would drown the others.
_WILD = 100.0
# Fixed inputs at other values blur a run about as much as a step of this length changes it.
_OTHER_FIXED_VALUES = 0.1


class Neighbours(NamedTuple):
    """The runs at `steps` from one with the residuals `centre`, as a `TaylorModel` takes them."""

    steps: Floats
    blurs: Floats
    centre: Floats
    changes: Floats


class Misfits:
    """The search lowers `squares`: the residuals' own sum, and that of the `pulls`.

    It is infinite for a run that failed.
    """

    def __init__(self, runs: KnownRuns, objective: SquaresFit, regularisation: float) -> None:
        self.runs, self.objective, self.stiffness = runs, objective, float(np.sqrt(regularisation))
        self.start: Floats = runs.domain.encode(runs.domain.start[None])[0]
        squares = objective.to_squares(runs.losses) + (self.pulls(runs.coordinates) ** 2).sum(
            axis=1
        )
        self.squares: Floats = np.where(runs.succeeded, squares, np.inf)
        self._tangents: dict[int, tuple[Floats, Floats]] = {}

    def pulls(self, coordinates: Floats) -> Floats:
        return self.stiffness * (coordinates - self.start)

    def residuals(self, rows: Integers) -> Floats:
        return self.runs.residuals(self.objective, rows)

    def lowest(self, among: Booleans) -> int | None:
        rows = np.flatnonzero(among & self.runs.succeeded)
        return int(rows[self.squares[rows].argmin()]) if len(rows) else None

    def around(self, centre: int, with_further: bool = False) -> Neighbours:
        """The nearest runs; `with_further`, also as many again from an even pick of the others."""
        runs, size = self.runs, self.runs.domain.dimension
        steps = runs.coordinates - runs.coordinates[centre]
        lengths = np.linalg.norm(steps, axis=1)
        blurs = np.where(runs.exact, 0.0, _OTHER_FIXED_VALUES)
        rows = np.flatnonzero(runs.succeeded & (lengths > 0))
        rows = rows[np.argsort((lengths + blurs)[rows], kind="stable")]
        near = rows[: 2 * size + _SPARE_NEIGHBOURS]
        rows = thinned(rows, near, 2 * len(near)) if with_further else near
        residuals = self.residuals(np.append(centre, rows))
        changes = residuals[1:] - residuals[0]
        rates = np.linalg.norm(changes, axis=1) / (lengths + blurs)[rows]
        usual = np.quantile(rates[: 2 * size + 2], 0.75, method="lower") if len(rows) else 0
        # A wild run is tamed, not dropped: it still tells that its direction leads uphill.
        if usual > 0:
            changes /= np.maximum(rates / (_WILD * usual), 1)[:, None]
        return Neighbours(steps[rows], blurs[rows], residuals[0], changes)

    def tangent(self, run: int) -> tuple[Floats, Floats]:
        """The run's residuals (m,) and their Jacobian (m, d), which is 0 where no run has gone."""
        if run not in self._tangents:
            # With rounded outputs, the runs that crowd around a bottom say nothing of its slopes.
            steps, blurs, residuals, changes = self.around(run, with_further=True)
            slopes = np.zeros((len(residuals), steps.shape[1]))
            if len(steps):
                slopes = likeliest_prior(steps, blurs, changes).slopes(changes)
            self._tangents[run] = residuals, slopes
        return self._tangents[run]

    def linear_bottom(self, run: int, stiffness: float, towards: Floats) -> Floats:
        """Where a run's tangent has its least sum of squares, with a pull `towards` a point."""
        (values, slopes), origin = self.tangent(run), self.runs.coordinates[run]
        values = np.append(values, stiffness * (origin - towards))
        slopes = np.vstack([slopes, stiffness * np.eye(len(origin))])
        step, _ = least_squares_step(
            lambda s: values + slopes @ s, lambda _: slopes, len(origin), (-origin, 1 - origin)
        )
        return np.clip(origin + step, 0, 1)

    @cached_property
    def viability(self) -> Viability | None:
        """None if no run has failed, or if runs fail at random, which bars no place."""
        viability = Viability.learn(self.runs)
        return None if viability is None or viability.is_random else viability

    def find(self, point: int) -> int | None:
        """The run whose point has this checksum, if it has ended."""
        rows = reversed(range(len(self.squares)))
        return next((row for row in rows if checksum(self.runs.points[row]) == point), None)
