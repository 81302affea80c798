"""The look for a better basin, on the emulator of the residuals that the posterior stage uses.

A misfit has many basins where the outputs themselves are smooth, so the outputs are emulated. With
their components N(a_j, t_j), the length of the residuals is about normal, with the mean |a| and the
variance sum a_j^2 t_j / |a|^2. A point's score is the normal score of its beating the best run.
"""

import numpy as np
from scipy.spatial.distance import cdist

from sobol_core.arrays import Floats, Integers
from sobol_core.calibration.least_squares.misfits import Misfits
from sobol_core.calibration.problem.thinning import thinned
from sobol_core.calibration.search.gauss_newton import Descents, with_slopes
from sobol_core.surrogates.kriging.emulator import Emulator, WarmStarts

# A fit's cost grows with the cube of its runs.
_MOST_RUNS = 250
# Runs nearer than this in the unit cube refine one place, and would only stiffen the emulator.
_CROWDED = 0.01
# This share of the runs is fitted closely; the worst may be smoothed over.
_CENTRAL_SHARE = 0.75
# The emulator's unit is the error of a fit whose sum of squares is this share of the best one's.
_HOPE = 0.3
# Another basin is better if it reaches this share. At 1, the best run's neighbours would count.
BETTER = 0.9
# Far from its runs, kriging tends to be too sure. Its variance is taken so many times.
_DISTRUST = 2.0
# Descents begin at so many of the best runs, and at the best so many of twenty times more points.
_STARTS, _DRAWS = 30, 600
# Their steps are short, so that each keeps to its basin.
_DESCENTS = Descents(steps=15, shares=(1, 0.4, 0.1), longest=0.15, bounds=(0, 1))
# Each bottom then moves to the best score among a few random points around it, at these spreads.
_SPREADS, _TRIES = (0.1, 0.1, 0.05, 0.05), 7
# The points of one wave differ by this much in a typical input, so that they try different basins.
_APART = 0.08


class Landscape:
    """The emulated misfit over the whole domain. `starts` and `turn` are the emulator's."""

    def __init__(self, misfits: Misfits, starts: WarmStarts, turn: int) -> None:
        self.misfits, self._rows = misfits, _uncrowded(misfits)
        residuals, lengths = misfits.residuals(self._rows), np.sqrt(misfits.squares[self._rows])
        central = float(np.quantile(lengths, _CENTRAL_SHARE, method="lower")) or 1.0
        # An exact fit is no unit, and leaves nothing to beat.
        self._unit = max(lengths[0], 1e-6 * central) * np.sqrt(_HOPE / residuals.shape[1])
        features = _features(misfits.runs.coordinates[self._rows])
        self.emulator = Emulator.fit(
            features, residuals / self._unit, lengths / central, starts, turn
        )
        mean = self.emulator.mean
        self._shift = self.emulator.directions @ mean
        self._unchanging = max(mean @ mean - self._shift @ self._shift, 0.0)
        self._aim = np.sqrt(BETTER) * lengths[0] / self._unit

    def choose(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Up to `count` coordinates, and the best score among them."""
        runs = self.misfits.runs
        size, drawn = runs.domain.dimension, rng.random((_DRAWS, runs.domain.dimension))
        drawn = drawn[np.argsort(self._squares(drawn))[:_STARTS]]
        starts = np.concatenate([runs.coordinates[self._rows[:_STARTS]], drawn])
        options = _DESCENTS.bottoms(starts, self._squares, self._steps)
        for spread in _SPREADS:
            moves = spread * rng.standard_normal((len(options), 1 + _TRIES, size))
            moves[:, 0] = 0
            near = np.clip(options[:, None] + moves, 0, 1)
            scores = self._scores(near.reshape(-1, size)).reshape(len(options), -1)
            options = near[np.arange(len(options)), scores.argmax(axis=1)]
        scores = self._scores(options)
        scores[cdist(options, runs.taken).min(axis=1, initial=np.inf) <= _CROWDED] = -np.inf
        apart = _APART * np.sqrt(size)
        scores[cdist(options, runs.pending).min(axis=1, initial=np.inf) <= apart] = -np.inf
        best, chosen = float(scores.max()), list[int]()
        while len(chosen) < count and np.isfinite(scores.max()):
            chosen.append(int(scores.argmax()))
            scores[np.linalg.norm(options - options[chosen[-1]], axis=1) <= apart] = -np.inf
        return options[chosen], best

    def _residuals(self, points: Floats) -> Floats:
        means = self.emulator.components(_features(points)) + self._shift
        return np.hstack([means, self.misfits.pulls(points) / self._unit])

    def _scores(self, points: Floats) -> Floats:
        """Minus infinity where a run is likelier to fail than not."""
        means, shares = self.emulator.components_with_share(_features(points))
        terms, pulls = (means + self._shift) ** 2, self.misfits.pulls(points) / self._unit
        squares = terms.sum(axis=1) + (pulls**2).sum(axis=1) + self._unchanging + 1e-100
        variances = _DISTRUST * shares * (terms @ self.emulator.variances) / squares
        scores = (self._aim - np.sqrt(squares)) / np.sqrt(np.maximum(variances, 1e-100))
        if viability := self.misfits.viability:
            scores[viability.score(points)[0] < 0] = -np.inf
        return scores

    def _squares(self, points: Floats) -> Floats:
        return np.asarray((self._residuals(points) ** 2).sum(axis=1))

    def _steps(self, points: Floats) -> Floats:
        """Down the emulator's mean. An input that is pressed against its bound stays there."""
        size = points.shape[1]
        residuals, slopes = with_slopes(self._residuals, points, np.ones(size, bool))
        gradients = np.einsum("kqd,kq->kd", slopes, residuals)
        free = ~(((points <= 0) & (gradients > 0)) | ((points >= 1) & (gradients < 0)))
        slopes, gradients = slopes * free[:, None], gradients * free
        curvatures = slopes.transpose(0, 2, 1) @ slopes
        # Levenberg's damping, by the gradient's length, and never lost in rounding.
        damping = np.linalg.norm(gradients, axis=1) + 1e-12 * (1 + curvatures.max(axis=(1, 2)))
        curvatures += damping[:, None, None] * np.eye(size)
        return -np.linalg.solve(curvatures, gradients[:, :, None])[:, :, 0]


def can_emulate(misfits: Misfits) -> bool:
    """It takes runs enough for the slopes and two more, which are not all alike."""
    rows = _uncrowded(misfits)
    return len(rows) >= misfits.runs.domain.dimension + 3 and bool(np.ptp(misfits.squares[rows]))


def _features(coordinates: Floats) -> Floats:
    """Of unit variance, as the emulator's priors expect."""
    return (coordinates - 0.5) * np.sqrt(12)


def _uncrowded(misfits: Misfits) -> Integers:
    """The best runs first, less those that crowd around a better one; evenly thinned if many."""
    coordinates, kept = misfits.runs.coordinates, list[int]()
    rows = np.argsort(misfits.squares, kind="stable")[: misfits.runs.succeeded.sum()]
    while len(rows):
        kept.append(rows[0])
        rows = rows[np.linalg.norm(coordinates[rows] - coordinates[rows[0]], axis=1) > _CROWDED]
    rows = np.array(kept, dtype=int)
    return thinned(rows, rows[: _MOST_RUNS // 2], _MOST_RUNS)
