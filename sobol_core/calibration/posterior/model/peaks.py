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

# Gauss-Newton steps of a climb, each no longer than one prior sd, and the shares of it to try.
_STEPS, _STEP_SHARES = 20, np.array([0, 1, 0.4, 0.1, 0.02])
# A climb ends on so small a gain in log density.
_SETTLED = 0.02
# Of a finite difference in a score: above the kriging's rounding, below any posterior's width.
_DIFFERENCE = 1e-4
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
    return _slopes(target, points)[1] / np.sqrt(1 + target.components(points)[1])[:, :, None]


def _slopes(target: Target, points: Floats) -> tuple[Floats, Floats]:
    """The emulated components (k, q) and their slopes. Discrete inputs have none."""
    count, dimension = points.shape
    nudges = _DIFFERENCE * np.vstack([np.zeros(dimension), np.diag(target.prior.is_continuous)])
    means = target.means((points[:, None] + nudges).reshape(-1, dimension))
    means = means.reshape(count, dimension + 1, -1)
    return means[:, 0], (means[:, 1:] - means[:, :1]).transpose(0, 2, 1) / _DIFFERENCE


def _climbed(target: Target, starts: Floats) -> Floats:
    """Down the emulator's mean misfit: its variance would draw every climb into a far corner."""
    points, dimension = starts.copy(), starts.shape[1]
    climbing = np.arange(len(points))
    for _ in range(_STEPS):
        own = points[climbing]
        means, slopes = _slopes(target, own)
        curvatures, axes = np.linalg.eigh(slopes.transpose(0, 2, 1) @ slopes)
        gradients = np.einsum("kqd,kq->kd", slopes, means) + own
        along = np.einsum("kde,kd->ke", axes, gradients) / (1 + np.maximum(curvatures, 0))
        steps = -np.einsum("kde,ke->kd", axes, along) * target.prior.is_continuous
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        trials = own[:, None] + _STEP_SHARES[:, None] * steps[:, None]
        flat = trials.reshape(-1, dimension)
        costs = ((target.means(flat) ** 2).sum(axis=1) + (flat**2).sum(axis=1)) / 2
        costs = np.where(target.prior.allows(flat), costs, np.inf).reshape(len(own), -1)
        points[climbing] = trials[np.arange(len(own)), costs.argmin(axis=1)]
        if not len(climbing := climbing[costs[:, 0] - costs.min(axis=1) > _SETTLED]):
            break
    return points
