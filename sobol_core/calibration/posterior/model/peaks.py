"""The local peaks of the emulated posterior, found by climbing from runs.

Tempering from the prior can pass by a peak that is narrow, and the emulator gives little weight
to one that no run has come near. Climbing finds both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sobol_core.arrays import Floats
from sobol_core.calibration.posterior.model.target import Target
from sobol_core.calibration.posterior.sampling.mixture import Mixture
from sobol_core.calibration.search.gauss_newton import Descents, with_slopes

# A step is no longer than one prior sd, and a climb ends on a small gain in log density.
_CLIMBS = Descents(steps=20, shares=(1, 0.4, 0.1, 0.02), longest=1.0, settled=0.02)
# The heaviest peaks are enough to start a sampler from.
_MOST_PEAKS = 8
# A peak is unexplored while the emulator expects this error of its log likelihood there.
_UNSURE = 2.0
# Far from its runs, kriging tends to be too sure. Its variance is taken so many times.
_DISTRUST = 4.0
# A peak is ruled out if its misfit is this unlikely for one that is as high as the highest.
_RULED_OUT = 1e-3


@dataclass(frozen=True, eq=False)
class Peaks:
    """Distinct `points` (k, d), the heaviest first, with their Gauss-Newton Hessians."""

    target: Target
    points: Floats
    hessians: Floats
    log_masses: Floats

    @classmethod
    def find(cls, target: Target, starts: Floats) -> "Peaks":
        points = _climbed(target, starts)
        slopes = jacobians(target, points)
        hessians = slopes.transpose(0, 2, 1) @ slopes + np.eye(points.shape[1])
        heights = target.log_likelihood(points) - (points**2).sum(axis=1) / 2
        masses = heights - np.log(np.maximum(np.linalg.eigvalsh(hessians), 1)).sum(axis=1) / 2
        kept: list[int] = []
        for row in np.argsort(-masses):
            gaps = points[kept] - points[row]
            if (np.einsum("kd,kde,ke->k", gaps, hessians[kept], gaps) > 1).all():
                kept.append(row)
        return cls(target, points[kept], hessians[kept], masses[kept])

    def mixture(self) -> Mixture:
        """The heaviest peaks' normal (Laplace) approximations, weighted by their masses."""
        masses = self.log_masses[:_MOST_PEAKS]
        curvatures, axes = np.linalg.eigh(self.hessians[:_MOST_PEAKS])
        roots = axes / np.sqrt(np.maximum(curvatures, 1))[:, None, :]
        upper = np.linalg.qr(roots.transpose(0, 2, 1)).R
        factors = upper.transpose(0, 2, 1) * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, None]
        weights = special.softmax(np.maximum(masses, masses[0] - 100))
        return Mixture(weights, self.points[:_MOST_PEAKS], factors)

    def leads(self) -> Floats:
        """The unexplored peaks that may yet be as high as the highest, the likeliest first."""
        target = self.target
        means, variances = target.components(self.points)
        variances = _DISTRUST * variances
        shrunk, left = means / (1 + variances), variances / (1 + variances)
        misfits = (shrunk**2 * variances - left).sum(axis=1) + (self.points**2).sum(axis=1)
        misfits -= 2 * target.reduced.log_likelihood(shrunk, left)
        freedom = left.sum(axis=1) + 1
        chances = special.chdtrc(freedom, np.maximum(misfits - misfits[0], 0))
        is_open = (chances > _RULED_OUT) & (target.expected_errors(self.points) > _UNSURE)
        is_open &= target.failure_chances(self.points) < 0.5
        return self.points[is_open]


def jacobians(target: Target, points: Floats) -> Floats:
    """(k, q, d): of the components over their sd, the emulator's included."""
    slopes = with_slopes(target.means, points, target.prior.is_continuous)[1]
    return slopes / np.sqrt(1 + target.components(points)[1])[:, :, None]


def _climbed(target: Target, starts: Floats) -> Floats:
    """Down the emulator's mean misfit: its variance would draw every climb into a far corner."""

    def cost(points: Floats) -> Floats:
        squares = (target.means(points) ** 2).sum(axis=1) + (points**2).sum(axis=1)
        return np.where(target.prior.allows(points), squares / 2, np.inf)

    def step_from(points: Floats) -> Floats:
        means, slopes = with_slopes(target.means, points, target.prior.is_continuous)
        curvatures, axes = np.linalg.eigh(slopes.transpose(0, 2, 1) @ slopes)
        gradients = np.einsum("kqd,kq->kd", slopes, means) + points
        along = np.einsum("kde,kd->ke", axes, gradients) / (1 + np.maximum(curvatures, 0))
        return np.asarray(-np.einsum("kde,ke->kd", axes, along) * target.prior.is_continuous)

    return _CLIMBS.bottoms(starts, cost, step_from)
