"""Finding where in a domain a cheap, smooth score is highest."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from sobol_core.arrays import Floats
from sobol_core.calibration.problem.domain import Box, Domain

# The scores (k,) of coordinates (k, d), and their gradients (k, d) if they were asked for.
Scores = tuple[Floats, Floats | None]
Score = Callable[[Floats, bool], Scores]
# Of each kind, far and near. They only find the peaks; the climbs give the precision.
_CANDIDATES = 512
# All climb in one call of L-BFGS-B, which takes the more steps the more there are.
_STARTS = 6
# Coordinates this close are one point, after rounding on the way through the unit cube.
SAME_PLACE = 1e-9


def is_new(point: Floats, known: Floats) -> bool:
    return bool((np.abs(known - point).max(axis=1) > SAME_PLACE).all())


def candidates(domain: Domain, box: Box, anchors: Floats, rng: np.random.Generator) -> Floats:
    """Points all over the box, and at every scale of distance from `anchors`, mostly the first."""
    if domain.grid is not None:
        return domain.grid
    (low, high), shape = box, (_CANDIDATES, domain.dimension)
    anywhere = domain.spread(low + (high - low) * rng.random(shape))
    radii = 10 ** rng.uniform(-3.5, -0.5, (_CANDIDATES, 1))
    near = anchors[rng.integers(len(anchors), size=_CANDIDATES) * (np.arange(_CANDIDATES) % 2)]
    near = near + radii * (high - low) * rng.standard_normal(shape)
    # A small step never changes a label, and seldom an integer.
    jumps = ~domain.smooth & (rng.random(shape) < 1 / (1 + np.count_nonzero(~domain.smooth)))
    near = domain.snap(np.clip(np.where(jumps, anywhere, near), low, high))
    return np.concatenate([anywhere, near])


def maximise(
    score: Score, domain: Domain, box: Box, anchors: Floats, known: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Points and their scores, best first. The score has narrow peaks between the `known` runs."""
    points = candidates(domain, box, anchors, rng)
    scores = score(points, False)[0]
    # Starts are taken from both halves, or all would crowd around the best run.
    halves = np.array_split(np.arange(len(points)), 2)
    chosen = np.concatenate([rows[np.argsort(-scores[rows])[: _STARTS // 2]] for rows in halves])
    starts = points[chosen]
    for _ in range(2):
        if domain.smooth.any():
            steps = np.maximum(cdist(starts, known).min(axis=1), 1e-6)
            starts = climb(score, domain, box, starts, steps)
        found = np.concatenate([starts, neighbours(domain, starts)])
        found_scores = score(found, False)[0]
        points, scores = np.concatenate([found, points]), np.concatenate([found_scores, scores])
        starts = points[[np.argmax(scores)]]
    order = np.argsort(-scores, kind="stable")
    return points[order], scores[order]


def climb(score: Score, domain: Domain, box: Box, starts: Floats, steps: Floats) -> Floats:
    """Ascend from all starts at once, along the smooth inputs. `steps` are their length scales."""
    smooth, scale = domain.smooth, steps[:, None]

    def placed(moves: Floats) -> Floats:
        points = starts.copy()
        points[:, smooth] += scale * moves.reshape(len(starts), -1)
        return points

    def cost(moves: Floats) -> tuple[float, Floats]:
        points = domain.closed(unclosed := placed(moves))
        order = np.tile(np.arange(domain.dimension), (len(points), 1))
        for members in domain.ascending:
            order[:, members] = np.array(members)[np.argsort(points[:, members], axis=1)]
        values, slopes = score(np.take_along_axis(points, order, axis=1), True)
        assert slopes is not None
        unsorted = np.empty_like(points)
        np.put_along_axis(unsorted, order, slopes, axis=1)
        unsorted = domain.slopes_before_closing(unclosed, unsorted)
        return -values.sum(), -(scale * unsorted[:, smooth]).ravel()

    low, high = (((end - starts)[:, smooth] / scale).ravel() for end in box)
    moves = optimize.minimize(
        cost,
        np.zeros(len(low)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(low, high),
        options={"maxfun": 30, "maxls": 10, "ftol": 1e-6},
    ).x
    return domain.snap(placed(moves))


def neighbours(domain: Domain, points: Floats) -> Floats:
    """The points one value away along a discrete input."""
    found = [np.empty((0, domain.dimension))]
    for column, axis in enumerate(domain.axes):
        for sign in (-1, 1) if 1 < axis.levels < np.inf else ():
            found.append(
                points + sign / (axis.levels - 1) * (np.arange(domain.dimension) == column)
            )
    return domain.snap(np.concatenate(found))
